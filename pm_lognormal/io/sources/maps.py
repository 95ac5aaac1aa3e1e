"""Data that come as pixels: images, arrays and HEALPix maps."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...provenance import Provenance
from ...spaces.frames import Frame
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from .. import warn
from ..celestial import system_of_card
from ..companion import Companion, Fetch, one_number
from ..geometry import image_frame, image_grid, on_the_sky
from ..image import Image, check_axes
from ..keywords import Reading
from ..missing import blank_markers
from ..sky import Sky, array_sky, read_sky
from .conditions import pixel_conditions
from .extensions import heed_extensions
from .masks import screens
from .other_maps import image_companion, sky_companion
from .source import Conditions, Source
from .uncertainty import Noise, point_out_errors, standard_deviation
from .usable import check_noise, usable

_PIXEL_WINDOW = (
    "of the pixels' values, so it includes their window: if they are means over their areas, "
    "it is 0.7 of the sky's at l = 2 nside"
)


def image_source(image: Image, name: str, reading: Reading) -> Source:
    check_axes(image, name)
    world = image_frame(image)
    grid, frame = image_grid(image, world, reading.periodic)
    if world and grid.unit == "pixel":
        warn("The image's axes have different units, so lengths are in pixels, alike on all axes.")
    needs = {"off the sky": on_the_sky(frame, grid)} if world else {}
    _point_out_oblique(image, needs)
    needs |= heed_extensions(image, reading)
    fetch = partial(image_companion, image, reading)
    data, noise, given, used = observed(
        Companion(image.values, image.unit), name, reading, fetch, needs
    )
    summary, fits = [("Read", f"{name}: {used}"), ("Grid", describe_grid(grid))], {}
    if isinstance(grid.stretch, tuple):
        angle = math.degrees(2 * math.atan(1 / np.ravel(grid.stretch)[0]))
        summary.append(("Skew", f"the axes meet at {angle:.3g} degrees; k is measured on the sky"))
    if image.header is not None:
        fits = {"kind": "image", "header": image.header_text, "shape": image.stored_shape}
        fits["tables"] = image.tables
    provenance = Provenance(
        frame,
        axis_labels=[f"{dim} from the first pixel" for dim in grid.dims] if world else [],
        fits=fits,
        keywords=reading.for_places(),
        summary=summary,
    )
    return Source(grid, data, noise, provenance, unit=image.unit, image=image, conditions=given)


def _point_out_oblique(image: Image, needs: Mapping[str, Any]) -> None:
    """Some writers count a plate carree's latitude from its edge, as if it were a plain grid."""
    if (wcs := image.wcs()) and wcs.has_celestial and not np.all(needs["off the sky"]):
        axis = wcs.wcs.lat
        if wcs.wcs.ctype[axis].endswith("-CAR") and wcs.wcs.crval[axis]:
            card = image.axes[axis] + 1
            warn(
                f"CRVAL{card} is not 0, which tilts a CAR projection, and some pixels fall off "
                f"the sky: if rows are of one latitude, move CRVAL{card} and CRPIX{card} to the "
                "equator."
            )


def describe_grid(grid: Grid) -> str:
    sizes = " x ".join(f"{size:.4g}" for size in grid.spacing)
    scale = "" if grid.unit == "pixel" else f" of {sizes} {grid.unit}".rstrip()
    return f"{_size(grid.shape)} pixels{scale}, {'periodic' if grid.periodic else 'not periodic'}"


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def sky_source(data: Any, reading: Reading) -> Source:
    """From a path, a `Sky`, or an array in the ordering that `reading` gives."""
    if isinstance(data, Path):
        path, name = data, data.name
        sky = read_sky(path, reading.value, reading.hdu, reading.ordering, nside=reading.nside)
    else:
        path, name = None, "the array"
        sky = data if isinstance(data, Sky) else array_sky(data, name, reading.ordering)

    if reading.uncertainty is None and not reading.is_of_counts:
        point_out_errors(name, sky.other_columns, sky.column)
    fetch = partial(sky_companion, sky, path, reading)
    found = Companion(sky.values, sky.unit, sky.column)
    values, noise, given, used = observed(found, name, reading, fetch)
    column = f", column {sky.column!r}" if sky.column else ""
    if sky.other_columns and not reading.value:
        column += f" (the first of {len(sky.other_columns) + 1}; value= picks another)"
    space = Sphere(sky.nside, remainder=True)
    model = f"nside {sky.nside}, {sky.ordering.upper()}; harmonics to l = {space.lmax}"
    provenance = Provenance(
        Frame.plain(("lon", "lat"), "deg", east=0, system=system_of_card(sky.frame)),
        sky.column,
        fits={"kind": "sky", "ordering": sky.ordering, "frame": sky.frame},
        keywords=reading.for_places(),
        summary=[
            ("Read", f"{name}{column}: {used}"),
            ("Sphere", model),
            ("Spectrum", _PIXEL_WINDOW),
        ],
    )
    return Source(space, values, noise, provenance, unit=sky.unit, conditions=given)


def observed(
    data: Companion,
    name: str,
    reading: Reading,
    fetch: Fetch,
    needs: Mapping[str, Any] | None = None,
) -> tuple[Array, Noise, Conditions, str]:
    """The data with NaN where they are not to be used, what goes with them, and an account."""
    notes, markers, keyword = [], reading.missing or (), reading.noise_keyword

    def pixels(keyword: str, given: Any) -> Companion:
        other = fetch(keyword, given)
        if other.values.shape != data.values.shape:
            raise InputError(
                f"{keyword}= has {_size(other.values.shape)} pixels, "
                f"the data {_size(data.values.shape)}."
            )
        notes.append(other.note)
        return other

    needs = {**(needs or {}), **screens(reading, pixels, data.values)}
    shown = reduce(np.logical_and, needs.values(), np.True_)
    values = blank_markers(np.where(shown, data.values, np.nan), markers, name)
    noise: Noise = None
    if (stated := reading.uncertainty) is not None:
        if (found := one_number(stated, keyword)) is None:
            found = pixels(keyword, stated)
            levels = blank_markers(np.where(shown, found.values, np.nan), markers, f"{keyword}=")
            found = replace(found, values=levels)
        noise, note = standard_deviation(found, reading, replace(data, values=values))
        notes.append(note)
    given = pixel_conditions(reading, pixels, values)
    keep, used = usable(values, noise, "pixels", needs | given.needs)
    check_noise(noise, keep, lambda _: "of a pixel" + f" in {stated}" * isinstance(stated, str))
    if isinstance(noise, np.ndarray):
        noise = np.where(np.isinf(noise), np.nan, noise)
    return np.where(keep, values, np.nan), noise, given, "; ".join(filter(None, [used, *notes]))
