"""What blurred the data, and what their noise is correlated over."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from ...errors import InputError
from ...likelihoods.smoothed_noise import SmoothedNoise
from ...responses.beam import Beam
from ...spaces.grid import Grid
from .. import warn
from ..keywords import Reading
from .lengths import to_degrees, to_length
from .psf import read_psf
from .source import Source

_BEAM_CARDS = ("BMAJ", "BMIN", "BPA", "PPBEAM", "BEAMAREA", "CASAMBM")
# AIPS states a restoring beam only in its history.
_CLEAN_BEAM = re.compile(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*(\S+)")
_PER_BEAM = re.compile(r"(.*?)\s*(/\s*beam|[ .*]beam(\^|\*\*)?-1)", re.IGNORECASE)
_SEVERAL = 2.0  # pixels across a beam; smoothing by less leaves neighbours nearly independent


@dataclass(frozen=True)
class _Blur:
    beam: Beam
    text: str
    pixels: float | None = None  # that it covers: its integral over its peak


def with_beams(source: Source, reading: Reading) -> Source:
    if reading.gives("beam") and reading.gives("psf"):
        raise InputError("Give beam= or psf=, not both.")
    if reading.gives("psf"):
        kernel, text = read_psf(reading.psf, source)
        source = _deconvolving(source, _Blur(Beam(kernel=kernel), text, 1 / kernel.max()))
    elif reading.gives("beam"):
        source = _deconvolving(source, _gaussian(reading.beam, source, "beam="))
    if reading.noise_beam is None:
        _point_out_beam(source)
    elif reading.noise_beam != "none":
        blur = _gaussian(reading.noise_beam, source, "noise_beam=")
        noise = SmoothedNoise(source.noise, blur.beam)
        source = source.noting("Noise beam", blur.text, noise=noise)
    return source


def _deconvolving(source: Source, blur: _Blur) -> Source:
    """The map is the field before the blur, so the beam leaves its header and its unit."""
    response = blur.beam if source.response is None else source.response @ blur.beam
    source = source.noting("Beam", blur.text, response=response)
    if "header" in (form := source.provenance.fits):
        header = fits.Header.fromstring(form["header"])
        kept = [
            card
            for card in header.cards
            if card.keyword not in _BEAM_CARDS and not _CLEAN_BEAM.search(str(card.value))
        ]
        header = fits.Header(kept)
        header.add_history("pm-lognormal: deconvolved, so this map has no beam")
        provenance = replace(source.provenance, fits={**form, "header": header.tostring()})
        source = replace(source, provenance=provenance)
    if not (per_beam := _PER_BEAM.fullmatch(source.unit)):
        return source
    # It is the header's beam that defines the unit, whichever one is taken out.
    pixels = (_stated(source) or blur).pixels
    if pixels is None:
        raise InputError(
            f"Data in {source.unit} can be deconvolved only as a map, with a beam of known area."
        )
    unit = f"{re.sub('JY$', 'Jy', per_beam[1])}/pixel"
    return source.noting(
        "Unit",
        f"{unit}: the data and their noise, in {source.unit}, "
        f"are divided by {pixels:.4g} pixels a beam",
        data=source.data / pixels,
        noise=None if source.noise is None else source.noise / pixels,
        unit=unit,
    )


def _gaussian(given: Any, source: Source, keyword: str) -> _Blur:
    if isinstance(given, Beam):
        return _Blur(given, "as given")
    if given.lower() == "header":
        if blur := _stated(source):
            return blur
        raise InputError(
            f"{keyword}'header' needs an image of two axes, with BMAJ and a celestial WCS: "
            "give the FWHM instead."
        )
    parts, unit = given.split(","), getattr(source.space, "unit", "deg")
    if len(parts) not in (1, 3):
        raise InputError(f"{keyword} takes a FWHM, MAJOR,MINOR,ANGLE or header, not {given!r}.")
    widths = [to_length(part, unit, keyword) for part in parts[:2]]
    if len(parts) == 3:
        return _ellipse(source, widths[0], widths[1], to_degrees(parts[2], keyword))
    if isinstance(getattr(source.space, "stretch", None), tuple):  # skewed pixels
        return _ellipse(source, widths[0], widths[0], 0)
    text = f"Gaussian, FWHM {widths[0]:.4g} {unit}".rstrip()
    return _Blur(Beam(widths[0]), text, _pixels_under(source, widths[0] ** 2))


def _ellipse(source: Source, major: float, minor: float, angle: float) -> _Blur:
    """An ellipse on the sky, as it falls on the pixels."""
    grid, frame = source.space, source.provenance.frame
    if not isinstance(grid, Grid) and major == minor:
        return _Blur(
            Beam(major), f"Gaussian, FWHM {major:.4g} deg", _pixels_under(source, major**2)
        )
    if not (isinstance(grid, Grid) and grid.ndim == 2):
        raise InputError("An elliptical beam needs a flat map of two axes.")
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    axes = frame.bearings(grid) @ [[cos * major, -sin * minor], [sin * major, cos * minor]]
    if not np.isfinite(axes).all():
        raise InputError("The middle of the image is off the sky, so the beam has no direction.")
    directions, widths, _ = np.linalg.svd(axes)
    beam = Beam(widths, angle=math.degrees(math.atan2(directions[1, 0], directions[0, 0])) % 180)
    start = "east of north" if frame.east is not None else f"from {' towards '.join(frame.names)}"
    size = f"{major:.4g} x {minor:.4g} {grid.unit}".rstrip()
    text = f"Gaussian, FWHM {size}, at {angle:.4g} degrees {start}"
    return _Blur(beam, text, _pixels_under(source, widths.prod()))


def _pixels_under(source: Source, major_times_minor: float) -> float | None:
    space = source.space
    if space.ndim != 2 or (source.image and source.is_at_points):  # which has two kinds of pixel
        return None
    pixel = space.volume / math.prod(space.domain_shape)
    if not isinstance(space, Grid):
        pixel *= math.degrees(1) ** 2
    return math.pi / (4 * math.log(2)) * major_times_minor / pixel


def _stated(source: Source) -> _Blur | None:
    """The beam in the header, whose widths are in degrees."""
    header = source.image.header if source.image else None
    if header is None or source.provenance.frame.east is None:
        return None
    cards = header.get("BMAJ"), header.get("BMIN", header.get("BMAJ")), header.get("BPA", 0)
    if cards[0] is None:
        cards = [cards, *_CLEAN_BEAM.findall(str(header.get("HISTORY", "")))][-1]
    try:
        major, minor, angle = map(float, cards)
        blur = _ellipse(source, major, minor, angle) if min(major, minor) > 0 else None
    except (TypeError, ValueError):
        return None
    return blur and replace(blur, text=f"{blur.text}, from the header")


def _point_out_beam(source: Source) -> None:
    blur = _stated(source)
    if blur and blur.pixels and (width := math.sqrt(blur.pixels / 1.133)) >= _SEVERAL:
        warn(
            f"The header states a beam {width:.2g} pixels wide, but the noise is taken as white: "
            "if the beam has smoothed it too, as in a restored radio image, it will pass for "
            "signal, so pass noise_beam='header' (or noise_beam='none' if it is white)."
        )
