"""Square roots of a covariance: they turn standard normals into correlated ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array

DENSE_SIZE = 512
_MOST_RANK, _RANK_STEP = 128, 32  # in steps, so that similar problems share a compiled model
_WORTH_CORRECTING = 2.5  # eigenvalue of the precision


@dataclass(frozen=True, eq=False)
class Root:
    """z -> scale * (z + (z @ left) @ right), or z @ right if `left` is None.

    It acts on the last axis, and its parts may be arrays or tensors.
    """

    scale: Any
    left: Any
    right: Any

    @classmethod
    def dense(cls, matrix: Array) -> "Root":
        return cls(None, None, matrix.T)

    @classmethod
    def diagonal(cls, scale: Array) -> "Root":
        return cls(scale, None, None)

    @classmethod
    def of_covariance(cls, covariance: Array) -> "Root":
        """The root under which each coordinate stays closest to its own variable."""
        sd = np.sqrt(np.diag(covariance))
        return cls.dense(sd[:, None] * matrix_power(covariance / np.outer(sd, sd), 0.5))

    def __call__(self, z: Any) -> Any:
        if self.scale is None:
            return z @ self.right
        return self.scale * (z if self.right is None else z + (z @ self.left) @ self.right)

    def inverse(self) -> "Root":
        if self.scale is None:
            return Root(None, None, np.linalg.inv(self.right))
        if self.right is None:
            return Root.diagonal(1 / self.scale)
        right = -np.linalg.solve(self._core(), self.right)
        return Root(1 / self.scale, self.left / self.scale[:, None], right * self.scale)

    def squared(self) -> "Root":
        """The covariance, as a map. `left @ right` must be symmetric."""
        if self.scale is None:
            return Root(None, None, self.right.T @ self.right)
        right = self.right + self._core() @ self.right
        return Root(self.scale**2, self.scale[:, None] * self.left, right / self.scale)

    def variance(self) -> Array:
        """Of a dense or a diagonal root."""
        return self.scale**2 if self.right is None else np.sum(self.right**2, axis=0)

    def log_det(self) -> float:
        if self.scale is None:
            return float(np.linalg.slogdet(self.right)[1])
        mixing = 0.0 if self.right is None else np.linalg.slogdet(self._core())[1]
        return float(np.log(self.scale).sum() + mixing)

    def _core(self) -> Array:
        return np.eye(len(self.right)) + self.right @ self.left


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
        return Root.dense(sd[:, None] * matrix_power(sd * precision(np.diag(sd)), -0.5))
    if np.sum(1 - variance) < 2 * _MOST_RANK:  # the correction can hold all that the data fix
        sd = np.ones(size)
    values, vectors = _stiffest(lambda x: sd * precision(sd * x), size)
    rank = min(_MOST_RANK, _RANK_STEP * -(-np.sum(values > _WORTH_CORRECTING) // _RANK_STEP))
    if not rank:
        return Root.diagonal(sd)
    stretch = np.maximum(values[:rank], 1) ** -0.5 - 1
    return Root(sd, vectors[:rank].T, stretch[:, None] * vectors[:rank])


def _stiffest(matrix: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their vectors as rows, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((_MOST_RANK + _RANK_STEP, size))
    for _ in range(4):
        basis = linalg.qr((matrix(basis) - basis).T, mode="economic")[0].T
    values, rotation = np.linalg.eigh(basis @ matrix(basis).T)
    return values[::-1], rotation.T[::-1] @ basis
