"""The correlation that each band of the spectrum gives, as a function of distance.

In d dimensions, a band whose power goes as k^2m exp(-k^2) has the correlation L(x) exp(-x) / L(0),
where x goes as distance squared and L is the Laguerre polynomial of degree m and order d/2 - 1.
Unlike a band with sharp edges, it does not ring. All bands share one table of cubic splines, so a
covariance costs the same however many there are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse, special

from ..arrays import Array

# Each place has this share of the variance to itself. It outweighs the splines' error of 1e-9, and
# so keeps every covariance positive.
NUGGET = 1e-8
_FARTHEST = 60.0  # the x at which a correlation is lost in rounding
_MARGIN = 20  # knots at each end, over which the splines forget their boundary
_BLOCK, _MOST_KEPT = 2**16, 2**23  # pairs: in the CPU's cache, and in memory at 50 bytes each


@dataclass(frozen=True, eq=False)
class Kernels:
    """`k` holds 0 for the monopole, then the geometric mean of each band's k."""

    k: Array
    ndim: int

    @cached_property
    def degree(self) -> int:
        """Such that a band's sd in log k is half their spacing: equal bands add up to 1% ripple."""
        return round(math.log(self.k[2] / self.k[1]) ** -2 - self.ndim / 2 + 0.1)

    @cached_property
    def rates(self) -> Array:
        """x over distance squared."""
        return (np.pi * self.k) ** 2 / np.exp(special.digamma(self.degree + self.ndim / 2))

    @cached_property
    def table(self) -> Array:
        """(knot, band). The last row is for a place with itself."""
        return self._splines(0, at_zero=1 + NUGGET)

    @cached_property
    def slopes(self) -> Array:
        """The same for the derivative in distance squared."""
        return -self.rates * self._splines(1, at_zero=0.0)

    def lookup(self, squared: Array) -> sparse.csr_array:
        """The matrix that takes a column of a table to its values at these squared distances."""
        squared, rows = squared.ravel(), len(self.table)
        position = np.log1p(squared / self._core) / self._step + _MARGIN
        knot = np.minimum(position, rows - _MARGIN, out=position).astype(np.int32)
        t = position - knot
        weights, index = np.empty((t.size, 4)), np.empty((t.size, 4), np.int32)
        square, rest = t * t, 1 - t
        first, last = rest * rest * rest / 6, square * t / 6
        second = 2 / 3 - square + 3 * last
        for i, weight in enumerate((first, second, 1 - first - second - last, last)):
            weights[:, i], index[:, i] = weight, knot + (i - 1)
        index[np.flatnonzero(squared == 0)] = rows - 1
        starts = np.arange(0, weights.size + 1, 4, dtype=np.int32)
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), shape=(t.size, rows))

    def wave_vectors(self, count: int, rng: np.random.Generator) -> Array:
        """(band, count, axis): draws from each band's power, in cycles per unit length."""
        shape = self.k.size, count
        lengths = np.sqrt(self.rates[:, None] * rng.gamma(self.degree + self.ndim / 2, 1, shape))
        directions = rng.standard_normal((*shape, self.ndim))
        return directions * (lengths / np.pi / np.linalg.norm(directions, axis=-1))[..., None]

    @property
    def _core(self) -> float:
        """Knots are even in log(distance squared + this)."""
        return float(1 / (self.degree * self.rates[-1]))

    @property
    def _step(self) -> float:
        return 0.02 / math.sqrt(self.degree + 1)

    def _splines(self, derivative: int, at_zero: float) -> Array:
        count = math.log1p(_FARTHEST / self.rates[1] / self._core) / self._step
        squared = self._core * np.expm1(self._step * np.arange(-_MARGIN, count + _MARGIN))
        x, order = squared[:, None] * self.rates, self.ndim / 2 - 1
        values, near = np.zeros_like(x), x < _FARTHEST
        values[near] = special.eval_genlaguerre(self.degree, order + derivative, x[near])
        values[near] *= np.exp(-x[near]) / special.eval_genlaguerre(self.degree, order, 0.0)
        splines = scipy.ndimage.spline_filter1d(values, axis=0)
        return np.vstack([splines, np.full(self.k.size, at_zero)])


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each of the places `rows` with each of the `columns`, where the field is isotropic."""

    kernels: Kernels
    rows: Array
    columns: Array

    def values(self, column: Array) -> Array:
        """The matrix over the pairs, from a weighted sum of a table's columns."""
        matrix = np.empty((len(self.rows), len(self.columns)))
        for rows, lookup in self._blocks():
            matrix[rows] = (lookup @ column).reshape(-1, len(self.columns))
        return matrix

    def adjoint(self, matrix: Array) -> Array:
        """Of `values`."""
        return np.sum([matrix[rows].ravel() @ lookup for rows, lookup in self._blocks()], axis=0)

    def products(self, vector: Array) -> Array:
        """(row, band): each band's matrix times the vector."""
        table, weights, parts = self.kernels.table, np.repeat(vector, 4), []
        for _, lookup in self._blocks():
            data = lookup.data.reshape(-1, weights.size) * weights
            by_row = data.ravel(), lookup.indices, lookup.indptr[:: vector.size]
            parts.append(sparse.csr_array(by_row, shape=(len(data), len(table))))
            few_knots = len(table) < 2 * weights.size
            parts[-1] = (parts[-1].toarray() if few_knots else parts[-1]) @ table
        return np.vstack(parts)

    def _blocks(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        is_small = len(self.rows) * len(self.columns) <= _MOST_KEPT
        return iter(self._kept) if is_small else self._looked_up()

    @cached_property
    def _kept(self) -> list[tuple[slice, sparse.csr_array]]:
        return list(self._looked_up())

    def _looked_up(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        size = max(1, _BLOCK // len(self.columns))
        for rows in (slice(first, first + size) for first in range(0, len(self.rows), size)):
            squared = scipy.spatial.distance.cdist(self.rows[rows], self.columns, "sqeuclidean")
            yield rows, self.kernels.lookup(squared)
