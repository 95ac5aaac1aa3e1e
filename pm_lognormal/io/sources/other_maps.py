"""The images and skies that go with the data's, brought to its pixels by their own coordinates."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.nddata import CCDData

from ...arrays import Array
from ...errors import InputError
from ...spaces.frames import Frame
from .. import warn
from ..celestial import are_alike, in_words, system_of_card, turned
from ..companion import Companion, from_array
from ..fits import sibling_key
from ..geometry import image_frame
from ..image import Image, array_image, ccd_image, read_image
from ..image_slices import cut_like
from ..keywords import Reading
from ..sky import Sky, array_sky, read_sky
from .layers import image_pixels, interpolated
from .uncertainty import POWERS

_EXACT = 0.02  # of a pixel
_OF_PIXELS = (*POWERS, "background", "censored")  # these mean nothing on other pixels


def other_image(given: Any, data: Image | None, keyword: str) -> Image:
    """An array, a file, or an extension of the data's file."""
    if isinstance(given, CCDData):
        return ccd_image(given)
    if not isinstance(given, str):
        found = from_array(given, keyword)
        image = array_image(found.values, f"{keyword}=")
        return replace(image, array_unit=found.unit, name=found.name, array_role=found.role)
    own = data.path if data else None
    path, part = _locate(given, own, keyword)
    if data and data.header is not None and part and path == own:
        part = sibling_key(path, part, data.header.get("EXTVER", 1))
    return read_image(path, part)


def image_companion(image: Image | None, reading: Reading, keyword: str, given: Any) -> Companion:
    other = cut_like(other_image(given, image, keyword), image)
    found = Companion(other.oriented_like(image), other.unit, other.name, other.role)
    same_shape = image is not None and found.values.shape == image.values.shape
    if (
        image is None
        or reading.takes_as_is(keyword)
        or (same_shape and other.path == image.path is not None)
    ):
        return found
    ours, theirs = image_frame(image), image_frame(other)
    if not (ours and theirs and _are_comparable(ours, theirs)):
        return found
    corners = np.indices([5] * len(ours.names)).reshape(len(ours.names), -1).T / 4
    corners *= np.array(image.values.shape) - 1
    shift = np.abs(image_pixels(ours.from_space(corners), ours, other) - corners)
    if same_shape and not np.any(shift >= 0.5) and np.isfinite(shift).any():
        return found
    pixels = np.indices(image.values.shape).reshape(image.values.ndim, -1).T
    values = _at_pixels(other.values, image_pixels(ours.from_space(pixels), ours, other), keyword)
    if same_shape:
        warn(
            f"{keyword}= has another WCS than the data, and was placed by it: "
            f"as_is={keyword!r} applies it pixel by pixel."
        )
    note = f"{keyword}= is placed by its own WCS"
    return replace(found, values=values.reshape(image.values.shape), note=note)


def _are_comparable(ours: Frame, theirs: Frame) -> bool:
    """A header may hold the cards of a WCS that says nothing."""
    if ours.east is not None or theirs.east is not None:
        return ours.east is not None and theirs.east is not None
    return list(ours.names) == list(theirs.names)


def _at_pixels(values: Array, places: Array, keyword: str) -> Array:
    nearest = np.nan_to_num(places, nan=-1).round()
    inside = ((nearest >= 0) & (nearest < values.shape)).all(axis=1)
    exact = np.all(np.abs(places - nearest)[inside] < _EXACT)
    if not inside.any() or (keyword in _OF_PIXELS and not exact):
        fault = "has other pixels than the data" if inside.any() else "does not cover the data"
        raise InputError(
            f"By its WCS, {keyword}= {fault}: resample it, or pass as_is={keyword!r} "
            "to apply it pixel by pixel."
        )
    if not exact and keyword not in ("mask", "flags"):
        return interpolated([np.arange(n) for n in values.shape], values, places)
    found = np.full(len(places), np.nan)
    found[inside] = values[tuple(nearest[inside].astype(int).T)]
    return found


def sky_companion(
    sky: Sky, path: Path | None, reading: Reading, keyword: str, given: Any
) -> Companion:
    owner = "noise" if keyword in POWERS else "mask" if keyword in ("mask", "flags") else ""
    flag = f"{owner}_ordering".lstrip("_")
    ordering, hdu = getattr(reading, flag), None
    if not isinstance(given, str):
        found = from_array(given, keyword)
        other = array_sky(found.values, f"{keyword}=", ordering or sky.ordering, f"{flag}=")
    else:
        file, part = _locate(given, path, keyword)
        if file == path:
            ordering, hdu = sky.ordering, reading.hdu
        other = read_sky(file, part, hdu, ordering, f"{flag}=", sky.nside)
        found = Companion(other.values, other.unit, other.column)
    if other.nside != sky.nside:
        raise InputError(f"{keyword}= has nside {other.nside}, but the data nside {sky.nside}.")
    ours, theirs = system_of_card(sky.frame), system_of_card(other.frame)
    if are_alike(ours, theirs) or reading.takes_as_is(keyword):
        return replace(found, values=other.values)
    centres = np.column_stack(hp.pix2ang(sky.nside, np.arange(sky.values.size), lonlat=True))
    pixels = hp.ang2pix(sky.nside, *turned(centres, ours, theirs).T, lonlat=True)
    note = f"{keyword}= is turned from {in_words(theirs)} to {in_words(ours)} coordinates"
    return replace(found, values=other.values[pixels], note=note)


def _locate(text: str, data: Path | None, keyword: str) -> tuple[Path, str | None]:
    """FILE, FILE[PART], or a PART of the data's own file, where a part is a column or an HDU."""
    if Path(text).is_file():
        return Path(text), None
    if match := re.fullmatch(r"(.+)\[(.+)\]", text):
        return Path(match[1]), match[2]
    if Path(text).suffix or "/" in text or data is None or data.suffix == ".npy":
        raise InputError(f"The {keyword}= file {text} does not exist.")
    return data, text
