"""Where a table's data begin, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import InputError
from . import warn
from .cells import is_blank, is_value
from .delimited import DELIMITERS, SAMPLE, Row, split

_BRACKETED = re.compile(r"[(\[].*[)\]]")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average)\W*", re.IGNORECASE)


class Layout(NamedTuple):
    names: list[str]  # empty strings where the file gives none
    units: list[str]
    rows: list[Row]  # all as wide as `names`
    left_out: Mapping[str, int] = {}  # the other rows that may be data, by reason


def arrange(rows: list[Row], comments: list[tuple[int, str]], delimiter: str) -> Layout:
    """Tell titles, header and units from the data."""
    if geo_eas := _geo_eas(rows):
        return _rectangular(geo_eas, delimiter)
    width, start = _first_data(rows)
    above = [
        (position, names)
        for position, (_, cells) in enumerate(rows[:start])
        if (names := _as_header(cells, width, delimiter))
    ]
    units: list[str] = []
    if above:
        position, names = above[-1]
        start = position + 1
        if any(map(is_value, names)):
            warn(f"Line {rows[position][0]} was taken as the header, though it holds numbers.")
        if len(above) > 1 and _are_units(names) and not _are_units(above[-2][1]):
            names, units = above[-2][1], [unit.strip("()[]") for unit in names]
    else:
        names = _commented_header([c for n, c in comments if n < rows[start][0]], width)
        start -= len(_leading_gaps(rows[:start]))
    units = (units + [""] * len(names))[: len(names)]
    header = above[-1][0] if above else -1
    skipped = sum(
        i != header and len(cells) > 1 and 2 * sum(map(is_value, cells)) >= len(cells)
        for i, (_, cells) in enumerate(rows[:start])
    )
    return _rectangular(Layout(names, units, rows[start:], {"above the table": skipped}), delimiter)


def _leading_gaps(rows: list[Row]) -> list[Row]:
    """The rows just above the first full one that are data too, though with blanks."""
    gaps = []
    for row in reversed(rows):
        if not all(is_blank(cell) or is_value(cell) for cell in row[1]):
            break
        gaps.append(row)
    return gaps


def _geo_eas(rows: list[Row]) -> Layout | None:
    """Geo-EAS has a title, the number of columns, and a line with each one's name and unit."""
    for position, (_, cells) in enumerate(rows[:2]):
        count = cells[0].split()[0] if cells[0] else ""
        if not count.isdecimal() or int(count) == 0:
            continue
        end = position + 1 + int(count)
        labels = ["\t".join(filter(None, cells)) for _, cells in rows[position + 1 : end]]
        if end >= len(rows) or any(is_value(s.split()[0]) or is_blank(s) for s in labels):
            continue
        alike = {(len(row), any(map(is_value, row))) for _, row in rows[position : end + 1]}
        if len(alike) == 1:  # plain rows, the first of which has a name that begins with a number
            continue
        if len(rows[end][1]) >= len(labels) and any(map(is_value, rows[end][1])):
            parts = [re.split(r"\t|  +", label) for label in labels]
            return Layout([p[0] for p in parts], [" ".join(p[1:]) for p in parts], rows[end:])
    return None


def numeric_columns(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual width of the rows that hold numbers, and the columns in which they do."""
    sample = [cells for _, cells in rows[:SAMPLE] if any(map(is_value, cells))]
    if not sample:
        return 0, []
    # Ties go to the later rows, since titles come first.
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    sample = [cells for cells in sample if len(cells) == width]
    counts = [sum(is_value(cells[i]) for cells in sample) for i in range(width)]
    return width, [i for i, count in enumerate(counts) if 2 * count > max(counts)]


def _first_data(rows: list[Row]) -> tuple[int, int]:
    """The usual width of the rows that hold numbers, and the position of the first of them."""
    width, numeric = numeric_columns(rows)
    if not numeric:
        raise InputError("No row holds a number.")
    below_names = False
    for position, (_, cells) in enumerate(rows):
        filled = [is_value(cells[i]) for i in numeric if i < len(cells) and not is_blank(cells[i])]
        if len(filled) >= min(2, len(numeric)):
            # A header may hold numbers, such as years, but seldom begins with one.
            begins = filled[0] or (below_names and sum(filled) == len(filled) - 1 > 0)
            if all(filled) or (begins and len(cells) == width):
                return width, position
            below_names = len(cells) == width and not any(filled)
    raise InputError("No row holds numbers in the same columns as the others: set delimiter=.")


def _as_header(cells: list[str], width: int, delimiter: str) -> list[str] | None:
    """The names in a row, if it could be the header of a table of this width."""
    if delimiter == " " and len(cells) > width:  # "flux (Jy)" is one name
        cells = re.split(r"\0(?![(\[])", "\0".join(cells))
        cells = [cell.replace("\0", " ") for cell in cells]
    words = [c for c in cells if not is_blank(c) and not is_value(c) and c.strip("-=:+")]
    if not words or (sum(map(bool, cells)) == 1 and width > 2):
        return None
    if len(cells) == width or (len(cells) > width > 1 and delimiter != " "):
        return cells
    return None


def _are_units(cells: list[str]) -> bool:
    from astropy.units import Unit, UnrecognizedUnit

    return all(
        is_blank(cell)
        or _BRACKETED.fullmatch(cell)
        or not isinstance(Unit(cell, parse_strict="silent"), UnrecognizedUnit)
        for cell in cells
    )


def _commented_header(comments: list[str], width: int) -> list[str]:
    for comment in reversed(comments[-SAMPLE:]):
        for delimiter in DELIMITERS:
            if comment.count('"') % 2 == 0:
                for _, cells in split([(0, comment)], delimiter):
                    if len(names := _as_header(cells, width, delimiter) or []) == width:
                        return names
    return [""] * width


def _rectangular(layout: Layout, delimiter: str) -> Layout:
    """With only the rows of data, each with one cell for each name."""
    names, rows = layout.names, layout.rows
    width, last = len(names), len(rows)
    while last and _is_remark(rows[last - 1][1], width):
        last -= 1
    if last < len(rows):
        warn(f"The rows from line {rows[last][0]} on are remarks or totals, and were skipped.")
    kept, short = [], []
    for number, cells in rows[:last]:
        if cells == names or (width > 1 and not "".join(cells).strip("-=")):
            continue  # a repeated header, or a row of dashes
        if len(cells) != width:
            if any(cells[width:]) or (len(cells) < width and delimiter == " "):
                raise InputError(
                    f"Line {number} has {len(cells)} cells where the table has {width} columns: "
                    "mend it, put # before it, or set delimiter=."
                )
            if len(cells) < width:
                short.append(number)
            cells = (cells + [""] * width)[:width]
        kept.append((number, cells))
    if short:
        warn(
            f"{len(short)} of the rows (the first on line {short[0]}) have fewer than "
            f"{width} cells; their last columns were taken as blank."
        )
    # A rule under the header is no row.
    ruled = last - len(kept) - bool(kept and kept[0][0] != rows[0][0])
    left_out = {"remarks or totals": len(rows) - last, "headers or dashes": ruled}
    return layout._replace(rows=kept, left_out={**layout.left_out, **left_out})


def _is_remark(cells: list[str], width: int) -> bool:
    if _TOTAL.fullmatch(next(filter(None, cells), "")):
        return True
    text = not is_blank(cells[0]) and not any(map(is_value, cells))
    return text and width > 1 and (len(cells) != width or not any(cells[1:]))
