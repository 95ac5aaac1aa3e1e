"""Data that come as pixels: images, arrays and HEALPix maps."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.wcs import WCS

from ...arrays import Array
from ...errors import InputError
from ...io import warn
from ...io.fits import hdu_names
from ...io.image import Image, pixel_size, read_image, write_image
from ...io.missing import blank_markers
from ...io.sky import read_sky, write_sky
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from ..options import Reading
from .noise import noise_level, point_out_errors
from .source import Frame, Source
from .usable import Noise, check_noise, usable

# Reads the noise or the mask, given its role, its file, and the column or HDU in that file.
Companion = Callable[[str, Path, str | None], Array]


def image_source(path: Path, reading: Reading) -> Source:
    image = read_image(path, reading.hdu)
    shape, wcs = image.values.shape, image.wcs()
    size, unit = pixel_size(wcs, len(shape))

    def companion(role: str, file: Path, part: str | None) -> Array:
        other = read_image(file, part)
        # NumPy's axes run the other way from those of FITS.
        values = (
            other.values.T if (other.header is None) != (image.header is None) else other.values
        )
        if values.shape != shape:
            raise InputError(f"--{role} has {_size(values.shape)} pixels, the data {_size(shape)}.")
        _check_alignment(role, other, wcs)
        return values

    if reading.noise is None and image.header is not None:
        own = str(image.header.get("EXTNAME", "")).upper()
        point_out_errors(path, [name for name in hdu_names(path) if name != own], own)
    data, noise, used = _observed(image.values, path, reading, companion)
    # Lengths count from the centre of the first pixel, so that they are indices times `size`.
    space = Grid(shape, size * shape, -size / 2, periodic=reading.periodic, unit=unit)
    scale = "" if unit == "pixel" else f" of {' x '.join(f'{s:.4g}' for s in size)} {unit}".rstrip()
    edges = "periodic" if reading.periodic else "not periodic"
    return Source(
        space,
        data,
        noise,
        _image_frame(wcs, size),
        [("Read", f"{path.name}: {used}"), ("Grid", f"{_size(shape)} pixels{scale}, {edges}")],
        unit=image.unit,
        axis_names=[] if wcs is None else [f"{dim} from the first pixel" for dim in space.dims],
        write_fits=None if image.header is None else lambda to, new: write_image(to, image, new),
    )


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _check_alignment(role: str, other: Image, wcs: WCS | None) -> None:
    theirs = other.wcs()
    if wcs is not None and theirs is not None:
        corners = np.array([np.zeros(wcs.naxis), np.array(other.values.shape) - 1])
        shift = wcs.wcs_world2pix(theirs.wcs_pix2world(corners, 0), 0) - corners
        if not np.all(np.abs(shift) < 0.5):
            warn(f"--{role} has another WCS than the data, and was applied pixel by pixel.")


def _image_frame(wcs: WCS | None, size: Array) -> Frame:
    no_dates = [False] * size.size
    if wcs is None:
        return Frame("xyz"[: size.size], no_dates)
    names = [str(kind).split("-")[0] or "xyz"[i] for i, kind in enumerate(wcs.wcs.ctype)]
    angular = wcs.naxis == 2 and wcs.wcs.lng == 0
    return Frame(names, no_dates, angular, lambda world: wcs.wcs_world2pix(world, 0) * size)


def sky_source(path: Path, reading: Reading) -> Source:
    sky = read_sky(path, reading.value, reading.hdu, reading.ordering)

    def companion(role: str, file: Path, part: str | None) -> Array:
        ordering, hdu = getattr(reading, f"{role}_ordering"), None
        if file == path:
            ordering, hdu = sky.ordering, reading.hdu
        other = read_sky(file, part, hdu, ordering, f"--{role}-ordering")
        if other.nside != sky.nside:
            raise InputError(f"--{role} has nside {other.nside}, but the data nside {sky.nside}.")
        if len({_system(sky.frame), _system(other.frame)} - {""}) > 1:
            raise InputError(
                f"--{role} has COORDSYS {other.frame}, but the data {sky.frame}: rotate one."
            )
        return other.values

    if reading.noise is None:
        point_out_errors(path, sky.other_columns, sky.column)
    data, noise, used = _observed(sky.values, path, reading, companion)
    column = f", column {sky.column!r}" if sky.column else ""
    if sky.other_columns and not reading.value:
        column += f" (the first of {len(sky.other_columns) + 1}; --value picks another)"
    space = Sphere(sky.nside, remainder=True)
    model = f"nside {sky.nside}, {sky.ordering.upper()}; harmonics to l = {space.lmax}"
    return Source(
        space,
        data,
        noise,
        Frame(("lon", "lat"), (False, False), angular=True),
        [("Read", f"{path.name}{column}: {used}"), ("Sphere", model)],
        unit=sky.unit,
        name=sky.column,
        write_fits=lambda to, layers: write_sky(to, sky, layers),
    )


def _system(card: str) -> str:
    """G, C or E, from the many spellings of COORDSYS."""
    card = card.strip().upper()
    return "C" if card.startswith(("Q", "EQ", "ICRS")) else "" if card == "UNKNOWN" else card[:1]


def _observed(
    values: Array, path: Path, reading: Reading, companion: Companion
) -> tuple[Array, Noise, str]:
    """The data with NaN where they are not to be used, their noise, and a phrase on what is."""
    markers = reading.missing or ()
    mask = companion("mask", *_locate(reading.mask, path, "mask")) if reading.mask else None
    noise: Noise = noise_level(reading.noise) if reading.noise else None
    hidden = np.zeros(values.shape, bool) if mask is None else np.nan_to_num(mask) == 0
    if reading.noise and noise is None:
        levels = companion("noise", *_locate(reading.noise, path, "noise"))
        noise = blank_markers(np.where(hidden, np.nan, levels), markers, "--noise")
    values = blank_markers(np.where(hidden, np.nan, values), markers, path.name)
    keep, used = usable(values, noise, mask, "pixels")
    check_noise(noise, keep, lambda _: f"of a pixel in {reading.noise}")
    return np.where(keep, values, np.nan), noise, used


def _locate(text: str, data: Path, role: str) -> tuple[Path, str | None]:
    """FILE, FILE[PART], or a PART of the data's own file, where a part is a column or an HDU."""
    if Path(text).is_file():
        return Path(text), None
    if match := re.fullmatch(r"(.+)\[(.+)\]", text):
        return Path(match[1]), match[2]
    if Path(text).suffix or "/" in text or data.suffix == ".npy":
        raise InputError(f"The --{role} file {text} does not exist.")
    return data, text
