"""The passes over pairs of sites that `Whitening` makes in every step of a chain.

As NumPy calls they took as long as its Cholesky factors. Only lower triangles count, and a row of
`weights` and `knots` looks a pair up in the kernels' table.
"""

import numba
import numpy as np

from ...arrays import Array

_compiled = numba.njit(nogil=True, error_model="numpy")


@_compiled
def gram(weights: Array, knots: Array, column: Array, fixed: Array, w: Array) -> Array:
    """w S w, where S is the `column` of the table at each pair, plus what is `fixed`."""
    matrix, pair = np.zeros((w.size, w.size)), 0
    for i in range(w.size):
        for j in range(i + 1):
            value = fixed[pair]
            for k in range(4):
                value += weights[pair, k] * column[knots[pair, k]]
            matrix[i, j], pair = value * w[i] * w[j], pair + 1
    return matrix


@_compiled
def gram_pullback(
    weights: Array, knots: Array, rows: int, w: Array, matrix: Array, cotangent: Array
) -> tuple[Array, Array]:
    """Of `gram`, which gave `matrix`, in the column and in w. Both triangles of cotangent count."""
    of_column, of_w, pair = np.zeros(rows), np.zeros(w.size), 0
    for i in range(w.size):
        for j in range(i + 1):
            both = cotangent[i, j] + cotangent[j, i] * (i != j)
            of_w[i] += both * matrix[i, j]
            of_w[j] += both * matrix[i, j]
            for k in range(4):
                of_column[knots[pair, k]] += weights[pair, k] * (both * w[i] * w[j])
            pair += 1
    return of_column, of_w / w


@_compiled
def lower_outer_times(left: Array, right: Array, matrix: Array) -> Array:
    """The lower triangle of the outer product, with half its diagonal, times the matrix."""
    product, sums = np.empty_like(matrix), np.zeros(left.size)
    for i in range(left.size):
        for j in range(left.size):
            product[i, j] = left[i] * (sums[j] + right[i] / 2 * matrix[i, j])
            sums[j] += right[i] * matrix[i, j]
    return product


@_compiled
def add_terms(matrix: Array, left: Array, right: Array, factor: float, lower: Array) -> None:
    """The outer product, and `factor` times the triangle `lower` with half its diagonal."""
    for i in range(left.size):
        for j in range(left.size):
            matrix[i, j] += left[i] * right[j] + factor * lower[i, j]
        matrix[i, i] -= factor / 2 * lower[i, i]
