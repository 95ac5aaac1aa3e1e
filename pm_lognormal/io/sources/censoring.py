"""Which data are only limits, and on which side of them the values lay: -1 below, +1 above."""

import re
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..cells import is_blank, to_number
from ..table import Column, Table

_SIDES = {"below": -1, "above": 1}
_MARKS = dict.fromkeys(("<", "<=", "\u2264", "below", "left"), -1)
_MARKS |= dict.fromkeys((">", ">=", "\u2265", "above", "right"), 1)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), 1.0)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "="), 0.0)
_SAYS_ABOVE = r"(.*[_ .])?(ll|lo(wer)?_?lim\w*|above|saturated|right)([_ .].*)?"
_SAYS_BELOW = r"(.*[_ .])?(ul|up(per)?_?lim\w*|below|b?[ld]l|lod|nd|non_?detect|left)([_ .].*)?"
_SAYS_MEASURED = r"(is_?)?(detect\w*|measured|observed|uncensored)"


def stated_side(given: Any) -> tuple[int, Any]:
    """From below:NAME or above:NAME; the side is 0 where it is not stated."""
    word, colon, rest = given.partition(":") if isinstance(given, str) else ("", "", "")
    return (_SIDES[word], rest) if colon and word in _SIDES else (0, given)


def column_sides(table: Table, column: Column, side: int, data: Array) -> Array:
    """From marks such as <, from the sides themselves, or from flags."""
    cells = ["0" if is_blank(cell) else cell.lower() for cell in column.cells]
    found = [_MARKS.get(cell, _FLAGS.get(cell, to_number(cell, "."))) for cell in cells]
    for row, number in enumerate(found):
        if number not in (-1, 0, 1):
            raise InputError(
                f"{table.place(column, row)} does not say whether the value is a limit: "
                "write True or False, < or >, or -1, 0 or 1."
            )
    marks = np.array(found, float)
    if not side and any(cell in _MARKS for cell in cells):
        return marks
    if not side and column.matches(_SAYS_MEASURED):
        return marks - 1
    return sides_of(marks, column.name, side, data)


def sides_of(marks: Array, name: str, side: int, data: Array) -> Array:
    """Marks of 0 and 1 alone are flags. Unless their name says otherwise, of upper limits."""
    marks = np.nan_to_num(marks)
    if side:
        return side * (marks != 0)
    if marks.min() < 0 or re.fullmatch(_SAYS_ABOVE, name, re.IGNORECASE):
        return marks
    flagged, measured = (data[np.isfinite(data) & at] for at in (marks != 0, marks == 0))
    highest = flagged.size and measured.size and np.median(flagged) > np.percentile(measured, 75)
    if highest and not re.fullmatch(_SAYS_BELOW, name, re.IGNORECASE):
        raise InputError(
            f"{name!r} flags high values: pass censored={f'above:{name}'!r} if the true ones lie "
            f"above them, or censored={f'below:{name}'!r}."
        )
    return -marks


def describe_sides(sides: Array) -> str:
    counts = {word: np.count_nonzero(sides == side) for word, side in _SIDES.items()}
    return " and ".join(f"{n:,} lie {word} the value given" for word, n in counts.items() if n)
