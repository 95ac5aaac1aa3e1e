"""The numbers behind `sampling.points.whitening`, which has the formulas.

They are compiled, so that a chain never returns to Python: that took longer than its Cholesky
factors, and chains in threads took turns.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from ..arrays import Array
from .compiling import compiled

_ROUNDING = 1e-13  # of 1 - Q
_MEAN_HYPOT = 1.35  # of 1 and a standard normal


class Sites(NamedTuple):
    """Pairs run through the lower triangle, row by row. The first two parts follow the data."""

    order: Array  # of the sites in the Cholesky factors
    skew: Array  # in that order
    table: Array  # of the kernels
    weights: Array  # with `knots`, what looks each pair up in the table
    knots: Array
    fixed: Array  # what the covariates add to each pair's covariance
    jitter: float


def _routine(name: str, arguments: int) -> Any:
    """By a name, since code that holds an address cannot be kept on disk."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    binding.add_symbol(f"pm_lognormal_{name}", address)
    signature = numba.void(*[numba.types.voidptr] * arguments)
    return numba.types.ExternalFunction(f"pm_lognormal_{name}", signature)


_POTRF, _POTRI, _TRTRI = _routine("dpotrf", 5), _routine("dpotri", 5), _routine("dtrtri", 6)
_CHOLESKY, _INVERSE_FROM_CHOLESKY, _INVERSE = range(3)


@compiled
def _lapack(task: Any, lower: Array) -> None:
    """In place. NaN if it fails. Fortran sees the lower triangle as the upper one."""
    upper, not_unit = np.full(1, ord("U"), np.uint8), np.full(1, ord("N"), np.uint8)
    size, failed = np.full(1, len(lower), np.int32), np.zeros(1, np.int32)
    if task == _CHOLESKY:
        _POTRF(upper.ctypes, size.ctypes, lower.ctypes, size.ctypes, failed.ctypes)
    elif task == _INVERSE_FROM_CHOLESKY:
        _POTRI(upper.ctypes, size.ctypes, lower.ctypes, size.ctypes, failed.ctypes)
    else:
        _TRTRI(upper.ctypes, not_unit.ctypes, size.ctypes, lower.ctypes, size.ctypes, failed.ctypes)
    if failed[0]:
        lower[:] = np.nan


@compiled
def _stand_ins(sites: Sites, parameters: Array) -> tuple[Array, Array]:
    n = sites.order.size
    w, y = np.empty(n), np.empty(n)
    for i in range(n):
        w[i], y[i] = parameters[sites.order[i] - 2 * n], parameters[sites.order[i] - n]
    return w, y


