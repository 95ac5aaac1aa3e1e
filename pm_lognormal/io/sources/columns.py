"""Which columns of a table hold the coordinates, the values, the noise and the mask."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .. import warn
from ..axes import angle_of, angle_pair, as_angles, is_sexagesimal
from ..cells import is_blank, is_date, is_truth, is_value
from ..companion import Companion, from_array, one_number
from ..formats import read_table
from ..image import read_image
from ..keywords import Reading
from ..matching import TIME
from ..signatures import format_of
from ..table import Column, Table, listing
from ..units import converted
from ..values import holds_dates, numbers, plain_numbers
from .censoring import stated_side
from .masks import FLAGS, point_out_flags, screens
from .uncertainty import (
    POWERS,
    UNCERTAINTY,
    Uncertainty,
    is_error_of,
    point_out_errors,
    standard_deviation,
)

_OF_YEAR = r"month|week|day|doy"
_LABEL = r"(.*[_ .])?(id|index)|no\.?|nr\.?|station|site"
_PLANES = [("x", "y"), ("easting", "northing")]


def named(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """One column for each pattern, or none at all unless each has exactly one."""
    found = [[column for column in columns if column.matches(p)] for p in patterns]
    return [matches[0] for matches in found] if all(len(m) == 1 for m in found) else []


def longitude_first(columns: list[Column]) -> list[Column]:
    return angle_pair(columns) or columns


def choose_columns(table: Table, reading: Reading, *used: Column) -> tuple[list[Column], Column]:
    """The coordinates and the value: as the keywords say, or where the table leaves no choice."""
    coords = table.select(reading.coords) if reading.coords else []
    value = table[reading.value] if reading.value else None
    extras = [*used, *companion_columns(table, reading)]
    extras += [column for column in table.columns if column.role == "stored mask"]
    taken = {column.number for column in (*coords, value, *extras) if column}
    free = [c for c in table.columns if c.number not in taken and _holds_numbers(c)]
    is_error = {c.number: c.matches(UNCERTAINTY) or c.role in POWERS for c in free}
    free = [c for c in free if not is_error[c.number]] or free * (value is None)
    # True and False are the values only where nothing else could be.
    truths = [c for c in table.columns if c.number not in taken and _holds_truths(c)]
    if (
        value is None
        and len(truths) == 1
        and len(free) <= (0 if coords else len(_axes(table, free)))
    ):
        value = truths[0]
    if not coords and len(free) > (value is None):
        coords = _evident_coordinates(table, free, value is None)
        free = [c for c in free if c.number not in {axis.number for axis in coords}]
    if value is None:
        # Of several columns, the one that comes with errors is the measurement.
        paired = [c for c in free if any(is_error_of(e.name, c.name) for e in table.columns)]
        candidates = paired or [c for c in free if not c.matches(_LABEL)]
        if len(candidates) > 1:
            candidates = [c for c in candidates if not (angle_of(c)[0] or c.matches(FLAGS))]
        if len(candidates) != 1 or is_date(next(iter(candidates[0].sample), "")):
            raise InputError(
                f"Say which column of {table.name} to fit with value=; {listing(table.columns)}."
            )
        value = candidates[0]
    if len(coords) > 3 or len({c.number for c in (*coords, value)}) <= len(coords):
        raise InputError("coords= takes one to three different columns, and value= another.")
    if named(coords, ["year"]) and (parts := [c for c in table.columns if c.matches(_OF_YEAR)]):
        warn(
            f"The year and {parts[0].name!r} are not read as one date: if they are one, "
            "join them into a column of dates such as 2024-03-31."
        )
    return coords, value


def _holds_numbers(column: Column) -> bool:
    return column.has_values or (bool(angle_of(column)[0]) and is_sexagesimal(column))


def _holds_truths(column: Column) -> bool:
    return not column.role and bool(column.sample) and all(map(is_truth, column.sample))


def companion_columns(table: Table, reading: Reading) -> list[Column]:
    """Those that keywords name, other than the coordinates and the value."""
    given = [reading.exposure, reading.background, stated_side(reading.censored)[1]]
    given += [covariate.given for covariate in reading.covariates or ()]
    return [
        *_own_columns(table, reading.uncertainty),
        *_own_columns(table, reading.mask),
        *_own_columns(table, reading.flags),
        *(table[key] for key in given if isinstance(key, str) and table.has(key)),
    ]


def choose_coordinates(table: Table, reading: Reading) -> list[Column]:
    """Of a table without values."""
    if reading.coords:
        coords = table.select(reading.coords)
    else:
        angles = [c for c in table.columns if not c.has_values and _holds_numbers(c)]
        free = table.own_columns + angles
        found = [angle_pair(free), *(named(free, names) for names in _PLANES)]  # before any time
        coords = next(filter(None, found), []) or _evident_coordinates(table, free, False)
    if len(coords) > 3 or len({column.number for column in coords}) < len(coords):
        raise InputError("coords= takes one to three different columns.")
    return coords


def _axes(table: Table, free: list[Column], most: int = 3) -> list[Column]:
    """Those with the customary names of coordinates, or that hold dates."""
    found = [
        *(named(free, names) for names in _PLANES),
        angle_pair(free) or angle_pair(as_angles(free)),
    ]
    found += [named(free, [TIME]), named(free, ["x"]), [c for c in free if holds_dates(table, c)]]
    return next((columns for columns in found if 0 < len(columns) <= most), [])


def _evident_coordinates(table: Table, free: list[Column], with_value: bool) -> list[Column]:
    spare = len(free) - with_value
    found = _axes(table, free, spare)
    # Beside x and y, a z may be a coordinate or the value; and a time may be one more axis.
    others = [c for c in free if c not in found and c.matches(f"z|{TIME}")]
    if found and not (others and spare > len(found)):
        return found
    if spare == 1:
        return free[:1]
    raise InputError(
        f"Say which columns of {table.name} are coordinates with coords=; {listing(table.columns)}."
    )


def check_degrees(table: Table, columns: list[Column], angles: Array, advice: str) -> None:
    for column, values, limit in zip(columns, angles.T, (360, 90), strict=False):
        if (beyond := np.abs(values) > limit).any():
            place = table.place(column, int(beyond.argmax()))
            raise InputError(f"{place} is beyond {limit} degrees: {advice}.")


def _own_columns(table: Table, given: Any) -> list[Column]:
    """The columns that a keyword such as noise= names, if it names any."""
    if not isinstance(given, str) or Path(given).is_file():
        return []
    if one_number(given, "") and not (table.has(given) and not is_value(given)):
        return []
    if Path(given).suffix and not (table.has(given) or "," in given):
        raise InputError(f"{given} is neither a file nor a column; {listing(table.columns)}.")
    return table.select(given.replace("column:", ""))


def read_noise(table: Table, reading: Reading, value: Companion) -> Uncertainty:
    keyword, given = reading.noise_keyword, reading.uncertainty
    if given is None:
        others = [c.name for c in table.columns if c.name != value.name and c.has_values]
        point_out_errors(table.name, others * (not reading.is_of_counts), value.name)
        return Uncertainty()
    columns = _own_columns(table, given)
    if len(columns) == 2 and keyword == "noise":
        return standard_deviation(_half_range(table, *columns), reading, value)
    level = None if columns else one_number(given, keyword)
    if level and str(given).isdecimal() and level.values <= len(table.columns):
        # Other keywords take a column by its number, so the user may have meant that here too.
        others = f"{reading.coords},{reading.value}".split(",")
        if any(key.isdecimal() for key in others) and given not in others:
            raise InputError(
                f"{keyword}={given!r} may be a level or a column: "
                f"write {keyword}={given}.0 or {keyword}='column:{given}'."
            )
    return standard_deviation(level or per_row(table, reading, keyword, given), reading, value)


def _half_range(table: Table, low: Column, high: Column) -> Companion:
    """The 16th and 84th percentiles lie two standard deviations apart."""
    upper = converted(numbers(table, high), high.unit, low.unit)
    if upper is None:
        raise InputError(f"{low.name!r} is in {low.unit}, but {high.name!r} in {high.unit}.")
    return Companion(np.abs(upper - numbers(table, low)) / 2, low.unit, role="noise")


def read_screens(table: Table, reading: Reading, data: Array) -> dict[str, Array]:
    """Which rows pass the mask and the flags."""
    picked = [table[condition.name] for condition in reading.where or ()]
    used = {column.number for column in (*companion_columns(table, reading), *picked)}
    flags = {
        column.name: plain_numbers(table, column)
        for column in table.columns
        if column.matches(FLAGS) and column.number not in used and _holds_flags(column)
    }
    point_out_flags(table.name, flags, reading)
    return screens(reading, partial(per_row, table, reading), data)


def _holds_flags(column: Column) -> bool:
    cells = set(column.cells) - {""}
    return all(map(is_truth, cells)) or all(x.removesuffix(".0").isdecimal() for x in cells)


def _flag_numbers(table: Table, column: Column) -> Array:
    """A flag may be a letter or a word, as E for estimated. Beside those a blank is no flag."""
    if all(is_blank(x) or is_value(x) or is_truth(x) for x in set(column.cells)):
        return plain_numbers(table, column)
    return np.array([not (is_blank(x) or x in ("0", "0.0")) for x in column.cells], float)


def per_row(table: Table, reading: Reading, keyword: str, given: Any) -> Companion:
    """One number for each row: a column of the table, a file of one column, or an array."""
    if not isinstance(given, str):
        found = from_array(given, keyword)
    elif (path := Path(given)).is_file() and format_of(path) == "npy":
        found = Companion(read_image(path).values, name=path.stem)
    else:
        holder = read_table(path, reading.dialect(of_data=False)) if path.is_file() else table
        first, *more = (
            (_own_columns(table, given) or [table[given]]) if holder is table else holder.columns
        )
        read = _flag_numbers if keyword == "flags" else numbers
        values = np.empty(0) if more else read(holder, first)
        found = Companion(values, first.unit, first.name, first.role)
    values = found.values
    if table.picked is not None and values.shape[:1] == table.picked.shape:
        values = values[table.picked]
    if values.shape not in ((len(table.lines),), (len(table.lines), 1)):
        raise InputError(f"{keyword}= must be one column of {len(table.lines):,} numbers.")
    return replace(found, values=values.ravel())
