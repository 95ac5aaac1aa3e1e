"""Scattered places in a continuous field, with a grid that only serves to draw its map."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy
from scipy import sparse

from ..arrays import Array, frozen
from ..errors import InputError
from .grid import Grid
from .stretch import N_PARAMETERS, as_ellipses, undoing

# Series have periods, which need narrow bands. Maps seldom do, and a ring averages over them.
_BANDS_PER_E_FOLD = {1: 4, 2: 2, 3: 2}
_LONGEST = 2.0  # wavelength, in diagonals of the places' box
_CLOSEST = 0.1  # the shortest is this quantile of the distances between neighbours
_MOST_E_FOLDS = 18  # a second to two years


@dataclass(frozen=True, init=False, repr=False)
class Scattered(Grid):
    """The domain is the grid's pixels, and after them the distinct `places`.

    The field has no finite set of modes: `k` holds the centre of each band, and the bands overlap.
    They span the `wavelengths`, which by default follow from the places alone.
    """

    places: tuple[tuple[float, ...], ...]
    wavelengths: tuple[float, float]  # the longest and the shortest, with the stretch undone

    def __init__(self, places: Any, wavelengths: Any = None, **grid: Any) -> None:
        super().__init__(**grid)
        distinct = np.unique(places, axis=0)
        vars(self)["places"] = tuple(map(tuple, distinct.tolist()))
        vars(self)["wavelengths"] = wavelengths or _wavelengths(distinct @ self.undoing())

    @classmethod
    def on(cls, grid: Grid, places: Any, **changes: Any) -> "Scattered":
        return cls(
            places, **{part.name: getattr(grid, part.name) for part in fields(Grid)} | changes
        )

    def __repr__(self) -> str:
        return f"{len(self.places):,} places, mapped on {self.grid}"

    @cached_property
    def grid(self) -> Grid:
        return Grid(**{part.name: getattr(self, part.name) for part in fields(Grid)})

    @property
    def stretch_parameters(self) -> Array:
        stretch = self.stretch
        return as_ellipses(stretch)[0][0] if isinstance(stretch, tuple) else np.zeros(N_PARAMETERS)

    def undoing(self, change: Array | float = 0.0) -> Array:
        """The field is isotropic in positions times this. `change` adds to the stretch."""
        return undoing(self.stretch_parameters + change, self.ndim) if self.ndim > 1 else np.eye(1)

    @cached_property
    def positions(self) -> Array:
        """Of the whole domain, from the grid's centre."""
        axes = [axis[1] for axis in self.coords().values()]
        pixels = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.ndim)
        return frozen(np.vstack([pixels, self.places]) - self.centre)

    @cached_property
    def domain_shape(self) -> tuple[int, ...]:
        return (math.prod(self.shape) + len(self.places),)

    @property
    def volume(self) -> float:
        """Of a periodic box with the same longest wave, so that a prior means the same here."""
        return float(self.wavelengths[0] ** self.ndim)

    @property
    def pixel_volume(self) -> float:
        return self.grid.pixel_volume

    @property
    def bands_per_e_fold(self) -> int:
        return _BANDS_PER_E_FOLD[self.ndim]

    @cached_property
    def k(self) -> Array:
        longest, shortest = self.wavelengths
        count = math.ceil(self.bands_per_e_fold * math.log(longest / shortest) - 1e-6) + 1
        return frozen(np.append(0, np.exp(np.arange(count) / self.bands_per_e_fold) / longest))

    @property
    def modes_in_band(self) -> Array:
        """As many as that box would have: the volume of a shell in k, times the box's."""
        sphere = 2 * math.pi ** (self.ndim / 2) / math.gamma(self.ndim / 2)
        return np.append(1, sphere * self.k[1:] ** self.ndim * self.volume / self.bands_per_e_fold)

    def crop(self, pixels: Array) -> Array:
        return pixels[..., : math.prod(self.shape)].reshape(*pixels.shape[:-1], *self.shape)

    def interpolation(self, points: Array) -> sparse.csr_array:
        """One of the places is read exactly, and any other point from the pixels."""
        numbers = {place: i for i, place in enumerate(self.places, math.prod(self.shape))}
        own = np.array([numbers.get(tuple(point), -1) for point in points.tolist()], dtype=int)
        exact, others = np.flatnonzero(own >= 0), np.flatnonzero(own < 0)
        between = between_pixels(self.grid, points[others]).tocoo()
        weights = np.append(np.ones(exact.size), between.data)
        index = np.append(exact, others[between.row]), np.append(own[exact], between.col)
        return sparse.csr_array((weights, index), shape=(len(points), *self.domain_shape))

    def extended(self, pixels: Array) -> Array:
        """A map, followed by its values at the places."""
        weights = between_pixels(self.grid, np.array(self.places))
        return np.append(pixels, weights @ pixels.ravel())

    def tiling_order(self) -> Array:
        return np.argsort(scipy.spatial.KDTree(self.positions, leafsize=1).indices)

    def describe(self) -> dict[str, Any]:
        return self.grid.describe()

    def synthesize(self, coefficients: Array, threads: int = 1) -> NoReturn:
        raise InputError("Scattered places have no harmonic modes: use their space's .grid.")


def between_pixels(grid: Grid, points: Array) -> sparse.csr_array:
    """Weights on the visible pixels alone. Past the outermost centres their values hold."""
    half = grid.spacing / 2
    inside = points.clip(grid.origin + half, np.add(grid.origin, grid.extent) - half)
    weights = Grid(grid.shape, grid.extent, grid.origin).interpolation(inside)
    weights.data[weights.data < 1e-9] = 0  # so that a missing value beside a centre does not spread
    weights.eliminate_zeros()
    return weights


def _wavelengths(places: Array) -> tuple[float, float]:
    longest = _LONGEST * float(np.linalg.norm(np.ptp(places, axis=0)))
    neighbours = scipy.spatial.KDTree(places).query(places, k=2)[0][:, 1]
    shortest = np.clip(
        np.quantile(neighbours, _CLOSEST), longest / math.exp(_MOST_E_FOLDS), longest / 16
    )
    return longest, float(shortest)
