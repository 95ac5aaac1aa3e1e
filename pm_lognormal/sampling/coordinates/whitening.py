"""A root of the modes' posterior covariance, from products with its inverse."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...resources import require_memory
from .roots import Dense, Diagonal, LowRank, Root, matrix_power

DENSE_SIZE = 512  # modes; past it a dense root costs more in each gradient than the rest does
_BYTES_PER_MODE = 8000  # the subspace iteration holds about six copies of its 160 vectors
_POWER_STEPS = 4  # enough, since only eigenvalues well above the rest matter
_MOST_RANK, RANK_STEP = 128, 32  # in steps, so that similar problems share a compiled model
_WORTH_CORRECTING, _NEGLIGIBLE = 2.0, 0.5  # eigenvalues of the precision, and of an addition to it


def whitening(precision: Callable[[Array], Array], variance: Array) -> Root:
    """A root of the inverse of `precision`, which is the identity plus what the data add.

    `variance` is roughly the diagonal of that inverse. Small problems get the exact root. In large
    ones only the stiffest directions are corrected, since those set NUTS's step size.
    """
    size, sd = variance.size, np.sqrt(variance)
    if size <= DENSE_SIZE:
        return Dense(matrix_power(sd * precision(np.diag(sd)), -0.5) * sd)
    require_memory(_BYTES_PER_MODE * size, "The PyMC model", 'use fewer pixels, or method="filter"')
    if np.sum(1 - variance) < 2 * _MOST_RANK:  # the correction can hold all that the data fix
        sd = np.ones(size)
    values, vectors = stiffest(lambda x: sd * precision(sd * x), size)
    rank = min(_MOST_RANK, RANK_STEP * math.ceil(np.sum(values > _WORTH_CORRECTING) / RANK_STEP))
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


def stiffest(matrix: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """The largest eigenvalues, falling, and their vectors as rows, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((_MOST_RANK + RANK_STEP, size))
    for _ in range(_POWER_STEPS):
        basis = linalg.qr((matrix(basis) - basis).T, mode="economic")[0].T
    values, rotation = np.linalg.eigh(basis @ matrix(basis).T)
    return values[::-1], rotation.T[::-1] @ basis
