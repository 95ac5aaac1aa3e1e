"""Real linear maps with an exact transpose, on the last axis of a batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

_FEW_ROWS = 4  # up to here, transposing a batch costs more than one sparse product for all saves

# In the order in which they act. A shape stands for the Hartley transform of such a box.
Factors = list[sparse.csr_array | tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class LinearMap:
    """Built from module-level functions and partials, so that it pickles.

    `normal(w)` is R' diag(w) R, for a map R that knows a quicker way than there and back.
    `factors()` spells the map out, where that can be done.
    """

    shape: tuple[int, int]
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    normal: Callable[[Array], "LinearMap"] | None = None
    factors: Callable[[], Factors] | None = None

    @property
    def T(self) -> "LinearMap":
        factors = self.factors and partial(_transposed, self.factors)
        return LinearMap(self.shape[::-1], self.adjoint, self.forward, factors=factors)

    def __matmul__(self, first: "LinearMap") -> "LinearMap":
        return LinearMap(
            (self.shape[0], first.shape[1]),
            partial(_chain, first.forward, self.forward),
            partial(_chain, self.adjoint, first.adjoint),
            self.normal and partial(_normal_after, self.normal, first),
            first.factors and self.factors and partial(_joined, first.factors, self.factors),
        )

    def rows(self, indices: Array) -> "LinearMap":
        """Only the outputs `indices`, which rise."""
        keep = selection(indices, self.shape[0])
        return replace(
            keep @ self, normal=self.normal and partial(_chain, keep.adjoint, self.normal)
        )

    def dense(self) -> Array:
        rows, columns = self.shape
        if rows > columns:
            return self.T.dense().T
        return np.vstack([self.adjoint(block) for block in unit_rows(rows)])


def from_matrix(matrix: Any) -> LinearMap:
    """From anything with `@` and `.T`: an array, a sparse matrix or a LinearOperator."""
    transpose = sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T
    products = partial(_multiply, matrix), partial(_multiply, transpose)
    factors = [matrix].copy if sparse.issparse(matrix) else None
    return LinearMap(matrix.shape, *products, factors=factors)


def selection(indices: Array, size: int) -> LinearMap:
    """Keep the entries `indices`, which rise, of a vector of length `size`."""
    if indices.size == size:
        return LinearMap((size, size), np.asarray, np.asarray, factors=list)
    take = partial(np.take, indices=indices, axis=-1)
    scatter, factors = partial(_scatter, indices, size), partial(_picking, indices, size)
    return LinearMap((indices.size, size), take, scatter, factors=factors)


def unit_rows(size: int) -> Iterator[Array]:
    """The identity matrix, a few rows at a time."""
    return (np.eye(min(64, size - first), size, first) for first in range(0, size, 64))


def _chain(first: Callable[[Array], Array], second: Callable[[Array], Any], x: Array) -> Any:
    return second(first(x))


def _normal_after(normal: Callable[[Array], LinearMap], first: LinearMap, w: Array) -> LinearMap:
    return first.T @ normal(w) @ first


def _transposed(factors: Callable[[], Factors]) -> Factors:
    return [x if isinstance(x, tuple) else sparse.csr_array(x.T) for x in reversed(factors())]


def _joined(first: Callable[[], Factors], second: Callable[[], Factors]) -> Factors:
    return first() + second()


def _picking(indices: Array, size: int) -> Factors:
    return [sparse.eye_array(size, format="csr")[indices]]


def _multiply(matrix: Any, x: Array) -> Array:
    flat = x.reshape(-1, x.shape[-1])
    if isinstance(matrix, np.ndarray):
        product = flat @ matrix.T
    elif sparse.issparse(matrix) and len(flat) > _FEW_ROWS:
        product = np.ascontiguousarray((matrix @ flat.T).T)
    else:  # row by row, because a user's matvec may only understand one flat vector
        product = np.array([matrix @ row for row in flat])
    return product.astype(x.dtype, copy=False).reshape(*x.shape[:-1], -1)


def _scatter(indices: Array, size: int, x: Array) -> Array:
    full = np.zeros((*x.shape[:-1], size), x.dtype)
    full[..., indices] = x
    return full
