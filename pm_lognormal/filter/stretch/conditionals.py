"""Vecchia's likelihood: each datum is predicted from a few that come before it.

In a random order the early data lie far apart and the late ones close together, so the predictions
test every scale. Each is a true conditional density, so any choice of them gives a consistent
estimate. The late ones are thinned until every octave of scale has about as many: the cost then
hardly grows with the data, and the finest scale does not decide for those that fill gaps.
The score and the Fisher matrix follow Guinness (2021), Statistics and Computing 31, 25.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from ...arrays import Array
from .sample import Sample

NEIGHBOURS = 20
_UNTHINNED = 3000
_MOST_BLOCKS, _SMALLEST_BLOCK = 128, 16
_CHUNK = 1024  # predictions at a time
_JITTER = 1e-10  # of the field's variance: keeps the matrices of a smooth field positive


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Sums over each block of the map, which are nearly independent of each other."""

    log_density: Array  # (block,)
    score: Array  # (block, parameter)
    fisher: Array


class Conditionals:
    """Neighbours are the nearest in `places`, of which there is one for each datum."""

    def __init__(self, sample: Sample, places: Array) -> None:
        # The seed is fixed, so that every method and every resumed run finds the same stretch.
        sets = _conditioning_sets(places, np.random.default_rng(0))
        self.sample, self.sets, self.size = sample, sets, len(sets)
        lags = np.zeros((*sets.shape, sets.shape[1]), np.int32)
        for cells, n in zip(sample.cells.T.astype(np.int32), sample.shape, strict=True):
            lags = lags * n + (cells[sets][:, :, None] - cells[sets][:, None, :]) % n
        used = np.zeros(math.prod(sample.shape), bool)
        used[lags] = True
        self.lags = np.flatnonzero(used)  # in the flattened lattice
        self.lag_of_pair = (np.cumsum(used, dtype=np.int32) - 1)[lags]
        self.blocks = _blocks(places[sets[:, -1]])

    def evaluate(self, covariance: Array, slopes: Array, noise: float) -> Evaluation:
        """`covariance` is given at `lags`, and `slopes` are its derivatives, one in each column.

        The log of `noise` is the last parameter. The coefficients of the design take their best.
        """
        chunks = [slice(i, i + _CHUNK) for i in range(0, self.size, _CHUNK)]
        parts = zip(
            *(self._whitened(rows, covariance, slopes, noise) for rows in chunks), strict=True
        )
        white, changes, log_sd = map(np.concatenate, parts)
        coefficients = np.linalg.lstsq(white[:, -1, 1:], white[:, -1, 0])[0]
        residuals = white @ np.append(1, -coefficients)
        error = residuals[:, -1].copy()
        weights = error[:, None] * residuals
        weights[:, -1] = (error**2 - 1) / 2
        score = np.einsum("nj,njp->np", weights, changes)
        changes[:, -1] /= math.sqrt(2)
        rows = changes.reshape(-1, changes.shape[-1])
        log_density = -log_sd - error**2 / 2
        return Evaluation(self.blocks @ log_density, self.blocks @ score, rows.T @ rows)

    def _whitened(
        self, rows: slice, covariance: Array, slopes: Array, noise: float
    ) -> tuple[Array, Array, Array]:
        """With K = L L' for each set: L^-1 of its data and design, the last column of
        L^-1 dK L^-T for each parameter, and the log of the prediction's sd."""
        sample, sets, pairs = self.sample, self.sets[rows], self.lag_of_pair[rows]
        size, variances = sets.shape[1], noise * sample.noise[sets]
        matrices = covariance[pairs]
        matrices[:, np.arange(size), np.arange(size)] += variances + _JITTER * covariance[0]
        inverse = _inverse_of_lower(np.linalg.cholesky(matrices))
        last = inverse[:, -1]
        entries = np.broadcast_to(last[:, None], pairs.shape).ravel()
        starts = np.arange(0, pairs.size + 1, size, dtype=np.int32)
        gather = sparse.csr_array((entries, pairs.ravel(), starts), (sets.size, covariance.size))
        moved = np.dstack([(gather @ slopes).reshape(*sets.shape, -1), variances * last])
        data = np.dstack([sample.values[sets], sample.design[sets]])
        return inverse @ data, inverse @ moved, -np.log(last[:, -1])


def _inverse_of_lower(lower: Array) -> Array:
    """By substitution in all the matrices at once: NumPy's inverse ignores their shape."""
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[1]):
        inverse[:, i, i] = 1
        inverse[:, i : i + 1, :i] = -lower[:, i : i + 1, :i] @ inverse[:, :i, :i]
        inverse[:, i] /= lower[:, i, i, None]
    return inverse


def _conditioning_sets(places: Array, rng: np.random.Generator) -> Array:
    """A row for each prediction: the neighbours, then the datum itself."""
    order = rng.permutation(len(places))
    # Among equally near pixels the tree would choose by direction.
    ordered = places[order] + 1e-6 * places.std(axis=0).min() * rng.standard_normal(places.shape)
    first = min(NEIGHBOURS, len(places) // 3)
    sets, start = [], first
    while start < len(places):
        end = min(math.ceil(1.5 * start), len(places))
        new = np.arange(start, end)
        new = new[rng.random(new.size) * new < _UNTHINNED]
        # Too few of these can come later only if the data are laid out against the odds.
        near = scipy.spatial.KDTree(ordered[:end]).query(ordered[new], min(end, 3 * first))[1]
        earlier = near < new[:, None]
        chosen = np.take_along_axis(near, np.argsort(~earlier, axis=1, stable=True), axis=1)
        sets.append(np.column_stack([chosen[:, :first], new])[earlier.sum(axis=1) >= first])
        start = end
    return order[np.vstack(sets)]


def _blocks(places: Array) -> sparse.csr_array:
    """The matrix that sums over compact blocks with equally many places."""
    blocks = [np.arange(len(places))]
    while len(blocks) < _MOST_BLOCKS and blocks[-1].size >= 2 * _SMALLEST_BLOCK:
        along = (places[rows, np.ptp(places[rows], axis=0).argmax()] for rows in blocks)
        ranked = [rows[np.argsort(x, stable=True)] for rows, x in zip(blocks, along, strict=True)]
        blocks = [half for rows in ranked for half in np.array_split(rows, 2)]
    starts = np.cumsum([0, *map(len, blocks)])
    return sparse.csr_array((np.ones(len(places)), np.concatenate(blocks), starts))
