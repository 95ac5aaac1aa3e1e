"""Images and grids that cover much of the sphere. No plane holds them, so they go on the sphere."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...errors import InputError
from ...responses.response import Points
from ...spaces.frames import Frame, LatitudeFirst, Scaling
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from .. import warn
from ..geometry import lattice, metrics, unit_vectors
from ..keywords import Reading
from .gridding import describe_space, sphere_for
from .source import Source

_WARPED = 1.25  # the most by which a flat map may misstate a length
_WIDE = 0.05  # of the sphere: for less, nearly all of its pixels would be spent on nothing
_MUCH = 0.25  # of the sphere, as in a belt, whose ends a plane would leave apart
_FINER = 1.5  # at 1.3 a fit to the 408 MHz sky still leaves a chi-square of 1.5
_COSTLY = 256  # the nside beyond which the pixels are only as fine as the image's
_NEEDS_A_PLANE = ("psf", "periodic", "trend")


def on_sphere_if_wide(source: Source, reading: Reading) -> Source:
    grid, frame = source.space, source.provenance.frame
    if frame.east is None:
        for keyword in filter(reading.gives, ("nside", "lonlat")):
            raise InputError(f"{keyword}= does not apply: the axes are no longitude and latitude.")
        return source
    assert isinstance(grid, Grid)
    warp, area, share = _distortion(frame, grid)
    flat = any(map(reading.gives, _NEEDS_A_PLANE)) or reading.noise_beam not in (None, "none")
    if reading.nside and flat:
        raise InputError("psf=, noise_beam=, periodic= and trend= need a flat map: drop nside=.")
    is_wide = share > _MUCH or (warp > _WARPED and share > _WIDE)
    if reading.nside or (is_wide and not flat and reading.lonlat is not False):
        return _on_sphere(source, sphere_for(np.zeros((1, 2)), reading.nside or _nside(area)))
    if warp > _WARPED and reading.lonlat is not False:
        warn(
            f"The map is taken as flat, with the pixels of its middle, which misstates lengths "
            f"elsewhere by a factor of up to {warp:.2g}: nside= maps it on the sphere."
        )
    return source


def _nside(area: float) -> int:
    """Finer than the image: interpolation between pixels of its own size would smooth it."""
    alike = math.sqrt(math.pi / 3 / area)
    return int(2 ** max(math.ceil(math.log2(max(alike, min(_FINER * alike, _COSTLY)))), 1))


def _distortion(frame: Frame, grid: Grid) -> tuple[float, float, float]:
    """The most that a length differs from the middle's; the largest pixel; the share of the sky."""
    places = np.add(grid.origin, (lattice(grid, 17) + 0.5) * grid.spacing)
    middle, *others = metrics(frame, np.vstack([grid.centre, places]), grid.spacing)
    found = np.array(others)[np.isfinite(others).all(axis=(1, 2))]
    if not found.size:
        return 1.0, math.inf, 0.0
    if not np.linalg.det(np.nan_to_num(middle)) > 0:
        middle = found.mean(axis=0)
    squares = np.abs(np.linalg.eigvals(np.linalg.pinv(middle) @ found)).clip(1e-6)
    areas = np.sqrt(np.abs(np.linalg.det(found))) * math.radians(1) ** 2
    share = areas.sum() / len(places) * math.prod(grid.shape) / (4 * math.pi)
    return math.sqrt(max(squares.max(), 1 / squares.min())), areas.max(), share


def _on_sphere(source: Source, sphere: Sphere) -> Source:
    """Each pixel becomes a measurement at its centre."""
    flat, provenance, shape = source.provenance.frame, source.provenance, source.data.shape
    frame = replace(flat, projection=LatitudeFirst() if flat.east else Scaling())
    centres, seen = frame.to_space(flat.pixel_centres(source.space)), np.isfinite(source.data)
    maps = {
        name: _resampled(values.ravel(), centres, sphere)
        for name, values in source.conditions.covariates.items()
    }
    given = source.conditions.of_rows(seen)
    text = f"{describe_space(sphere)}, since no plane holds so much of it"
    summary = [line for line in provenance.summary if line[0] not in ("Grid", "Skew")]
    provenance = replace(
        provenance,
        frame=frame,
        axis_labels=(),
        coords={},
        fits={**provenance.fits, "frame": flat.describe()} if provenance.fits else {},
        summary=[*summary, ("Map", text)],
    )
    return replace(
        source,
        space=sphere,
        data=source.data[seen],
        noise=source.noise[seen] if isinstance(source.noise, np.ndarray) else source.noise,
        provenance=provenance,
        response=Points(centres[seen.ravel()]),
        conditions=replace(given, covariates=maps),
        at_data=given.covariates,
        locate=lambda datum: f"in pixel {tuple(np.argwhere(seen.reshape(shape))[datum].tolist())}",
    )


def _resampled(values: Array, centres: Array, sphere: Sphere) -> Array:
    """The nearest value for each pixel of the sphere."""
    known = np.isfinite(values) & np.isfinite(centres).all(axis=1)
    pixels = Frame.of_space(sphere).pixel_centres(sphere)
    nearest = KDTree(unit_vectors(centres[known], 0)).query(unit_vectors(pixels, 0))[1]
    return np.asarray(values[known][nearest])
