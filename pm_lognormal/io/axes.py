"""What a table's coordinate columns mean: angles, their frame, lengths in a unit, or times."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spaces.frames import Frame
from .celestial import EQUATORIAL, angle_named, are_alike, is_equatorial, says_radians, twin_names
from .cells import SEXAGESIMAL, WITH_HEMISPHERE, is_blank
from .table import FRAME_TAG, Column, Table
from .units import parse_unit, ratio
from .values import holds_dates, numbers

_BY_UNIT = {"longitude": r"degrees?[_ ]?e(ast)?", "latitude": r"degrees?[_ ]?n(orth)?"}
_EPOCHS = {"mjd": (0.0, 0, 2e5), "jd": (-2400000.5, 2e6, 3e6)}  # and the range of such a count


def angle_of(column: Column) -> tuple[str, str]:
    """Whether it is a "longitude" or a "latitude", and its celestial frame if it has one."""
    role, system = angle_named(column.name)
    if tagged := re.match(rf"(.+?) ?[(\[]({FRAME_TAG})[)\]]", column.header, re.IGNORECASE):
        role, system = angle_named(tagged[1])
        system = angle_named(f"{tagged[1]}_{tagged[2].removesuffix('.0')}")[1] or system
    if column.role in _BY_UNIT:
        role = column.role
    elif is_stated_length(column):
        return "", ""
    role = role or next((r for r, x in _BY_UNIT.items() if re.fullmatch(x, column.unit, re.I)), "")
    is_vaguer = column.system == EQUATORIAL and system
    return role, system if is_vaguer else column.system or system


def is_stated_length(column: Column) -> bool:
    return parse_unit(column.unit) is not None and ratio(column.unit, "m") is not None


def angle_pair(columns: Sequence[Column], system: str = "") -> list[Column]:
    """A longitude and a latitude of one frame, by preference of this one; or none."""
    found: dict[str, dict[str, list[Column]]] = {}
    for column in columns:
        role, own = angle_of(column)
        if role:
            found.setdefault(own, {"longitude": [], "latitude": []})[role].append(column)
    letters = [
        [c for c in columns if c.matches(x) and _may_be_angle(c, limit)]
        for x, limit in (("l", 360), ("b", 90))
    ]
    found.setdefault("galactic", dict(zip(_BY_UNIT, letters, strict=True)))
    pairs = {own: list(x.values()) for own, x in found.items() if all(x.values())}
    if not system and "" in pairs and (len(pairs) > 1 or sum(map(len, pairs[""])) > 2):
        return []  # several places on the Earth, or an observatory and its targets
    best = sorted(pairs, key=lambda own: not (own and system and are_alike(own, system)))
    return [matches[0] for matches in pairs[best[0]]] if best else []


def as_angles(columns: Sequence[Column]) -> list[Column]:
    """With any pair marked whose names differ only as ra and dec do, such as ra_1 and dec_1."""
    found, names = list(columns), [column.name.casefold() for column in columns]
    for east, name in enumerate(names):
        for other, system in twin_names(name):
            pair = (east, names.index(other)) if other in names else ()
            plain = all(not found[i].role and not angle_of(found[i])[0] for i in pair)
            if pair and plain and all(map(_may_be_angle, [found[i] for i in pair], (360, 90))):
                for i, role in zip(pair, _BY_UNIT, strict=True):
                    found[i] = replace(found[i], role=role, system=system)
    return found


def _may_be_angle(column: Column, limit: float) -> bool:
    if column.unit:
        return ratio(column.unit, "deg") is not None
    try:
        return max(abs(float(cell)) for cell in column.sample) <= limit
    except ValueError:
        return is_sexagesimal(column)


def system_of(pair: Sequence[Column]) -> str:
    systems = [angle_of(c)[1] or "galactic" * c.matches("l|b") for c in pair]
    if not are_alike(*systems):
        raise InputError(
            f"{pair[0].name!r} and {pair[1].name!r} belong to different celestial frames: "
            "name a pair of one frame, or pass lonlat=False for plain coordinates."
        )
    return systems[0] or systems[1]


def is_sexagesimal(column: Column) -> bool:
    """Or in degrees with a hemisphere: either way, not in plain numbers."""
    sample = column.sample
    found = sum(bool(SEXAGESIMAL.fullmatch(x) or WITH_HEMISPHERE.fullmatch(x)) for x in sample)
    return 2 * found > len(sample)


def read_axes(
    table: Table, columns: Sequence[Column], angles: Sequence[int]
) -> tuple[Array, Frame]:
    """Each row's position as it is written. `angles` are the axes of longitude and latitude."""
    found, units = [], []
    for axis, column in enumerate(columns):
        if axis in angles and is_sexagesimal(column):
            found.append(_from_sexagesimal(table, column))
            units.append("deg")
        else:
            found.append(numbers(table, column, coordinate=True))
            units.append(column.unit or "rad" * (axis in angles and says_radians(column.name)))
    dates = [i not in angles and holds_dates(table, column) for i, column in enumerate(columns)]
    epochs = [_epoch(column, values) for column, values in zip(columns, found, strict=True)]
    return np.column_stack(found), Frame(
        [column.name for column in columns],
        units,
        dates,
        system=system_of([columns[axis] for axis in angles]) if len(angles) == 2 else "",
        epochs=epochs if any(epoch is not None for epoch in epochs) else [],
    )


