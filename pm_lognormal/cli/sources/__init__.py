"""From files and flags to a problem: `read_source(path, reading).problem(model)`."""

from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ...io.fits import open_hdu
from ...io.formats import format_of, read_table
from ...io.sky import is_sky
from ...responses.beam import Beam
from ..options import Reading
from .columns import dialect_of
from .lengths import to_length
from .maps import image_source, sky_source
from .points import point_source
from .source import Source
from .visibilities import holds_visibilities, visibility_source

_SKY_FLAGS = ("ordering", "mask_ordering", "noise_ordering")
_TABLE_FLAGS = ("coords", "pixels", "lonlat", "nside", "sheet", "field_of_view", "phase_unit")
# A flag that could have no effect shows that the file is not what its owner thinks.
_FOREIGN_FLAGS = {
    "a HEALPix map": (*_TABLE_FLAGS, "periodic"),
    "an image": (*_TABLE_FLAGS, *_SKY_FLAGS, "value"),
    "a table": (*_SKY_FLAGS, "periodic"),
}


def read_source(path: Path, reading: Reading) -> Source:
    kind = _kind_of(path, reading)
    for flag in _FOREIGN_FLAGS[kind]:
        if getattr(reading, flag):
            raise InputError(f"--{flag.replace('_', '-')} does not apply: {path.name} is {kind}.")
    if kind == "a table":
        table = read_table(path, dialect_of(reading))
        read = visibility_source if holds_visibilities(table, reading) else point_source
        source = read(table, reading)
    else:
        source = (image_source if kind == "an image" else sky_source)(path, reading)
    return _blurred(source, reading.beam) if reading.beam else source


def _kind_of(path: Path, reading: Reading) -> str:
    kind = format_of(path)
    if kind == "npy":
        return "a HEALPix map" if reading.ordering else "an image"
    if kind == "fits":
        with open_hdu(path, reading.hdu) as hdu:
            if is_sky(hdu) or reading.ordering:
                return "a HEALPix map"
            if hdu.is_image:
                return "an image"
    return "a table"


def _blurred(source: Source, fwhm: str) -> Source:
    unit = getattr(source.space, "unit", "deg")
    width = to_length(fwhm, unit, "--beam")
    response = Beam(width) if source.response is None else source.response @ Beam(width)
    summary = [*source.summary, ("Beam", f"Gaussian, FWHM {width:.4g} {unit}".rstrip())]
    return replace(source, response=response, summary=summary)
