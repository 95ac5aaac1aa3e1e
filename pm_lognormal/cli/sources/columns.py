"""Which columns of a table hold the coordinates, the values, the noise and the mask."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io import warn
from ...io.formats import format_of, read_table
from ...io.image import read_image
from ...io.table import Column, Dialect, Table, listing
from ...io.values import holds_dates, numbers
from ..options import Reading
from .noise import ERROR, is_error_of, noise_level, point_out_errors

LONGITUDE = r"(decimal_?|g|e)?(lon|long|lng|longitude)(_?deg|_dd)?|ra(_?deg|j2000)?"
LATITUDE = r"(decimal_?|g|e)?(lat|latitude)(_?deg|_dd)?|dec?(_?deg|j2000)?"
_TIME = r"t|time|date|datetime|timestamp|year|[hbm]?jd"
_OF_YEAR = r"month|week|day|doy"
_LABEL = r"(.*[_ .])?(id|index)|no\.?|nr\.?|station|site"
_CUSTOMARY_AXES = [("x", "y"), ("easting", "northing"), (LONGITUDE, LATITUDE), (_TIME,), ("x",)]
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}


def dialect_of(reading: Reading, *, of_data: bool = True) -> Dialect:
    """The flags for tables. The sheet and the delimiter are those of the data's file alone."""
    return Dialect(
        missing=reading.missing or (),
        delimiter=_DELIMITERS.get(reading.delimiter or "") if of_data else None,
        decimal={"point": ".", "comma": ","}.get(reading.decimal or ""),
        date_format=reading.date_format,
        encoding=reading.encoding,
        sheet=(reading.sheet or reading.hdu) if of_data else None,
    )


def named(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """One column for each pattern, or none at all unless each has exactly one."""
    found = [[column for column in columns if column.matches(p)] for p in patterns]
    return [matches[0] for matches in found] if all(len(m) == 1 for m in found) else []


def longitude_first(columns: list[Column]) -> list[Column]:
    return named(columns, (LONGITUDE, LATITUDE)) or columns


def choose_columns(table: Table, reading: Reading) -> tuple[list[Column], Column]:
    """The coordinates and the value: as the flags say, or where the table leaves no choice."""
    coords = table.select(reading.coords) if reading.coords else []
    value = table[reading.value] if reading.value else None
    extras = [_own_column(table, text) for text in (reading.noise, reading.mask)]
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
                f"Say which column of {table.path.name} to fit with --value; "
                f"{listing(table.columns)}."
            )
        value = candidates[0]
    if len(coords) > 3 or len({c.number for c in (*coords, value)}) <= len(coords):
        raise InputError("--coords takes one to three different columns, and --value another.")
    if named(coords, ["year"]) and (parts := [c for c in table.columns if c.matches(_OF_YEAR)]):
        warn(
            f"The year and {parts[0].name!r} are not read as one date: if they are one, "
            "join them into a column of dates such as 2024-03-31."
        )
    return coords, value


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
        f"Say which columns of {table.path.name} are coordinates with --coords; "
        f"{listing(table.columns)}."
    )


def _own_column(table: Table, text: str | None) -> Column | None:
    """The column that --noise or --mask names, if it names one."""
    if text is None or Path(text).is_file():
        return None
    try:
        float(text)
    except ValueError:
        return _column(table, text)
    return None


def _column(table: Table, text: str) -> Column:
    names = {name.casefold() for c in table.columns for name in (c.header, c.name)}
    if Path(text).suffix and text.casefold() not in names:
        raise InputError(f"{text} is neither a file nor a column; {listing(table.columns)}.")
    return table[text.removeprefix("column:")]


def read_noise(table: Table, reading: Reading, value: str) -> Array | float | None:
    if reading.noise is None:
        others = [c.name for c in table.columns if c.name != value and c.has_values]
        point_out_errors(table.path, others, value)
        return None
    level = noise_level(reading.noise)
    if level is None:
        return _per_row(table, reading.noise, reading)
    if reading.noise.isdecimal() and level <= len(table.columns):
        # Other flags take a column by its number, so the user may have meant that here too.
        others = f"{reading.coords},{reading.value}".split(",")
        if any(key.isdecimal() for key in others) and reading.noise not in others:
            raise InputError(
                f"--noise {reading.noise} may be a level or a column: "
                f"write --noise {reading.noise}.0 or --noise column:{reading.noise}."
            )
    return level


def read_mask(table: Table, reading: Reading) -> Array | None:
    return None if reading.mask is None else _per_row(table, reading.mask, reading)


def _per_row(table: Table, text: str, reading: Reading) -> Array:
    """One number for each row, from a column of the table or from a file of one column."""
    path = Path(text)
    if not path.is_file():
        return numbers(table, _column(table, text))
    if format_of(path) == "npy":
        values = read_image(path).values
    else:
        other = read_table(path, dialect_of(reading, of_data=False))
        values = np.column_stack([numbers(other, column) for column in other.columns]).squeeze()
    if values.shape != (len(table.lines),):
        raise InputError(f"{path.name} must be one column of {len(table.lines)} numbers.")
    return values