@compiled
def _pair(sites: Sites, i: int, j: int) -> int:
    low, high = min(sites.order[i], sites.order[j]), max(sites.order[i], sites.order[j])
    return int(high * (high + 1) // 2 + low)


@compiled
def _warp(sites: Sites, t: Array) -> tuple[Array, Array]:
    """z, and its slope in t."""
    z, slope = np.empty(t.shape), np.empty(t.shape)
    for row, i in np.ndindex(t.shape):
        hypot = np.sqrt(1 + t[row, i] ** 2)
        z[row, i] = t[row, i] + sites.skew[i] * (hypot - _MEAN_HYPOT)
        slope[row, i] = 1 + sites.skew[i] * t[row, i] / hypot
    return z, slope


@compiled
def factorise(sites: Sites, parameters: Array) -> tuple[Array, Array]:
    """G and Q; and the root, followed by rows of w, y, Q w y and the log of the evidence."""
    (w, y), n = _stand_ins(sites, parameters), sites.order.size
    variances, matrices, factors = parameters[: -2 * n], np.zeros((2, n, n)), np.zeros((n + 4, n))
    gram, inverse, root = matrices[0], matrices[1], factors[:n]
    column, jitter = sites.table @ variances, sites.jitter * variances.sum()
    covariance = sites.fixed.copy()
    for pair in range(covariance.size):
        for k in range(4):
            covariance[pair] += sites.weights[pair, k] * column[sites.knots[pair, k]]
    for i in range(n):
        for j in range(i + 1):
            gram[i, j] = (covariance[_pair(sites, i, j)] + jitter * (i == j)) * w[i] * w[j]
            inverse[i, j] = gram[i, j] + (i == j)
    _lapack(np.int64(_CHOLESKY), inverse)
    log_det = 0.0
    for i in range(n):
        log_det += 2 * np.log(inverse[i, i])
    _lapack(np.int64(_INVERSE_FROM_CHOLESKY), inverse)
    for i in range(n):
        for j in range(i + 1):
            inverse[j, i], root[i, j] = inverse[i, j], (1 + _ROUNDING) * (i == j) - inverse[i, j]
    _lapack(np.int64(_CHOLESKY), root)
    for i, score in enumerate(inverse @ (w * y)):
        factors[n, i], factors[n + 1, i], factors[n + 2, i] = w[i], y[i], score
        factors[n + 3, i] = -(score * w[i] * y[i] + log_det / n) / 2
    return matrices, factors


@compiled
def forward(sites: Sites, factors: Array, t: Array) -> Array:
    """For each row of t, s and then the log of the ratio of densities."""
    (z, slope), n = _warp(sites, t), sites.order.size
    w, y, score, evidence = factors[n], factors[n + 1], factors[n + 2], factors[n + 3]
    spread, values = _times(z, factors[:n].T), np.zeros((len(t), n + 1))
    for row, i in np.ndindex(t.shape):
        misfit = score[i] - spread[row, i]  # w (y - s)
        values[row, sites.order[i]] = y[i] - misfit / w[i]
        squares = misfit**2 + t[row, i] ** 2 - z[row, i] ** 2
        values[row, n] += squares / 2 + evidence[i] + np.log(slope[row, i])
    return values


@compiled
def _times(rows: Array, matrix: Array) -> Array:
    """BLAS's product of matrices repacks `matrix`, which for one row takes the most time."""
    return (rows[0] @ matrix).reshape(1, -1) if len(rows) == 1 else np.asarray(rows @ matrix)


@compiled
def _of_spread(sites: Sites, factors: Array, z: Array, cotangent: Array) -> tuple[Array, Array]:
    """The gradient in root z, and w (y - s)."""
    n = sites.order.size
    of_spread, misfit = np.empty(z.shape), _times(z, factors[:n].T)
    for row, i in np.ndindex(z.shape):
        misfit[row, i] = factors[n + 2, i] - misfit[row, i]
        of_s = cotangent[row, sites.order[i]]
        of_spread[row, i] = of_s / factors[n, i] - cotangent[row, n] * misfit[row, i]
    return of_spread, misfit


@compiled
def gradient_in_t(sites: Sites, factors: Array, t: Array, cotangent: Array) -> Array:
    (z, slope), n = _warp(sites, t), sites.order.size
    of_t = _times(_of_spread(sites, factors, z, cotangent)[0], factors[:n])
    for row, i in np.ndindex(t.shape):
        bend = sites.skew[i] / (1 + t[row, i] ** 2) ** 1.5 / slope[row, i]
        of_ratio = t[row, i] - z[row, i] * slope[row, i] + bend
        of_t[row, i] = of_t[row, i] * slope[row, i] + cotangent[row, n] * of_ratio
    return of_t


@compiled
def gradient_in_parameters(
    sites: Sites, matrices: Array, factors: Array, t: Array, cotangent: Array
) -> Array:
    """That of a Cholesky factor is Murray's (2016)."""
    z, n, gram, inverse = _warp(sites, t)[0], sites.order.size, matrices[0], matrices[1]
    root, w, y, score = factors[:n], factors[n], factors[n + 1], factors[n + 2]
    (of_spread, misfit), total = _of_spread(sites, factors, z, cotangent), 0.0
    of_score, of_w, of_y = np.zeros(n), np.zeros(n), np.zeros(n)
    for row, i in np.ndindex(t.shape):
        of_s = cotangent[row, sites.order[i]]
        of_score[i] -= of_spread[row, i]
        of_w[i] += of_s * misfit[row, i] / w[i]  # each gradient in w is in its log, until the end
        of_y[i] += of_s
        total += cotangent[row, n] / n
    of_z, solved = of_spread @ root, inverse @ of_score

    of_gram, of_column = _through_root(root, of_z, z), np.zeros(len(sites.table))
    of_jitter, of_pairs = 0.0, np.empty(sites.fixed.size)
    for i in range(n):
        for j in range(i + 1):
            both = of_gram[i, j] + of_gram[j, i] - solved[i] * score[j] - solved[j] * score[i]
            both = (both + total * (score[i] * score[j] - inverse[i, j])) / (1 + (i == j))
            of_w[i] += both * gram[i, j]
            of_w[j] += both * gram[i, j]
            of_jitter += both * w[i] * w[j] * (i == j)
            of_pairs[_pair(sites, i, j)] = both * w[i] * w[j]
    for pair in range(of_pairs.size):
        for k in range(4):
            of_column[sites.knots[pair, k]] += sites.weights[pair, k] * of_pairs[pair]
    of_all, of_variances = np.empty(sites.table.shape[1] + 2 * n), of_column @ sites.table
    for band in range(of_variances.size):
        of_all[band] = of_variances[band] + sites.jitter * of_jitter
    for i in range(n):
        of_data = solved[i] - total * score[i]
        of_all[sites.order[i] - 2 * n] = of_w[i] / w[i] + of_data * y[i]
        of_all[sites.order[i] - n] = of_y[i] + of_data * w[i]
    return of_all


@compiled
def _through_root(root: Array, of_z: Array, z: Array) -> Array:
    """X' L X, with X = root^-1 Q, and L the lower triangle of of_z' z with half its diagonal."""
    through, n = root.copy(), len(root)
    _lapack(np.int64(_INVERSE), through)
    for i, j in np.ndindex(n, n):
        through[i, j] -= root[j, i]
    product = np.zeros((n, n))
    for row in range(len(z)):  # running sums, in place of a product of matrices
        sums = np.zeros(n)
        for i in range(n):
            left, right = of_z[row, i], z[row, i]
            for j in range(n):
                product[i, j] += left * (sums[j] + right / 2 * through[i, j])
                sums[j] += right * through[i, j]
    return np.asarray(through.T @ product)
