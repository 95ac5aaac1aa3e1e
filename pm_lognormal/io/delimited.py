"""From lines of text to rows of cells: comments, quotes, and which delimiter is in use."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ..errors import InputError
from .cells import SEXAGESIMAL, is_value

Row = tuple[int, list[str]]  # the line's number in the file, and its cells

SAMPLE = 500  # rows that decide a table's layout
DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference; " " stands for any run of blanks
COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|%|//)+\s*")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\S+|\S+)')
_PADDED = re.compile(r"[-+]?\d\d \d\d \d\d")
_REGULAR = 1.25  # the favour for a delimiter that makes all rows and the header one width
_END = "\0"


def split(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, from numbered lines. A quoted cell may span lines."""
    if delimiter != " ":
        return (row for row in _split_quoted(lines, delimiter) if any(row[1]))
    return (
        (number, [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(line)])
        for number, line in lines
        if line.strip()
    )


def _split_quoted(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    numbers: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            yield line.rstrip("\n") + "\n"
        yield _END  # an unclosed quote swallows this, and so gives itself away

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield numbers[0], [cell.strip() for cell in cells]
            numbers.clear()
    except csv.Error:
        pass
    raise InputError(f"Line {numbers[0]} opens a quotation mark that is never closed.")


def _counts(cell: str) -> bool:
    """Also an angle such as 05 31 12.1, whose blanks part no columns."""
    return is_value(cell) or (SEXAGESIMAL.fullmatch(cell) is not None and bool(_PADDED.match(cell)))


def detect_delimiter(lines: list[tuple[int, str]]) -> str:
    """The delimiter that puts the most digits into numbers, in rows of one common width."""

    def score(delimiter: str) -> tuple[float, bool]:
        digits: Counter[int] = Counter()
        try:
            for _, cells in split(lines[:SAMPLE], delimiter):
                counted = filter(_counts if len(cells) > 1 else is_value, cells)
                digits[len(cells)] += sum(sum(map(str.isdigit, cell)) for cell in counted)
        except InputError:  # the sample may end inside a quoted cell
            pass
        # Empty cells at the end may be left out, except where blanks are the delimiter.
        several = sum(count for width, count in digits.items() if width > 1)
        if delimiter in "\t ":
            several = max((count for width, count in digits.items() if width > 1), default=0)
        # Blanks also set free the numbers in names such as NGC 188, but leave ragged rows.
        bonus = _REGULAR if len(digits) == 1 and several else 1
        return bonus * max(several, digits[1]), several >= digits[1]

    return max(DELIMITERS, key=score)
