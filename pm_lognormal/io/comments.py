"""Which # begins a comment, and which is only text in a cell, as in the site #3."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from ..errors import InputError
from . import warn
from .cells import is_blank, is_value
from .delimited import COMMENT, SAMPLE, Row, split
from .layout import numeric_columns

Line = tuple[int, str]


class Marked(NamedTuple):
    """A line that begins like a comment."""

    number: int
    cells: list[str]
    bare: list[str]  # without the mark


def marked_line(number: int, line: str, delimiter: str) -> Marked:
    return Marked(number, _cells(line, delimiter), _cells(without_mark(line), delimiter))


def without_mark(text: str) -> str:
    return COMMENT.sub("", text, count=1).strip(" \n")


def marked_rows(rows: list[Row], marked: Sequence[Marked]) -> tuple[list[Row], int]:
    """Those of the marked lines that are rows of data, and how many rows are commented out.

    A mark is text if it stands in a column of text, with no space after it.
    """
    tight = [line for line in marked if line.cells and _is_tight(line.cells[0])]
    width, numeric = numeric_columns(rows)
    if rows and not numeric:  # every row may be marked
        width, numeric = numeric_columns([x[:2] for x in tight if x.number > rows[0][0]])

    def is_row(cells: list[str]) -> bool:
        filled = [cells[i] for i in numeric if i < len(cells) and not is_blank(cells[i])]
        return len(cells) == width and bool(filled) and all(map(is_value, filled))

    kept = {x.number: x for x in tight if 0 not in numeric and is_row(x.cells)}
    names = {_shape(cells[0]) for _, cells in rows[:SAMPLE] if is_row(cells)}
    if alike := [x for x in kept.values() if _shape(x.bare[0]) in names]:
        warn(
            f"Line {alike[0].number} begins with {alike[0].cells[0]!r}, which was read as a name: "
            "to leave such a row out, put a space after its mark."
        )
    commented = sum(x.number not in kept and is_row(x.bare) for x in marked)
    return [x[:2] for x in kept.values()], commented


def without_remarks(lines: list[Line], delimiter: str) -> list[Line]:
    """A remark follows the last cell, after a # with a space on each side."""
    plain = [line for _, line in lines[:SAMPLE] if " # " not in line]
    widths = Counter(len(_cells(line, delimiter)) for line in reversed(plain))
    width = widths.most_common(1)[0][0] if widths else 0

    def shortened(line: str) -> str:
        for mark in islice(re.finditer(" # ", line), 10):
            before = _cells(line[: mark.start()], delimiter)
            is_name = before and len(_cells(line, delimiter)) == width and not is_value(before[-1])
            if before and len(before) >= width and not is_name:
                return line[: mark.start()]
        return line

    return [(n, shortened(line) if " # " in line else line) for n, line in lines]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next((cells for _, cells in split([(0, line)], delimiter)), [])
    except InputError:  # an open quote
        return []


def _is_tight(cell: str) -> bool:
    return re.match(r"[#%/]+[^\s#%/]", cell) is not None


def _shape(name: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", name))
