"""The space on which scattered points are mapped. It depends on their positions alone."""

import math

import numpy as np
from astropy.coordinates import angular_separation
from scipy.spatial import KDTree

from ...arrays import Array
from ...errors import InputError
from ...spaces.grid import Grid
from ...spaces.space import MAX_PIXELS
from ...spaces.sphere import Sphere

EARTH_RADIUS = 6371.0  # km
# Within this angle of its centre, a flat map stretches no distance by more than 2%.
FLAT_RADIUS = 20.0
_FEWEST_SCATTERED, _FEW_SCATTERED, _MOST_SCATTERED = 3, 400, 5000  # past 400 a grid is quicker
_OFF_LATTICE = 0.02  # of a step
_PIXELS_PER_PLACE = 8  # a lattice that is emptier is not worth its pixels
_FEWEST = 4  # pixels on an axis
_COARSEST = {1: 128, 2: 32, 3: 8}  # steps along the longest axis, however few the points
_BUDGET = {1: 2**13, 2: 2**14, 3: 2**15}  # pixels, unless the points themselves are more


def grid_for(xy: Array, pixels: str | None, unit: str) -> Grid:
    """A grid whose outermost pixel centres lie on the edges of the points' box."""
    low, span = xy.min(axis=0), np.ptp(xy, axis=0)
    shape = parse_pixels(pixels, span) if pixels else _shape(np.unique(xy - low, axis=0))
    steps = span / (shape - 1)
    # An axis along which the points do not vary borrows its pixel size from the others.
    flat = span <= 1e-9 * span.max()
    steps[flat] = steps.max() or 1.0
    origin = low + span / 2 - steps * shape / 2
    return Grid(tuple(shape.tolist()), steps * shape, origin, periodic=False, unit=unit)


def suits_covariance(xy: Array, grid: Grid) -> bool:
    """Whether points are better fitted through their own covariance than through the grid's modes.

    That costs the cube of their number. It is worth more where the pixels would blur them.
    """
    if len(xy) > _MOST_SCATTERED:
        return False
    places, pixels = np.unique(xy, axis=0), (xy - grid.origin) / grid.spacing - 0.5
    on_centres = np.abs(pixels - np.rint(pixels)).max() < _OFF_LATTICE
    if on_centres and math.prod(grid.shape) <= _PIXELS_PER_PLACE * len(places):
        return False
    # A covariate is known to be a map by its length.
    if len(places) < _FEWEST_SCATTERED or len(xy) == len(places) + math.prod(grid.shape):
        return False
    neighbours = np.median(KDTree(places).query(places, k=2)[0][:, 1])
    return len(xy) <= _FEW_SCATTERED or grid.ndim == 3 or 2 * neighbours < grid.spacing.max()


def _shape(places: Array) -> Array:
    count, ndim = places.shape
    span = np.ptp(places, axis=0)
    if count == 1:
        return np.full(ndim, _FEWEST)
    budget = max(_BUDGET[ndim], 2 * count)
    lattice = np.array([lattice_size(axis) for axis in places.T])
    if lattice.prod() <= min(budget, _PIXELS_PER_PLACE * count):
        # Regular samples get a pixel each; whole multiples keep few of them on pixel centres.
        return np.where(lattice < _FEWEST, 3 * np.maximum(lattice, 2) - 2, lattice).astype(int)
    # Two pixels between typical neighbours resolve all that the points can tell.
    step = np.median(KDTree(places).query(places, k=2)[0][:, 1]) / 2
    step = min(step, span.max() / _COARSEST[ndim])
    while (shape := np.maximum(np.ceil(span / step - 1e-6) + 1, _FEWEST)).prod() > budget:
        step *= 1.05
    return shape.astype(int)


def lattice_size(positions: Array) -> float:
    """How many evenly spaced places it takes to hold all the positions; inf if they are uneven."""
    gaps = np.diff(np.unique(positions))
    if not gaps.size:
        return 1
    size = np.round(gaps / gaps.min()).sum() + 1
    places = (positions - positions.min()) * (size - 1) / gaps.sum()
    return float(size) if np.abs(places - np.round(places)).max() < _OFF_LATTICE else math.inf


def parse_pixels(text: str, span: Array) -> Array:
    """The keyword as a shape. One number is for the longest axis, and keeps the pixels square."""
    words = text.lower().replace("x", ",").split(",")
    if len(words) not in (1, span.size) or not all(w.strip().isdecimal() for w in words):
        raise InputError(f"pixels= takes one whole number, or one for each of {span.size} axes.")
    counts = np.array([float(word) for word in words])
    if counts.min() < _FEWEST:
        raise InputError(f"pixels= must be at least {_FEWEST}.")
    if counts.size == 1:
        counts = np.maximum(np.round((counts - 1) * span / (span.max() or 1)) + 1, _FEWEST)
    if counts.prod() > MAX_PIXELS:
        raise InputError(f"pixels={text!r} is past the limit of {MAX_PIXELS:,} pixels.")
    return counts.astype(int)


def sphere_for(lonlat: Array, nside: int | None) -> Sphere:
    """A sphere with a few pixels for each place."""
    places = len(np.unique(lonlat, axis=0))
    nside = nside or int(np.clip(2 ** np.ceil(np.log2(places / 3) / 2), 8, 256))
    if 12 * nside**2 > MAX_PIXELS:
        raise InputError(f"nside={nside} is past the limit of {MAX_PIXELS:,} pixels.")
    return Sphere(nside)


def middle(lonlat: Array) -> tuple[Array, float]:
    """The points' centre on the sphere, and the angle from it to the farthest, in degrees."""
    lon, lat = np.radians(np.unique(lonlat, axis=0)).T
    east = np.mean(np.cos(lat) * np.exp(1j * lon))
    centre = np.array([np.angle(east), np.arctan2(np.mean(np.sin(lat)), np.abs(east))])
    return np.degrees(centre), float(np.degrees(angular_separation(lon, lat, *centre).max()))


def describe_space(space: Grid | Sphere) -> str:
    if isinstance(space, Sphere):
        return f"the whole sphere at nside {space.nside} (nside= changes it)"
    sizes = " x ".join(f"{e / n:.4g}" for e, n in zip(space.extent, space.shape, strict=True))
    pixels = f"{' x '.join(map(str, space.shape))} pixels of {sizes} {space.unit}"
    return f"{pixels.rstrip()} (pixels= changes it)"
