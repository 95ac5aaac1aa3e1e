"""Data that come as pixels: images, arrays and HEALPix maps."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

from ...arrays import Array, as_array
from ...errors import InputError
from ...provenance import Provenance
from ...spaces.frames import Frame, ImageAxes
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from .. import warn
from ..fits import hdu_names
from ..image import Image, array_image, pixel_size, read_image
from ..keywords import Reading
from ..missing import blank_markers
from ..sky import Sky, array_sky, read_sky
from .conditions import Fetch, pixel_conditions
from .noise import noise_level, point_out_errors
from .source import Conditions, Source
from .usable import Noise, check_noise, usable


def image_source(image: Image, name: str, reading: Reading, path: Path | None = None) -> Source:
    shape, wcs = image.values.shape, image.wcs()
    size, unit = pixel_size(wcs, len(shape))

    def companion(role: str, given: Any) -> tuple[Array, str]:
        other = other_image(given, path, role, image.unit if role == "noise" else "")
        _check_alignment(role, other, wcs)
        return other.oriented_like(image), other.unit

    if reading.noise is None and not reading.is_of_counts and path and image.header is not None:
        own = str(image.header.get("EXTNAME", "")).upper()
        point_out_errors(name, [hdu for hdu in hdu_names(path) if hdu != own], own)
    data, noise, given, used = observed(image.values, name, image.unit, reading, companion)
    # Lengths count from the centre of the first pixel, so that they are indices times `size`.
    space = Grid(shape, size * shape, -size / 2, periodic=reading.periodic, unit=unit)
    fits = {}
    if image.header is not None:
        fits = {"kind": "image", "header": image.header_text, "shape": image.stored_shape}
    provenance = Provenance(
        _image_frame(image, wcs, space),
        axis_labels=[] if wcs is None else [f"{dim} from the first pixel" for dim in space.dims],
        fits=fits,
        keywords=reading.for_places(),
        summary=[("Read", f"{name}: {used}"), ("Grid", describe_grid(space))],
    )
    return Source(space, data, noise, provenance, unit=image.unit, image=image, conditions=given)


def ccd_source(ccd: CCDData, reading: Reading) -> Source:
    """As the FITS image that it would be saved as, with its own mask and uncertainty."""
    header = ccd.to_hdu(hdu_mask=None, hdu_uncertainty=None, hdu_psf=None)[0].header
    image = array_image(np.ma.masked_array(ccd.data, ccd.mask).T, "the CCDData")
    if reading.noise is None and not reading.is_of_counts and ccd.uncertainty is not None:
        sd = ccd.uncertainty.represent_as(StdDevUncertainty).quantity
        reading = replace(reading, noise=sd.to_value(ccd.unit))
    return image_source(replace(image, header=header), "the CCDData", reading)


def other_image(given: Any, data: Path | None, role: str, unit: str = "") -> Image:
    """An image that goes with the data: an array, a file, or an extension of the data's file."""
    if isinstance(given, str):
        return read_image(*_locate(given, data, role))
    return array_image(given, f"{role}=", unit)


def describe_grid(grid: Grid) -> str:
    sizes = " x ".join(f"{size:.4g}" for size in grid.spacing)
    scale = "" if grid.unit == "pixel" else f" of {sizes} {grid.unit}".rstrip()
    return f"{_size(grid.shape)} pixels{scale}, {'periodic' if grid.periodic else 'not periodic'}"


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _check_alignment(role: str, other: Image, wcs: WCS | None) -> None:
    theirs = other.wcs()
    if wcs is not None and theirs is not None and wcs.naxis == theirs.naxis:
        corners = np.array([np.zeros(wcs.naxis), np.array(other.values.shape) - 1])
        shift = wcs.wcs_world2pix(theirs.wcs_pix2world(corners, 0), 0) - corners
        if not np.all(np.abs(shift) < 0.5):
            warn(f"{role}= has another WCS than the data, and was applied pixel by pixel.")


def _image_frame(image: Image, wcs: WCS | None, grid: Grid) -> Frame:
    if wcs is None:
        return Frame.of_space(grid)
    return Frame(
        [str(kind).split("-")[0] or "xyz"[i] for i, kind in enumerate(wcs.wcs.ctype)],
        [str(unit) for unit in wcs.wcs.cunit],
        [False] * grid.ndim,
        ImageAxes(image.header_text, image.axes, pixel_size(wcs, grid.ndim)[0].tolist()),
        east=wcs.wcs.lng if wcs.naxis == 2 and wcs.has_celestial else None,
    )