def in_degrees(own: Array, frame: Frame, angles: Sequence[int]) -> tuple[Array, Frame]:
    """An angle without a unit is in degrees. The frame remembers any other."""
    own, units, stated = own.copy(), list(frame.units), list(frame.units)
    for axis in angles:
        unit = units[axis]
        factor = 15.0 if ratio(unit, "h") == 1 else ratio(unit, "deg")
        if factor is None and parse_unit(unit) is not None:
            raise InputError(
                f"{frame.names[axis]!r} is in {unit}, which is no angle: "
                "name other columns, or pass lonlat=False for plain coordinates."
            )
        own[:, axis] *= factor or 1
        units[axis], stated[axis] = "deg", "deg" if factor in (None, 1) else unit
    return own, replace(frame, units=units, stated_units=stated if stated != units else [])


def _from_sexagesimal(table: Table, column: Column) -> Array:
    """A right ascension is in hours, unless it shows that it is not."""
    found, in_hours = np.full(len(column.cells), np.nan), True
    for row, cell in enumerate(column.cells):
        if match := WITH_HEMISPHERE.fullmatch(cell):
            found[row], in_hours = float(match[1]) * (-1 if match[2] in ("S", "W") else 1), False
        elif match := SEXAGESIMAL.fullmatch(cell):
            sign, whole, mark, minutes, seconds, side = match.groups()
            size = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
            found[row] = size if sign in "+" and side not in ("S", "W") else -size
            in_hours &= mark not in "d°" and size <= 24
        elif not (is_blank(cell) or cell in table.dialect.missing):
            raise InputError(f"{table.place(column, row)} is not an angle like 12:30:45.6.")
    role, system = angle_of(column)
    is_ra = role == "longitude" and is_equatorial(system) and not column.unit.startswith("d")
    return found * (15 if in_hours and is_ra else 1)


def _epoch(column: Column, values: Array) -> float | None:
    if less := re.match(r"[hb]?jd ?- ?(24\d{5}(\.\d+)?)", column.unit or column.name, re.I):
        return float(less[1]) + _EPOCHS["jd"][0]
    for name, (epoch, least, most) in _EPOCHS.items():
        named = column.matches(rf"(.*_)?[hb]?{name}([_-].*)?") or column.unit.lower() == name
        if column.epoch is None and named and not np.any((values < least) | (values > most)):
            return epoch
    return column.epoch
