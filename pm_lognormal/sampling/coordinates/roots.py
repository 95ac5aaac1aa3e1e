"""Square roots of a covariance: they turn standard normals into correlated ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...backend.ops import matmul

ROUNDING = 1e-14  # a share of a variance below this is lost in double precision


@dataclass(frozen=True, eq=False)
class Dense:
    """z -> z @ matrix. Like the others it acts on the last axis, of arrays or of tensors."""

    matrix: Any

    @classmethod
    def of_covariance(cls, covariance: Array) -> "Dense":
        """The root under which each coordinate stays closest to its own variable."""
        sd = np.sqrt(np.diag(covariance))
        return cls(matrix_power(covariance / np.outer(sd, sd), 0.5) * sd)

    def __call__(self, z: Any) -> Any:
        return matmul(z, self.matrix)

    def inverse(self) -> "Dense":
        return Dense(np.linalg.inv(self.matrix))

    def squared(self) -> "Dense":
        """The covariance, as a map."""
        return Dense(self.matrix.T @ self.matrix)

    def variance(self) -> Array:
        return np.sum(self.matrix**2, axis=0)

    def log_det(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])


@dataclass(frozen=True, eq=False)
class Diagonal:
    scale: Any

    def __call__(self, z: Any) -> Any:
        return self.scale * z

    def inverse(self) -> "Diagonal":
        return Diagonal(1 / self.scale)

    def squared(self) -> None:
        """There are no correlations to tell of."""

    def variance(self) -> Array:
        return self.scale**2

    def log_det(self) -> float:
        return float(np.log(self.scale).sum())


@dataclass(frozen=True, eq=False)
class LowRank:
    """z -> after * (1 + V' diag(scales - 1) V) (before * z), with orthonormal rows in V.

    V is zero outside the modes `support`, and is stored without them. Its last column is zero too,
    and `place` leads each mode to its own column or to that one.
    """

    before: Any
    after: Any
    vectors: Any
    scales: Any
    support: Any
    place: Any

    def __call__(self, z: Any) -> Any:
        z = self.before * z
        amounts = matmul(z[..., self.support], self.vectors, transposed=True) * (self.scales - 1)
        return self.after * (z + matmul(amounts, self.vectors)[..., self.place])

    def inverse(self) -> "LowRank":
        return replace(self, before=1 / self.after, after=1 / self.before, scales=1 / self.scales)

    def squared(self) -> "LowRank":
        """Of a root whose `before` is 1."""
        return replace(self, before=self.after, scales=self.scales**2)

    def log_det(self) -> float:
        return float(np.log(self.before * self.after).sum() + np.log(self.scales).sum())


Root = Dense | Diagonal | LowRank


def matrix_power(symmetric: Array, exponent: float) -> Array:
    """Eigenvalues are reflected and floored first, so the result is positive definite."""
    values, vectors = np.linalg.eigh(symmetric)
    values = np.maximum(np.abs(values), ROUNDING * np.abs(values).max())
    return (vectors * values**exponent) @ vectors.T
