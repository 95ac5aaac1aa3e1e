"""A sparse inverse root of a correlation: each datum is predicted from a few earlier ones.

This is Vecchia's approximation. It is a Gaussian in its own right, whatever is masked. Coarse
lattices of pixels come first, so that a few neighbours carry the correlation on every scale.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ..arrays import Array
from ..resources import cores, require_memory
from ..responses.linear import LinearMap
from .correlation import Correlation
from .smoothing import Smoothing

NEIGHBOURS = 40  # a product costs in proportion
_JITTER = 1e-6  # keeps the predictions' equations solvable
_CHUNK = 2048  # data at a time, so that their matrices take tens of MB


@dataclass(frozen=True, eq=False)
class SparseCorrelation(Correlation):
    inverse_root: sparse.csr_array  # triangular, once sorted from coarse to fine
    smoothing: Smoothing
    white_share: float

    @property
    def level(self) -> Array:
        """Of each datum's lattice, which has one pixel in 2^level."""
        return self.smoothing.level

    @property
    def blur(self) -> LinearMap:
        """From white noise on the domain."""
        return self.smoothing.blur

    def take(self, rows: Array) -> "SparseCorrelation":
        return vecchia(self.smoothing.take(rows), self.white_share)

    def whiten(self, x: Array) -> Array:
        return _on_last_axis(self.inverse_root.dot, x)

    def whiten_adjoint(self, white: Array) -> Array:
        return _on_last_axis(self.inverse_root.T.dot, white)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Of the noise itself. The approximation overstates it along edges, to be safe."""
        return self.blur.forward(rng.standard_normal((*shape[:-1], self.blur.shape[1])))

    def inverse_diagonal(self) -> Array:
        root = self.inverse_root
        return np.bincount(root.indices, root.data**2)

    def observe(
        self, name: str, mean: Any, sd: Any, lift: Callable[[str, Any], Any], **kwargs: Any
    ) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        shape = self.inverse_root.shape
        whiten = lift("noise_whitening", LinearMap(shape, self.whiten, self.whiten_adjoint)).forward
        log_det = np.log(self.inverse_root.diagonal()).sum() - shape[0] * math.log(2 * math.pi) / 2
        constant = lift("noise_normalisation", log_det)
        mean, sd = (pt.specify_shape(x, shape[0]) for x in pt.broadcast_arrays(mean, sd))

        def logp(value: Any, mean: Any, sd: Any, constant: Any) -> Any:
            return constant - (pt.log(sd) + whiten((value - mean) / sd) ** 2 / 2).sum(axis=-1)

        def random(mean: Array, sd: Array, constant: Array, rng: Any, size: Any) -> Array:
            return mean + sd * self.draw(mean.shape if size is None else (*size, shape[0]), rng)

        parameters, signature = (mean, sd, constant), "(n),(n),()->(n)"
        return pm.CustomDist(
            name, *parameters, logp=logp, random=random, signature=signature, **kwargs
        )


def vecchia(smoothing: Smoothing, white_share: float) -> SparseCorrelation:
    """For the correlation (1 - white_share) * smoothing + white_share * identity."""
    size = len(smoothing.places)
    require_memory(60 * NEIGHBOURS * size, "Smoothed noise", "use fewer pixels")
    sets = earlier_neighbours(smoothing.places, smoothing.period, smoothing.level, NEIGHBOURS)
    present = sets >= 0
    first, pattern = smoothing.distinct(sets)
    chunks = np.array_split(sets[first], -(-first.size // _CHUNK))
    rows = np.vstack([_innovations(smoothing, chunk, white_share) for chunk in chunks])
    ends = np.append(0, np.cumsum(present.sum(axis=1)))
    ends = ends.astype(np.int32 if ends[-1] < 2**31 else np.int64)
    root = sparse.csr_array((rows[pattern][present], sets[present], ends), (size, size))
    return SparseCorrelation(root, smoothing, white_share)


def earlier_neighbours(places: Array, period: Array | None, level: Array, count: int) -> Array:
    """A row for each datum: itself, then its nearest earlier ones, or -1."""
    order = np.argsort(-level, kind="stable")
    rank = np.append(np.argsort(order), order.size)  # the tree marks a lack by the size
    sets = np.full((order.size, count + 1), -1, np.int32)
    sets[:, 0] = np.arange(order.size)
    for height in np.unique(level):
        known, new = np.flatnonzero(level >= height), np.flatnonzero(level == height)
        tree = scipy.spatial.KDTree(places[known], boxsize=period)
        for rows in np.array_split(new, -(-new.size // _CHUNK)):
            # Half of the known data are of this level, and half of those come later.
            found = tree.query(places[rows], 3 * count // 2, workers=cores())[1]
            near = np.append(known, order.size)[found]
            near[rank[near] >= rank[rows, None]] = -1
            nearest = np.argsort(near < 0, axis=1, kind="stable")[:, :count]
            sets[rows, 1:] = np.sort(np.take_along_axis(near, nearest, axis=1), axis=1)
    return sets


def _innovations(smoothing: Smoothing, sets: Array, white_share: float) -> Array:
    """Weights on each set that give its first datum's error of prediction, of unit variance.

    The predictions ignore the white share, which enters only the variance of their errors. Ones
    that smoothed over it would each leave a little of the same blurred noise, and together those
    would pass for signal.
    """
    present, unit = sets >= 0, np.eye(sets.shape[1])
    matrices = smoothing.between(sets[:, :, None], sets[:, None, :])
    matrices *= (1 - _JITTER) * (present[:, :, None] & present[:, None, :])
    matrices[:, unit > 0] = 1
    column = np.linalg.solve(matrices, unit[0])
    weights = column / column[:, :1]
    from_white = np.sum(weights**2, axis=1, keepdims=True)
    return weights / np.sqrt((1 - white_share) / column[:, :1] + white_share * from_white)


def _on_last_axis(product: Callable[[Array], Array], x: Array) -> Array:
    columns = x.reshape(-1, x.shape[-1]).T
    return np.ascontiguousarray(product(columns).T, x.dtype).reshape(x.shape)
