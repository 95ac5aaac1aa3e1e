"""The link f from the Gaussian field s to the field that is measured."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class LinkMoments:
    """Expectations over a Gaussian s of f and its first two derivatives."""

    mean: Array  # <f>
    variance: Array
    slope: Array | float  # <f'>
    slope_squared: Array | float  # <f'^2>
    second: Array | float  # <f''>
    with_slope: Array | float  # the covariance of f and f'
    with_second: Array | float  # the covariance of f and f''


class Link(ABC):
    name: ClassVar[str]
    is_linear: ClassVar[bool]  # then Gaussian noise leaves a Gaussian posterior

    @abstractmethod
    def __call__(self, s: Array) -> Array: ...

    def mapped(self, s: Array) -> Array:
        """The field as results show it."""
        return self(s)

    @abstractmethod
    def inverse(self, field: Any) -> Any: ...

    @abstractmethod
    def slope(self, s: Array) -> Array: ...

    @abstractmethod
    def expected(self, mean: Array, variance: Array) -> LinkMoments:
        """Where s is Gaussian, with this mean and variance."""

    @abstractmethod
    def tensor(self, s: Any) -> Any:
        """The link of a PyTensor variable."""

    @abstractmethod
    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and sd of the linked field, where s is Gaussian."""


class Exp(Link):
    """The field is log-normal."""

    name, is_linear = "exp", False

    def __call__(self, s: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(s)

    def inverse(self, field: Any) -> Any:
        return np.log(field)

    def slope(self, s: Array) -> Array:
        return self(s)

    def expected(self, mean: Array, variance: Array) -> LinkMoments:
        field = np.exp(mean + variance / 2)
        squared = field**2
        scatter = squared * np.expm1(variance)
        return LinkMoments(field, scatter, field, squared + scatter, field, scatter, scatter)

    def tensor(self, s: Any) -> Any:
        return s.exp()

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            field = np.exp(mean + variance / 2)
            return field, field * np.sqrt(np.expm1(variance))


class Identity(Link):
    """The field is Gaussian."""

    name, is_linear = "identity", True

    def __call__(self, s: Array) -> Array:
        return s

    def inverse(self, field: Any) -> Any:
        return field

    def slope(self, s: Array) -> Array:
        return np.ones_like(s)

    def expected(self, mean: Array, variance: Array) -> LinkMoments:
        return LinkMoments(mean, variance, 1.0, 1.0, 0.0, 0.0, 0.0)

    def tensor(self, s: Any) -> Any:
        return s

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, np.sqrt(variance)


class Rectified(Identity):
    """The field is max(s, 0). The likelihood sees s itself, and censors its data at zero."""

    name = "rectified"

    def mapped(self, s: Array) -> Array:
        return np.maximum(s, 0)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        sd = np.sqrt(variance) + TINY
        z = (mean / sd).clip(-40, 40)
        wet, edge = special.ndtr(z), sd * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        first = np.maximum(mean * wet + edge, 0)
        return first, np.sqrt(np.maximum(variance * wet + first * (mean - first), 0))


def link_named(name: str) -> Link:
    for link in (Exp(), Identity(), Rectified()):
        if isinstance(name, str) and name == link.name:
            return link
    raise InputError(f'The link must be "exp" or "identity", not {name!r}.')
