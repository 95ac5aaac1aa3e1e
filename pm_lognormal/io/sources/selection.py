"""The rows of a table that where= picks."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...spaces.frames import to_datetimes
from ..cells import is_blank, is_date, is_truth, is_value
from ..table import Column, Table
from ..values import holds_dates, numbers, plain_numbers
from ..where import Condition


def rows_where(table: Table, conditions: Sequence[Condition]) -> Table:
    """Each condition sees only the rows that are left, so the others may hold anything."""
    for condition in conditions:
        column = table[condition.name]
        met = condition.holds(_labels(table, column, condition))
        if not met.any():
            found = list(dict.fromkeys(column.cells))
            shown = ", ".join(map(repr, found[:8])) + ", ..." * (len(found) > 8)
            raise InputError(
                f"No row of {table.name} is left by where={str(condition)!r}: "
                f"{column.name!r} holds {shown}."
            )
        table = table.of_rows(met, f"not where {condition}")
    return table


def _labels(table: Table, column: Column, condition: Condition) -> Array:
    asked = condition.values
    filled = {cell for cell in column.cells if not is_blank(cell)}
    is_text = not all(is_value(cell) or is_truth(cell) for cell in filled)
    if condition.operator in ("==", "!="):
        if is_text or not all(is_value(x) or is_truth(x) for x in asked):
            return np.array(column.cells)
    elif not column.has_values:
        return np.array(column.cells)
    if holds_dates(table, column) and (is_date(column.sample[0]) or any(map(is_date, asked))):
        return to_datetimes(numbers(table, column, coordinate=True))
    return plain_numbers(table, column)
