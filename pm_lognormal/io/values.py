"""From a column's cells to numbers. Where two readings are possible, the user is asked."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from . import dates, warn
from .cells import (
    TRUTHS,
    evident_mark,
    is_blank,
    is_date,
    is_truth,
    is_value,
    split_limit,
    to_number,
)
from .missing import blank_markers
from .table import Column, Table

Readings = dict[str, Array]  # by decimal mark, or by date format

_MAYBE_THOUSANDS = re.compile(r"[^.]*|[^.]?[1-9]\d{0,2}(\.\d{3})+")


def numbers(table: Table, column: Column, *, coordinate: bool = False) -> Array:
    """The column's values, with NaN where they are missing. A coordinate may hold dates."""
    cells = _filled(table, column)
    if coordinate and holds_dates(table, column):
        return _dates(table, column, cells)
    where = f"Column {column.name!r} of {table.name}"
    values = _decimals(table, column, cells)
    return blank_markers(values, table.dialect.missing, where, coordinate=coordinate)


def plain_numbers(table: Table, column: Column) -> Array:
    """Of labels and flags, among which -1 or 999 marks nothing as missing."""
    return _decimals(table, column, _filled(table, column))


def numbers_or_limits(table: Table, column: Column) -> tuple[Array, Array]:
    """The values, and for each -1 if its cell is like <0.9, +1 if like >100, and else 0."""
    sides, cells = zip(*map(split_limit, _filled(table, column)), strict=True)
    return numbers(table, replace(column, cells=cells)), np.array(sides)


def _filled(table: Table, column: Column) -> list[str]:
    words = {m.casefold() for m in table.dialect.missing if split_limit(m)[0] or not is_value(m)}
    return ["" if is_blank(c) or c.casefold() in words else c for c in column.cells]


def holds_dates(table: Table, column: Column) -> bool:
    sample, given = column.sample, table.dialect.date_format
    if given and 2 * np.isfinite(_days(sample, given)).sum() > len(sample):
        return True
    if dates.compact_format(sample):
        return True
    return 2 * sum(map(is_date, sample)) > len(sample)


def _decimals(table: Table, column: Column, cells: list[str]) -> Array:
    if all(is_truth(cell) or cell in ("", "0", "1") for cell in cells):
        return np.array([TRUTHS.get(cell.lower(), cell or np.nan) for cell in cells], float)
    readings = {".": _read(cells, ".")}
    text = "".join(cells)
    if "," in text or ("." in text and all(map(_MAYBE_THOUSANDS.fullmatch, cells))):
        readings[","] = _read(cells, ",")
    fault = "is not a number: if it marks a missing value, name it with missing="
    readings = _complete(table, column, cells, readings, fault)
    row = _first_difference(readings)
    if row is None:
        return next(iter(readings.values()))
    return readings[table.dialect.decimal or _settle_mark(table, column, row)]


def _read(cells: list[str], mark: str) -> Array:
    if mark == "." and "_" not in "".join(cells):  # Python would take 1_2 for 12
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            pass
    return np.array([to_number(cell, mark) for cell in cells], dtype=float)


def _settle_mark(table: Table, column: Column, row: int) -> str:
    """The decimal mark in a column of numbers like 1,234, as the other columns show it."""
    mark = "," if "," in column.cells[row] else "."
    shown = {evident_mark(cell) for other in table.columns for cell in other.sample} - {None}
    if shown == {mark} or (mark == "." and "," not in shown and table.dialect.delimiter != ";"):
        return mark
    doubt = f"{table.place(column, row)} may have a decimal mark or a thousands separator"
    if not shown and table.dialect.delimiter == ";":
        warn(f"{doubt}; it was read as a decimal mark, which decimal= overrules.")
        return mark
    raise InputError(f"{doubt}: pass decimal='point' or decimal='comma'.")


def _dates(table: Table, column: Column, cells: list[str]) -> Array:
    first = next((cell for cell in cells if is_date(cell)), "")
    given = table.dialect.date_format or dates.compact_format(column.sample)
    formats = [given] if given else dates.candidate_formats(first) or ["ISO8601"]
    readings = {date_format: _days(cells, date_format) for date_format in formats}
    fault = "is not a date like the others: mend it or set date_format="
    readings = _complete(table, column, cells, readings, fault)
    row = _first_difference(readings)
    if row is not None:
        choices = " or ".join(f"date_format={date_format!r}" for date_format in readings)
        raise InputError(f"{table.place(column, row)} is an ambiguous date: pass {choices}.")
    return next(iter(readings.values()))


def _days(cells: Sequence[str], date_format: str) -> Array:
    try:
        return dates.to_days(cells, date_format)
    except (ValueError, re.error):
        raise InputError(f"date_format={date_format!r} is not a format like %d/%m/%Y.") from None


def _complete(
    table: Table, column: Column, cells: list[str], readings: Readings, fault: str
) -> Readings:
    """The readings that make sense of every filled cell. There must be at least one."""
    filled = np.array([bool(cell) for cell in cells])
    faults = {key: filled & ~np.isfinite(values) for key, values in readings.items()}
    fewest = min(faults.values(), key=lambda rows: rows.sum())
    if fewest.any():
        raise InputError(f"{table.place(column, int(fewest.argmax()))} {fault}.")
    return {key: values for key, values in readings.items() if not faults[key].any()}


def _first_difference(readings: Readings) -> int | None:
    differs = np.ptp(list(readings.values()), axis=0) > 0
    return int(differs.argmax()) if differs.any() else None
