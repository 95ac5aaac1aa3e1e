"""Square roots of a covariance: they turn standard normals into correlated ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array

DENSE_SIZE = 512
_MOST_RANK, _RANK_STEP = 128, 32  # in steps, so that similar problems share a compiled model
_WORTH_CORRECTING, _NEGLIGIBLE = 2.0, 0.5  # eigenvalues of the precision, and of an addition to it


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
        return z @ self.matrix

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
    """z -> after * (1 + V' diag(stretch - 1) V) (before * z), with orthonormal rows in V.

    V is zero outside the modes `support`, and is stored without them. Its last column is zero too,
    and `place` leads each mode to its own column or to that one.
    """

    before: Any
    after: Any
    vectors: Any
    stretch: Any
    support: Any
    place: Any

    def __call__(self, z: Any) -> Any:
        z = self.before * z
        amounts = (z[..., self.support] @ self.vectors.T) * (self.stretch - 1)
        return self.after * (z + (amounts @ self.vectors)[..., self.place])

    def inverse(self) -> "LowRank":
        return replace(self, before=1 / self.after, after=1 / self.before, stretch=1 / self.stretch)

    def squared(self) -> "LowRank":
        """Of a root whose `before` is 1."""
        return replace(self, before=self.after, stretch=self.stretch**2)

    def log_det(self) -> float:
        return float(np.log(self.before * self.after).sum() + np.log(self.stretch).sum())


Root = Dense | Diagonal | LowRank


def matrix_power(symmetric: Array, exponent: float) -> Array:
    """Eigenvalues are reflected and floored first, so the result is positive definite."""
    values, vectors = np.linalg.eigh(symmetric)
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max())
    return (vectors * values**exponent) @ vectors.T


def whitening(precision: Callable[[Array], Array], variance: Array) -> Root:
    """A root of the inverse of `precision`, which is the identity plus what the data add.

    `variance` is roughly the diagonal of that inverse. Small problems get the exact root. In large
    ones only the stiffest directions are corrected, since those set NUTS's step size.
    """
    size, sd = variance.size, np.sqrt(variance)
    if size <= DENSE_SIZE:
        return Dense(matrix_power(sd * precision(np.diag(sd)), -0.5) * sd)
    if np.sum(1 - variance) < 2 * _MOST_RANK:  # the correction can hold all that the data fix
        sd = np.ones(size)
    values, vectors = _stiffest(lambda x: sd * precision(sd * x), size)
    rank = min(_MOST_RANK, _RANK_STEP * -(-np.sum(values > _WORTH_CORRECTING) // _RANK_STEP))
    if not rank:
        return Diagonal(sd)
    excess = np.sqrt(np.maximum(values[:rank, None] - 1, 0)) * vectors[:rank]
    support = _support(excess)
    _, singular, vectors = np.linalg.svd(excess[:, support], full_matrices=False)
    place = np.full(size, support.size)
    place[support] = np.arange(support.size)
    vectors, support = np.pad(vectors, ((0, 0), (0, 1))), np.append(support, 0)
    return LowRank(1.0, sd, vectors, (1 + singular**2) ** -0.5, support, place)


def _support(excess: Array) -> Array:
    """The modes that matter to the precision `excess' excess`. Most are usually too faint."""
    order, count = np.argsort(-np.sum(excess**2, axis=0)), 2 * _MOST_RANK
    while count < order.size and np.linalg.norm(excess[:, order[count:]], 2) ** 2 > _NEGLIGIBLE:
        count += count // 2
    return np.sort(order[:count])


def _stiffest(matrix: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their vectors as rows, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((_MOST_RANK + _RANK_STEP, size))
    for _ in range(4):
        basis = linalg.qr((matrix(basis) - basis).T, mode="economic")[0].T
    values, rotation = np.linalg.eigh(basis @ matrix(basis).T)
    return values[::-1], rotation.T[::-1] @ basis
