"""Linear models of the data, and what a solver of them has to offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...spaces.space import Space


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Whitened data = W (gain * Y (amplitude * xi)) + unit noise, which makes the Jacobian J.

    The gain is a map of the domain: the linked field, over the factor on the noise. With rows in
    either part, it is one model for each row.
    """

    space: Space
    gain: Array
    amplitude: Array

    def to_field(self, modes: Array) -> Array:
        """B xi"""
        return self.space.synthesize(self.amplitude * modes)

    def to_modes(self, field: Array) -> Array:
        """B' field"""
        return self.amplitude * self.space.adjoint(field)

    def prior_variance(self) -> float:
        """Of s at any pixel, for a single model."""
        return float(self.amplitude @ self.amplitude)

    def astype(self, dtype: type) -> "LinearModel":
        return LinearModel(self.space, self.gain.astype(dtype), self.amplitude.astype(dtype))


@dataclass(frozen=True)
class Tolerance:
    """The squared error that a solve may leave in each row."""

    energy: float  # in the posterior's own metric
    pixels: float  # summed over the map, since a gap weighs next to nothing in that metric

    @classmethod
    def of(cls, share: float, resolved: float, variance: Array) -> "Tolerance":
        """About `share` of a posterior sd, in each of the `resolved` modes and in each pixel."""
        return cls(share**2 * (1 + resolved), share**2 * float(variance.sum()))


# solve(model, prior, target, tolerance, start) is, row by row, the xi that minimises
# |xi - prior|^2 + |J xi - target|^2. `start` is a guess of it, or None.
Solve = Callable[[LinearModel, Array, Array, Tolerance, Array | None], Array]


class Solver(ABC):
    """It holds data in a linear form of its own choice, called a target."""

    batch: int  # the rows that are best solved together
    unsolved = 0  # solves that ran out of steps

    @abstractmethod
    def target_of_data(self, white: Array) -> Array: ...

    @abstractmethod
    def target_of_field(self, field: Array) -> Array:
        """That of the data W field."""

    @abstractmethod
    def chi_square(self, field: Array) -> Array:
        """|W field|^2, for each row."""

    @abstractmethod
    def near(self, centre: LinearModel) -> Solve:
        """A solve that is quick for models like `centre`."""


def squares(rows: Array) -> Array:
    """Summed over the rows."""
    return np.einsum("ij,ij->j", rows, rows)


def dot(a: Array, b: Array) -> Array:
    """Row by row, as a column."""
    return np.vecdot(a, b)[:, None]
