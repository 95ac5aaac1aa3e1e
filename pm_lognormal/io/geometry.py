"""What an image's WCS makes of its pixels: their coordinates, their true size, and their skew."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.wcs.utils import proj_plane_pixel_scales

from ..arrays import Array
from ..spaces.frames import Frame
from ..spaces.grid import Grid
from ..spaces.image_axes import ImageAxes
from .astropy_columns import time_epoch
from .celestial import system_of_wcs
from .image import Image
from .units import common_unit, parse_unit, ratio

_NOMINAL = 1e-3  # a pixel this near to the header's size is given that size
_LONGEST_WAVE = 30  # metres, that reaches the ground
_SQUARE = 0.005  # the cosine between two axes, below which they are at right angles


def image_frame(image: Image) -> Frame | None:
    """In each axis's own unit, and with lengths in pixels. None if the image has no WCS."""
    if (wcs := image.wcs()) is None or image.header is None:
        return None
    units = [str(unit) for unit in wcs.wcs.cunit]
    stated = [str(image.wcs_header.get(f"CUNIT{axis + 1}", "")) for axis in image.axes]
    for axis, value in enumerate(wcs.wcs.crval):
        if units[axis] == "m" and not stated[axis] and value > _LONGEST_WAVE:
            units[axis] = ""  # the standard's default, which the writer did not mean
    to_si = [ratio(own, unit) or 1.0 for own, unit in zip(stated, units, strict=True)]
    own = [
        str(parse_unit(a)) if x != 1 else b for a, b, x in zip(stated, units, to_si, strict=True)
    ]
    names = [str(kind).split("-")[0] or _unnamed(i) for i, kind in enumerate(wcs.wcs.ctype)]
    system = system_of_wcs(wcs) if wcs.has_celestial else ""
    for axis in (wcs.wcs.lng, wcs.wcs.lat) if wcs.has_celestial else ():
        to_si[axis] = 1.0  # angles are kept in degrees
        own[axis] = "deg" if system else own[axis]  # but the Sun's are given in arcseconds
    kept = [unit if x == 1 else mine for unit, mine, x in zip(units, own, to_si, strict=True)]
    epochs = [time_epoch(image.header) if name in ("TIME", "UTC") else None for name in names]
    return Frame(
        names,
        kept,
        [False] * wcs.naxis,
        ImageAxes(image.wcs_text, image.axes, [1.0] * wcs.naxis, to_si, image.tables),
        east=wcs.wcs.lng if wcs.naxis == 2 and wcs.has_celestial else None,
        system=system,
        epochs=epochs if any(epoch is not None for epoch in epochs) else [],
        stated_units=own if own != kept else [],
    )


def _unnamed(axis: int) -> str:
    return "xyz"[axis] if axis < 3 else f"axis{axis + 1}"


def image_grid(image: Image, frame: Frame | None, periodic: bool) -> tuple[Grid, Frame]:
    """With the pixels of the image's middle, and the frame with its way onto them."""
    shape = np.array(image.values.shape)
    unit, factors = common_unit(frame.units) if frame else (None, [])
    size, stretch = np.ones(shape.size), None
    if frame and unit is not None:
        assert isinstance(frame.projection, ImageAxes)
        nominal = proj_plane_pixel_scales(image.wcs()) / frame.projection.to_si * factors
        size, stretch = _measured(frame, shape, nominal, factors)
        frame = replace(frame, projection=replace(frame.projection, spacing=size.tolist()))
    # Lengths count from the centre of the first pixel, so that they are indices times `size`.
    unit = "pixel" if unit is None else unit
    grid = Grid(shape.tolist(), size * shape, -size / 2, periodic, unit, stretch)
    return grid, frame or Frame.of_space(grid)


def _measured(frame: Frame, shape: Array, nominal: Array, factors: Any) -> tuple[Array, Any]:
    """A skew is the same as a stretch along a diagonal, of pixels that keep their area."""
    metric = metrics(frame, (shape[None] - 1) / 2, np.ones(shape.size), factors)[0]
    size = np.sqrt(metric.diagonal())
    if not (size > 0).all():  # the middle is off the sky
        return nominal, None
    size = np.where(np.abs(size / nominal - 1) < _NOMINAL, nominal, size)
    cosine = metric[0, 1] / size.prod() if shape.size == 2 else 0.0
    if not _SQUARE < abs(cosine) < 1 - _SQUARE:
        return size, None
    longer = math.sqrt((1 + abs(cosine)) / (1 - abs(cosine)))
    return size * (1 - cosine**2) ** 0.25, (longer, 135 if cosine > 0 else 45)


def metrics(frame: Frame, xy: Array, steps: Array, factors: Any = 1.0) -> Array:
    """At each place on the grid, the dot products of these steps along its axes, in the world."""

    def embedded(places: Array) -> Array:
        own = frame.from_space(places)
        return own * factors if frame.east is None else np.degrees(unit_vectors(own, frame.east))

    sides = np.array([embedded(xy + step) - embedded(xy - step) for step in np.diag(steps) / 4]) * 2
    return np.asarray(np.einsum("ipk,jpk->pij", sides, sides))


def unit_vectors(own: Array, east: int) -> Array:
    lon, lat = np.radians(own[:, east]), np.radians(own[:, 1 - east])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def lattice(grid: Grid, count: int) -> Array:
    """Indices of up to `count` pixels along each axis, from edge to edge."""
    along = [np.unique(np.linspace(0, n - 1, count).round().astype(int)) for n in grid.shape]
    return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, grid.ndim)


def on_the_sky(frame: Frame, grid: Grid) -> Array | bool:
    """Which pixels have coordinates at all: the corners of an all-sky projection have none."""

    def placed(own: Array) -> Array:
        latitude = 0 if frame.east is None else own[:, 1 - frame.east]
        return np.asarray(np.isfinite(own).all(axis=1) & (np.abs(latitude) <= 90 + 1e-9))

    if placed(frame.from_space(lattice(grid, 33) * grid.spacing)).all():
        return True
    return placed(frame.pixel_centres(grid)).reshape(grid.shape)
