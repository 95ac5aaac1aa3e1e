"""An interferometer's visibilities, from a table or from a UVFITS file."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ...arrays import Array
from ...errors import InputError
from ...provenance import Provenance
from ...responses.visibilities import Visibilities
from ...spaces.frames import Frame
from ...spaces.grid import Grid
from .. import warn
from ..companion import Companion, one_number
from ..keywords import Reading
from ..table import Column, Table, listing
from ..units import converted
from ..uvfits import read_uvfits
from ..values import numbers
from .aperture import PIXELS_PER_FRINGE, against_positive, choose_width
from .columns import named
from .gridding import describe_space, parse_pixels
from .lengths import to_quantity
from .source import Source
from .uncertainty import Noise, standard_deviation
from .usable import usable_rows

_UV = ("uu?", "vv?")
_POLAR = (r"(i|vis_?)?amp(litude)?", r"(i|vis_?)?pha(se)?")
_CARTESIAN = (r"(i|vis_?)?re(al)?", r"(i|vis_?)?im(ag(inary)?)?")
_EHT = ("iamp", "iphase")
_WAVELENGTHS = {"": 1.0, "K": 1e3, "M": 1e6, "G": 1e9}
_MOST_PIXELS = 2048  # along an axis, unless the user asks for more
_FLAT_PHASE = 0.3  # radians that the neglected w term may reach at the edge of the image


def holds_visibilities(table: Table, reading: Reading) -> bool:
    if reading.field_of_view or reading.phase_unit or reading.sign:
        return True
    parts = named(table.columns, _POLAR) or named(table.columns, _CARTESIAN)
    return bool(parts and named(table.columns, _UV) and not reading.coords)


def visibility_source(table: Table, reading: Reading) -> Source:
    baselines = _pair(table, reading.coords, [_UV], "coords='U,V'")
    parts = _pair(table, reading.value, [_CARTESIAN, _POLAR], "value='REAL,IMAGINARY'")
    uv = np.column_stack([_wavelengths(table, column) for column in baselines])
    parts = named(parts, _POLAR) or named(parts, _CARTESIAN) or parts
    data = _complex(table, parts, reading)
    keep, noise, used = usable_rows(table, reading, parts[0], data, uv, "visibilities")
    is_eht = bool(named(parts, _EHT))
    sign = reading.sign or (1 if is_eht else -1)
    read = f"{table.name}, {parts[0].name!r} and {parts[1].name!r}: {used}"
    source = _imaging(uv[keep], data[keep], noise, sign, parts[0].unit, read, reading, None)
    why = ", the radio convention, as the columns have EHT's names" * (is_eht and not reading.sign)
    other = "minus" if sign > 0 else "plus"
    formula = f"V = integral of I exp({2 * sign:+} pi i (ux + vy))"
    return source.noting("Sign", f"{formula}{why} (sign={other!r} turns the image by 180 degrees)")


def uvfits_source(path: Path, reading: Reading) -> Source:
    seen = read_uvfits(path)
    # AIPS writes UNCALIB unless told otherwise, even of calibrated data.
    unit = "Jy" if seen.unit.upper() in ("JY", "UNCALIB", "") else seen.unit
    noise: Noise = seen.sd
    if reading.uncertainty is not None:
        keyword = reading.noise_keyword
        if (level := one_number(reading.uncertainty, keyword)) is None:
            raise InputError(
                f"For a UVFITS file {keyword}= is one number, which replaces its weights."
            )
        noise = standard_deviation(level, reading, Companion(seen.values, unit)).sd
    read = f"{path.name}, {seen.account}"
    source = _imaging(seen.uvw[:, :2], seen.values, noise, 1, unit, read, reading, seen.cards)
    assert isinstance(source.space, Grid)
    radius = u.Quantity(source.space.extent[0] / 2, source.space.unit).to_value(u.rad)
    if (phase := np.pi * np.abs(seen.uvw[:, 2]).max() * radius**2) > _FLAT_PHASE:
        warn(
            f"The sky is taken as flat, but the w term reaches {phase:.2g} radians at the edge of "
            "the image, which smears sources there: narrow field_of_view=."
        )
    if seen.unit.upper() in ("UNCALIB", ""):
        return source.noting("Unit", f"taken as Jy, where the file says {seen.unit or 'nothing'}")
    return source


def _imaging(
    uv: Array,
    data: Array,
    noise: Noise,
    sign: int,
    unit: str,
    read: str,
    reading: Reading,
    cards: dict[str, Any] | None,
) -> Source:
    """From baselines in wavelengths. The image has x to the east and y to the north."""
    if not uv.any():
        raise InputError("Every baseline has a length of zero, so there is nothing to image.")
    shape = parse_pixels(reading.pixels, np.ones(2)) if reading.pixels else None
    if reading.field_of_view:
        width = to_quantity(reading.field_of_view, "field_of_view=")
    else:
        width = choose_width(uv, data, noise, None if shape is None else int(shape.min()))
    if not width.unit.is_equivalent(u.rad):
        raise InputError("Give the width of the image as an angle, such as field_of_view='160uas'.")
    # A baseline in wavelengths is a spatial frequency in cycles per radian.
    uv = uv * width.unit.to(u.rad)
    fringes = width.value * np.abs(uv).max()
    if shape is None:
        shape = np.full(2, max(16, 8 * math.ceil(PIXELS_PER_FRINGE * fringes / 8)))
    if shape.min() < 2 * fringes * (1 - 1e-9) or (shape[0] > _MOST_PIXELS and not reading.pixels):
        raise InputError(
            f"The longest baseline has {fringes:,.0f} fringes across the field of {width:g}: "
            f"narrow field_of_view=, or set pixels= to at least {math.ceil(2 * fringes):,}."
        )
    grid = Grid(shape.tolist(), width.value, -width.value / 2, periodic=False, unit=str(width.unit))
    provenance = Provenance(
        replace(Frame.of_space(grid), east=0),
        "brightness",
        axis_labels=["east", "north"],
        east_left=True,
        fits={"kind": "radio", "cards": cards},
        keywords=replace(reading, coords=None).for_places(),
        summary=[("Read", read), ("Map", describe_space(grid))],
    )
    fault = against_positive(data, noise, uv * width.value)
    source = Source(grid, data, noise, provenance, Visibilities(uv, sign), unit, not_positive=fault)
    if reading.field_of_view:
        return source
    return source.noting(
        "View", f"{width:g} wide, chosen from the baselines (field_of_view= changes it)"
    )


def _pair(
    table: Table, keys: str | None, customary: list[tuple[str, str]], flag: str
) -> list[Column]:
    found = [table.select(keys)] if keys else [named(table.columns, p) for p in customary]
    for columns in found:
        if len(columns) == 2:
            return columns
    raise InputError(f"Name two columns of {table.name} with {flag}; {listing(table.columns)}.")


def _wavelengths(table: Table, column: Column) -> Array:
    prefix = re.sub(r"\s*(lambda|λ|wavelengths?)$", "", column.unit, flags=re.IGNORECASE).upper()
    if prefix not in _WAVELENGTHS or column.unit in ("m", "M"):  # those are metres
        raise InputError(f"{column.name!r} is in {column.unit}, but must be in wavelengths.")
    return numbers(table, column, coordinate=True) * _WAVELENGTHS[prefix]


def _complex(table: Table, parts: list[Column], reading: Reading) -> NDArray[np.complex128]:
    polar = named(parts, _POLAR)
    first, second = parts
    a, b = numbers(table, first), numbers(table, second)
    if not (polar or reading.phase_unit):
        if (imaginary := converted(b, second.unit, first.unit)) is None:
            raise InputError(
                f"{first.name!r} is in {first.unit}, but {second.name!r} in {second.unit}: "
                "for an amplitude and a phase, pass phase_unit=."
            )
        return a + 1j * imaginary
    stated = {"d": "deg", "°": "deg", "r": "rad"}.get(second.unit[:1].lower())
    unit = reading.phase_unit or stated or ("deg" if np.any(np.abs(b) > 7) else None)
    if unit is None:
        raise InputError(f"{second.name!r} has no unit: pass phase_unit='deg' or phase_unit='rad'.")
    return a * np.exp(1j * (np.radians(b) if unit == "deg" else b))
