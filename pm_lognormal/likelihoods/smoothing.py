"""How a beam correlates white noise between some pixels of a space."""

import math
from abc import ABC, abstractmethod

import ducc0
import numpy as np
import scipy
from scipy import sparse

from ..arrays import Array
from ..responses.beam import Beam
from ..responses.linear import from_matrix
from ..responses.response import visible_pixels
from ..spaces.space import Space
from ..spaces.sphere import Sphere

_CHORDS_PER_DEGREE = 50  # of l: a spline of the correlation is then right to about 1e-8


class Smoothing(ABC):
    """The correlation between the pixels `index` of the user's array, which it counts from 0."""

    places: Array  # coordinates in which the nearest pixels are about the most correlated
    period: Array | None  # of those coordinates

    def __init__(self, beam: Beam, space: Space, index: Array) -> None:
        self.beam, self.space, self.index = beam, space, index
        self.pixels, whole = visible_pixels(space)[index], beam.on(space)
        size = whole.shape[0]
        gain = np.linalg.norm(whole.adjoint(np.eye(1, size, size // 2)))
        pick = sparse.csr_array(sparse.eye_array(size))[self.pixels] / gain
        self.blur = from_matrix(pick) @ whole  # from white noise on the domain, to unit variance
        # A pixel of level n is the first of a tile of 2^n.
        rank = space.tiling_order()[self.pixels] | 1 << 62
        self.level = np.bitwise_count((rank & -rank) - 1).astype(int)

    @staticmethod
    def of(beam: Beam, space: Space, index: Array) -> "Smoothing":
        if isinstance(space, Sphere):
            return _OnSphere(beam, space, index)
        return _OnGrid(beam, space, index)

    def take(self, rows: Array) -> "Smoothing":
        return self.of(self.beam, self.space, self.index[rows])

    @abstractmethod
    def between(self, one: Array, other: Array) -> Array: ...

    def distinct(self, sets: Array) -> tuple[Array, Array]:
        """One row of `sets` for each shape that they have, and which of those each row has."""
        return (np.arange(len(sets)),) * 2

    def thinned(self, most: float) -> Array:
        """As many pixels as one sweep can keep, no two of them correlated by more than `most`."""
        tree, free = (
            scipy.spatial.KDTree(self.places, boxsize=self.period),
            np.ones(len(self.places), bool),
        )
        kept, count = [], 8
        for pixel in range(free.size):
            while free[pixel]:
                near = np.atleast_1d(tree.query(self.places[pixel], min(count, free.size))[1])
                tied = self.between(np.array(pixel), near) > most
                if count < free.size and tied[count // 2 :].any():  # more may lie further out
                    count *= 2
                else:
                    free[near[tied]] = free[pixel] = False
                    kept.append(pixel)
        return np.array(kept)


class _OnGrid(Smoothing):
    """It wraps round the domain, as the beam does."""

    def __init__(self, beam: Beam, space: Space, index: Array) -> None:
        super().__init__(beam, space, index)
        shape, blur = space.domain_shape, beam.on(space)
        lags = blur.forward(blur.adjoint(np.eye(1, math.prod(shape))[0])).reshape(shape)
        lags /= lags.flat[0]
        # With the table doubled, a difference of flat positions is the index of a lag.
        doubled = np.tile(lags, (2,) * lags.ndim)
        cells = np.unravel_index(self.pixels, shape)
        self._position = np.ravel_multi_index(cells, doubled.shape)
        self._table, self._zero = doubled.ravel(), np.ravel_multi_index(shape, doubled.shape)
        along = (np.moveaxis(lags, axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(shape))
        width = np.array([line @ line for line in along])
        self.places, self.period = np.column_stack(cells) / width, shape / width

    def between(self, one: Array, other: Array) -> Array:
        return self._table[self._position[one] + self._zero - self._position[other]]

    def distinct(self, sets: Array) -> tuple[Array, Array]:
        key = np.zeros(len(sets), np.int64)
        factors = np.random.default_rng(0).integers(0, 2**63, sets.shape[1:], np.int64)
        for column, factor in zip(sets.T, factors, strict=True):  # a 64-bit hash of the lags
            key += factor * (self._position[column] - self._position[sets[:, 0]]) * (column >= 0)
        return np.unique(key, return_index=True, return_inverse=True)[1:]


class _OnSphere(Smoothing):
    """The sum over l of (2l + 1) b_l^2 P_l(cos angle)."""

    def __init__(self, beam: Beam, space: Sphere, index: Array) -> None:
        super().__init__(beam, space, index)
        self.places = ducc0.healpix.Healpix_Base(space.nside, "RING").pix2vec(self.pixels)
        self.period = None
        degrees = np.arange(space.lmax + 1)
        power = (2 * degrees + 1) * beam.window(space.lmax)[degrees] ** 2
        chords = np.linspace(0, 2, _CHORDS_PER_DEGREE * degrees.size)
        values = np.polynomial.legendre.legval(1 - chords**2 / 2, power / power.sum())
        self._of_chord = scipy.interpolate.CubicSpline(chords, values)

    def between(self, one: Array, other: Array) -> Array:
        squared = sum((axis[one] - axis[other]) ** 2 for axis in self.places.T)
        return self._of_chord(np.sqrt(squared))
