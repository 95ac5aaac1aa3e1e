"""Linear maps on small planes as machine code, from their factors.

A call back into Python costs more than such a transform, and makes the chains take turns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from ..arrays import Array
from ..responses.linear import LinearMap
from .compiling import compiled

_MOST_PIXELS, _MOST_SIDES = 2**12, 128  # past these, FFTs beat products of matrices


class _Stage(NamedTuple):
    """A sparse matrix, and then a Hartley transform along each axis, unless those are empty."""

    entries: Array
    columns: Array
    ends: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array, shape: tuple[int, ...]) -> "_Stage":
        matrix.eliminate_zeros()
        angles = (2 * np.pi * np.outer(np.arange(n), np.arange(n)) / n for n in shape)
        places = (x.astype(np.uint32) for x in (matrix.indices, matrix.indptr))
        return cls(matrix.data.astype(float), *places, *(np.cos(x) + np.sin(x) for x in angles))


def in_machine_code(operator: LinearMap) -> Callable[[Array], Array] | None:
    """For one vector. None if the map is large, or has other factors."""
    if operator.factors is None or max(operator.shape) > _MOST_PIXELS:
        return None
    found, matrix = [], sparse.eye_array(operator.shape[1], format="csr")
    for factor in operator.factors():
        if not isinstance(factor, tuple):
            matrix = sparse.csr_array(factor @ matrix)
        elif len(factor) != 2 or sum(factor) > _MOST_SIDES:
            return None
        else:
            found.append(_Stage.of(matrix, factor))
            matrix = _uniting(*factor)
    stages = (*found, _Stage.of(matrix, (0, 0)))
    return numba.njit(lambda x: _through(stages, np.ascontiguousarray(x)))


def _uniting(*shape: int) -> sparse.csr_array:
    """2 cas(a + b) = cas(a) cas(b) + cas(-a) cas(b) + cas(a) cas(-b) - cas(-a) cas(-b)."""
    a, b = (sparse.eye_array(n, format="csr") for n in shape)
    minus_a, minus_b = (x[-np.arange(n)] for x, n in zip((a, b), shape, strict=True))
    return sparse.csr_array(sparse.kron(a + minus_a, b) + sparse.kron(a - minus_a, minus_b)) / 2


@compiled
def _through(stages: tuple[_Stage, ...], x: Array) -> Array:
    y = x.copy()
    for stage in stages:
        y = _multiplied(stage, y)
        if stage.left.size:
            y = (stage.left @ y.reshape(len(stage.left), -1) @ stage.right).ravel()
    return y


@compiled
def _multiplied(stage: _Stage, x: Array) -> Array:
    y = np.empty(stage.ends.size - 1)
    for row in range(y.size):
        total = 0.0
        for i in range(stage.ends[row], stage.ends[row + 1]):
            total += stage.entries[i] * x[stage.columns[i]]
        y[row] = total
    return y
