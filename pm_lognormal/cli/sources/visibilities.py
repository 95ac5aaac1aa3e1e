"""Tables of an interferometer's visibilities."""

import math

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ...arrays import Array
from ...errors import InputError
from ...io.table import Column, Table, listing
from ...io.values import numbers
from ...responses.visibilities import Visibilities
from ...spaces.grid import Grid
from ..options import Reading
from .columns import named
from .gridding import describe_space, parse_pixels
from .lengths import to_quantity
from .source import Frame, Source
from .usable import Noise, usable_rows

_UV = ("uu?", "vv?")
_POLAR = (r"(i|vis_?)?amp(litude)?", r"(i|vis_?)?pha(se)?")
_CARTESIAN = (r"(i|vis_?)?re(al)?", r"(i|vis_?)?im(ag(inary)?)?")
_WAVELENGTHS = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_PIXELS_PER_FRINGE = 4


def holds_visibilities(table: Table, reading: Reading) -> bool:
    if reading.field_of_view or reading.phase_unit:
        return True
    parts = named(table.columns, _POLAR) or named(table.columns, _CARTESIAN)
    return bool(parts and named(table.columns, _UV) and not reading.coords)


def visibility_source(table: Table, reading: Reading) -> Source:
    width = to_quantity(reading.field_of_view or "1", "--field-of-view")
    if not width.unit.is_equivalent(u.rad):
        raise InputError(
            f"{table.path.name} holds visibilities: give the width of the image as an angle, "
            "such as --field-of-view 160uas."
        )
    baselines = _pair(table, reading.coords, [_UV], "--coords U,V")
    parts = _pair(table, reading.value, [_CARTESIAN, _POLAR], "--value REAL,IMAGINARY")
    # A baseline in wavelengths is a spatial frequency in cycles per radian.
    uv = np.column_stack([_wavelengths(table, c) for c in baselines]) * width.unit.to(u.rad)
    data = _complex(table, parts, reading)
    keep, noise, used = usable_rows(table, reading, parts[0].name, data, uv, "visibilities")
    data, uv = data[keep], uv[keep]

    fringes = width.value * np.abs(uv).max()
    pixels = reading.pixels or str(max(16, 8 * math.ceil(_PIXELS_PER_FRINGE * fringes / 8)))
    if not reading.pixels and int(pixels) > 2048:
        raise InputError(
            f"The longest baseline has {fringes:,.0f} fringes across --field-of-view {width}: "
            "narrow the field, or set --pixels."
        )
    shape, unit = tuple(parse_pixels(pixels, np.ones(2)).tolist()), str(width.unit)
    space = Grid(shape, width.value, -width.value / 2, periodic=False, unit=unit)
    columns = f"{parts[0].name!r} and {parts[1].name!r}"
    return Source(
        space,
        data,
        noise,
        Frame(("x", "y"), (False, False)),
        [("Read", f"{table.path.name}, {columns}: {used}"), ("Map", describe_space(space))],
        response=Visibilities(uv),
        unit=f"{parts[0].unit} / {unit}2" if parts[0].unit else "",
        name="brightness",
        not_positive=_against_positive(data, noise, uv * width.value),
    )


def _against_positive(data: Array, noise: Noise, fringes: Array) -> str:
    """Why no positive image can give these visibilities, if that is plain.

    Where a baseline's phase stays within a quarter turn over the field, its real part is positive.
    """
    short = np.abs(fringes).sum(axis=1) <= 0.5
    level = np.median(np.abs(data)) if noise is None else noise  # the noise is seldom larger
    negative = np.count_nonzero(short & (data.real < -5 * level))
    if 10 * negative <= short.sum():
        return ""
    return (
        f"{negative:,} of the {short.sum():,} baselines too short to resolve the field have a "
        "negative real part, which no positive image gives: calibrate the phases, "
        "or widen --field-of-view if the source lies outside it."
    )


def _pair(
    table: Table, keys: str | None, customary: list[tuple[str, str]], flag: str
) -> list[Column]:
    found = [table.select(keys)] if keys else [named(table.columns, p) for p in customary]
    for columns in found:
        if len(columns) == 2:
            return columns
    raise InputError(
        f"Name two columns of {table.path.name} with {flag}; {listing(table.columns)}."
    )


def _wavelengths(table: Table, column: Column) -> Array:
    prefix = column.unit
    for word in ("lambda", "λ", "wavelengths"):
        prefix = prefix.removesuffix(word).strip()
    if prefix not in _WAVELENGTHS:
        raise InputError(f"{column.name!r} is in {column.unit}, but must be in wavelengths.")
    return numbers(table, column, coordinate=True) * _WAVELENGTHS[prefix]


def _complex(table: Table, parts: list[Column], reading: Reading) -> NDArray[np.complex128]:
    polar = named(parts, _POLAR)
    first, second = polar or named(parts, _CARTESIAN) or parts
    a, b = numbers(table, first), numbers(table, second)
    if not (polar or reading.phase_unit):
        return a + 1j * b
    stated = {"d": "deg", "°": "deg", "r": "rad"}.get(second.unit[:1].lower())
    unit = reading.phase_unit or stated or ("deg" if np.any(np.abs(b) > 7) else None)
    if unit is None:
        raise InputError(f"{second.name!r} has no unit: pass --phase-unit deg or --phase-unit rad.")
    return a * np.exp(1j * (np.radians(b) if unit == "deg" else b))