def sky_source(data: Any, reading: Reading) -> Source:
    """From a path, a `Sky`, or an array in the ordering that `reading` gives."""
    if isinstance(data, Path):
        path, name = data, data.name
        sky = read_sky(path, reading.value, reading.hdu, reading.ordering, nside=reading.nside)
    else:
        path, name = None, "the array"
        sky = data if isinstance(data, Sky) else array_sky(data, name, reading.ordering)

    def companion(role: str, given: Any) -> tuple[Array, str]:
        keyword = f"{role}_ordering" if role in ("noise", "mask") else "ordering"
        ordering, hdu = getattr(reading, keyword), None
        if not isinstance(given, str):
            given = as_array(given, role, unit=sky.unit if role == "noise" else "")
            other = array_sky(given, f"{role}=", ordering or sky.ordering, f"{keyword}=")
        else:
            file, part = _locate(given, path, role)
            if file == path:
                ordering, hdu = sky.ordering, reading.hdu
            other = read_sky(file, part, hdu, ordering, f"{keyword}=", sky.nside)
        if other.nside != sky.nside:
            raise InputError(f"{role}= has nside {other.nside}, but the data nside {sky.nside}.")
        if len({_system(sky.frame), _system(other.frame)} - {""}) > 1:
            raise InputError(
                f"{role}= has COORDSYS {other.frame}, but the data {sky.frame}: rotate one."
            )
        return other.values, other.unit

    if reading.noise is None and not reading.is_of_counts:
        point_out_errors(name, sky.other_columns, sky.column)
    values, noise, given, used = observed(sky.values, name, sky.unit, reading, companion)
    column = f", column {sky.column!r}" if sky.column else ""
    if sky.other_columns and not reading.value:
        column += f" (the first of {len(sky.other_columns) + 1}; value= picks another)"
    space = Sphere(sky.nside, remainder=True)
    model = f"nside {sky.nside}, {sky.ordering.upper()}; harmonics to l = {space.lmax}"
    provenance = Provenance(
        Frame.plain(("lon", "lat"), "deg", east=0),
        sky.column,
        fits={"kind": "sky", "ordering": sky.ordering, "frame": sky.frame},
        keywords=reading.for_places(),
        summary=[("Read", f"{name}{column}: {used}"), ("Sphere", model)],
    )
    return Source(space, values, noise, provenance, unit=sky.unit, conditions=given)


def _system(card: str) -> str:
    """G, C or E, from the many spellings of COORDSYS."""
    card = card.strip().upper()
    return "C" if card.startswith(("Q", "EQ", "ICRS")) else "" if card == "UNKNOWN" else card[:1]


def observed(
    values: Array, name: str, unit: str, reading: Reading, companion: Fetch
) -> tuple[Array, Noise, Conditions, str]:
    """The data with NaN where they are not to be used, what goes with them, and an account."""

    def pixels(role: str, given: Any) -> tuple[Array, str]:
        other, unit = companion(role, given)
        if other.shape != values.shape:
            raise InputError(
                f"{role}= has {_size(other.shape)} pixels, the data {_size(values.shape)}."
            )
        return other, unit

    markers = reading.missing or ()
    mask = None if reading.mask is None else pixels("mask", reading.mask)[0]
    noise: Noise = noise_level(reading.noise, unit)
    hidden = np.zeros(values.shape, bool) if mask is None else np.nan_to_num(mask) == 0
    if reading.noise is not None and noise is None:
        noise = np.where(hidden, np.nan, pixels("noise", reading.noise)[0])
        noise = blank_markers(noise, markers, "noise=")
    values = blank_markers(np.where(hidden, np.nan, values), markers, name)
    given = pixel_conditions(reading, pixels, values)
    keep, used = usable(values, noise, mask, "pixels", more=given.needs)
    where = f" in {reading.noise}" if isinstance(reading.noise, str) else ""
    check_noise(noise, keep, lambda _: f"of a pixel{where}")
    return np.where(keep, values, np.nan), noise, given, used


def _locate(text: str, data: Path | None, role: str) -> tuple[Path, str | None]:
    """FILE, FILE[PART], or a PART of the data's own file, where a part is a column or an HDU."""
    if Path(text).is_file():
        return Path(text), None
    if match := re.fullmatch(r"(.+)\[(.+)\]", text):
        return Path(match[1]), match[2]
    if Path(text).suffix or "/" in text or data is None or data.suffix == ".npy":
        raise InputError(f"The {role}= file {text} does not exist.")
    return data, text
