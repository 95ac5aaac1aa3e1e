"""The link from the Gaussian field s to the field that is measured."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError


@dataclass(frozen=True)
class Link:
    name: str

    def __post_init__(self) -> None:
        if self.name not in ("exp", "identity"):
            raise InputError(f'The link must be "exp" or "identity", not {self.name!r}.')

    @property
    def is_exp(self) -> bool:
        return self.name == "exp"

    def __call__(self, s: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(s) if self.is_exp else s

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and sd of the linked field, where s is Gaussian."""
        if not self.is_exp:
            return mean, np.sqrt(variance)
        with np.errstate(over="ignore"):
            linked = np.exp(mean + variance / 2)
            return linked, linked * np.sqrt(np.expm1(variance))
