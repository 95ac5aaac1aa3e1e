"""Which columns of a table hold the coordinates, the values, the noise and the mask."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, as_array
from ...errors import InputError
from .. import warn
from ..formats import read_table
from ..image import read_image
from ..keywords import Reading
from ..signatures import format_of
from ..table import Column, Table, listing
from ..values import holds_dates, numbers
from .censoring import stated_side
from .noise import ERROR, is_error_of, noise_level, point_out_errors

LONGITUDE = r"(decimal_?|g|e)?(lon|long|lng|longitude)(_?deg|_dd)?|ra(_?deg|j2000)?"
LATITUDE = r"(decimal_?|g|e)?(lat|latitude)(_?deg|_dd)?|dec?(_?deg|j2000)?"
_TIME = r"t|time|date|datetime|timestamp|year|[hbm]?jd"
_OF_YEAR = r"month|week|day|doy"
_LABEL = r"(.*[_ .])?(id|index)|no\.?|nr\.?|station|site"
_CUSTOMARY_AXES = [("x", "y"), ("easting", "northing"), (LONGITUDE, LATITUDE), (_TIME,), ("x",)]
IN_THE_SKY = r"ra.*|[ge]lon.*"


def named(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """One column for each pattern, or none at all unless each has exactly one."""
    found = [[column for column in columns if column.matches(p)] for p in patterns]
    return [matches[0] for matches in found] if all(len(m) == 1 for m in found) else []


def longitude_first(columns: list[Column]) -> list[Column]:
    return named(columns, (LONGITUDE, LATITUDE)) or columns


def choose_columns(table: Table, reading: Reading, *used: Column) -> tuple[list[Column], Column]:
    """The coordinates and the value: as the keywords say, or where the table leaves no choice."""
    coords = table.select(reading.coords) if reading.coords else []
    value = table[reading.value] if reading.value else None
    extras = [*used, *companion_columns(table, reading)]
    taken = {column.number for column in (*coords, value, *extras) if column}
    free = [c for c in table.columns if c.number not in taken and c.has_values]
    free = [c for c in free if not c.matches(ERROR)] or free * (value is None)
    if not coords and len(free) > (value is None):
        coords = _evident_coordinates(table, free, value is None)
        free = [column for column in free if column not in coords]
    if value is None:
        # Of several columns, the one that comes with errors is the measurement.
        paired = [c for c in free if any(is_error_of(e.name, c.name) for e in table.columns)]
        candidates = paired or [c for c in free if not c.matches(_LABEL)]
        if len(candidates) != 1:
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


def companion_columns(table: Table, reading: Reading) -> list[Column]:
    """Those that keywords name, other than the coordinates and the value."""
    given = [reading.exposure, reading.background, stated_side(reading.censored)[1]]
    given += [covariate.given for covariate in reading.covariates or ()]
    return [
        *_own_columns(table, reading.noise),
        *_own_columns(table, reading.mask),
        *(table[key] for key in given if isinstance(key, str) and table.has(key)),
    ]


def choose_coordinates(table: Table, reading: Reading) -> list[Column]:
    """Of a table without values."""
    if reading.coords:
        coords = table.select(reading.coords)
    else:
        free = table.own_columns
        pairs = [(LONGITUDE, LATITUDE), ("l", "b"), *_CUSTOMARY_AXES[:2]]  # before any time
        found = (named(free, patterns) for patterns in pairs)
        coords = next(filter(None, found), []) or _evident_coordinates(table, free, False)
    if len(coords) > 3 or len({column.number for column in coords}) < len(coords):
        raise InputError("coords= takes one to three different columns.")
    return coords


def _evident_coordinates(table: Table, free: list[Column], with_value: bool) -> list[Column]:
    spare = len(free) - with_value
    found = [named(free, patterns) for patterns in _CUSTOMARY_AXES]
    found.append([column for column in free if holds_dates(table, column)])
    found = [columns for columns in found if 0 < len(columns) <= spare]
    # Beside x and y, a z may be a coordinate or the value; and a time may be one more axis.
    others = [c for c in free if found and c not in found[0] and c.matches(f"z|{_TIME}")]
    if found and not (others and spare > len(found[0])):
        return found[0]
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
    """The columns that the noise or the mask names, if it names any."""
    if not isinstance(given, str) or Path(given).is_file():
        return []
    try:
        float(given)
    except ValueError:
        if Path(given).suffix and not (table.has(given) or "," in given):
            raise InputError(
                f"{given} is neither a file nor a column; {listing(table.columns)}."
            ) from None
        return table.select(given.replace("column:", ""))
    return []


def read_noise(table: Table, reading: Reading, value: Column) -> Array | float | None:
    if reading.noise is None:
        others = [c.name for c in table.columns if c.name != value.name and c.has_values]
        point_out_errors(table.name, others * (not reading.is_of_counts), value.name)
        return None
    level = noise_level(reading.noise, value.unit)
    if level is None:
        return noise_per_row(table, reading, value.unit)
    if str(reading.noise).isdecimal() and level <= len(table.columns):
        # Other keywords take a column by its number, so the user may have meant that here too.
        others = f"{reading.coords},{reading.value}".split(",")
        if any(key.isdecimal() for key in others) and reading.noise not in others:
            raise InputError(
                f"noise={reading.noise!r} may be a level or a column: "
                f"write noise={reading.noise}.0 or noise='column:{reading.noise}'."
            )
    return level


def noise_per_row(table: Table, reading: Reading, unit: str) -> Array:
    """Two columns are the 16th and 84th percentiles, which lie two standard deviations apart."""
    columns = _own_columns(table, reading.noise)
    if len(columns) == 2:
        return np.abs(numbers(table, columns[1]) - numbers(table, columns[0])) / 2
    return per_row(table, reading, "noise", reading.noise, unit)


def read_mask(table: Table, reading: Reading) -> Array | None:
    return None if reading.mask is None else per_row(table, reading, "mask", reading.mask)


def per_row(table: Table, reading: Reading, role: str, given: Any, unit: str = "") -> Array:
    """One number for each row: a column of the table, a file of one column, or an array."""
    if not isinstance(given, str):
        values = as_array(given, role, unit=unit)
    elif not (path := Path(given)).is_file():
        columns = _own_columns(table, given) or [table[given]]
        values = np.column_stack([numbers(table, column) for column in columns])
    elif format_of(path) == "npy":
        values = read_image(path).values
    else:
        other = read_table(path, reading.dialect(of_data=False))
        values = np.column_stack([numbers(other, column) for column in other.columns])
    if table.picked is not None and values.shape[:1] == table.picked.shape:
        values = values[table.picked]
    if values.shape not in ((len(table.lines),), (len(table.lines), 1)):
        raise InputError(f"{role}= must be one column of {len(table.lines):,} numbers.")
    return values.ravel()
