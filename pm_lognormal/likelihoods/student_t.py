"""Additive noise with heavy tails: d = signal + scale t, with t from Student's distribution."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from ..errors import InputError
from .likelihood import Factor, Lift, Likelihood
from .noise import independent_noise, unknown_noise


@dataclass(frozen=True, eq=False)
class StudentT(Likelihood):
    """Additive noise that allows for outliers.

    scale: one number, one per datum, or None to infer it.
    dof: the degrees of freedom; the fewer, the heavier the tails.
    """

    scale: Any = None
    dof: float = 4.0

    name, parameter, has_outliers = "student-t", "scale", True
    misfit_name = "reduced weighted chi-square"

    def __post_init__(self) -> None:
        if not (isinstance(self.dof, Real) and 0 < float(self.dof) < math.inf):
            raise InputError(f"dof must be one positive, finite number, not {self.dof!r}.")
        vars(self)["dof"] = float(self.dof)

    def bound(self, data: Array, observed: Array, unit: str) -> tuple[Self, Array]:
        noise = independent_noise(self.scale, "scale", data, observed, unit)
        return self._with(scale=noise.sd, noise=noise), observed

    def centred_on(self, measured: Array) -> Self:
        noise = unknown_noise(measured, self.scale.size)
        return self._with(scale=noise.sd, noise=noise)

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "dof": self.dof}

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        dof, z = self.dof, self._z(data, signal, factor)
        norm = special.betaln(dof / 2, 0.5) + np.log(math.sqrt(dof) * self.value(factor))
        return -(dof + 1) / 2 * np.log1p(z**2 / dof) - norm

    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return np.log(special.stdtr(self.dof, -side * self._z(data, signal, factor)) + TINY)

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        return signal + self.value(factor) * special.stdtrit(self.dof, probability)

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        return signal + self.value(factor) * rng.standard_t(self.dof, signal.shape)

    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """The squared residual, times the weight that the datum keeps."""
        squared = self._z(data, signal, factor) ** 2
        return (self.dof + 1) * squared / (self.dof + squared)

    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        z = self._z(data, signal, factor)
        return (self.dof + 1) / self.value(factor) * z / (self.dof + z**2)

    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        tail = self.log_tail(data, signal, side, factor)
        return side * np.exp(self.log_density(data, signal, factor) - tail)

    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.zeros_like(signal) + (self.dof + 1) / (self.dof + 3) / self.value(factor) ** 2

    def credence(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return (self.dof + 1) / (self.dof + ((data - signal) / self.value(factor)) ** 2)

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return (self.misfit(data, signal, factor) - 1) / 2

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.full_like(signal, self.dof / (self.dof + 3) / 2)

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        scale = self._parameter_tensor(lift, log_factor)
        return pm.StudentT, {"nu": lift("dof", self.dof), "mu": signal, "sigma": scale}

    def _z(self, data: Array, signal: Array, factor: Factor) -> Array:
        return (data - signal) / self.value(factor)
