"""What one cell of a table holds: a number in either decimal convention, a date, or nothing."""

import re

BLANKS = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>"]
    + ["nan", "-nan", "nat", "null", "none", "\\n"]
)
TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), 1) | dict.fromkeys(("false", "f", "no", "n"), 0)


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# Typeset minus signs, spaces and apostrophes, and the exponents of Fortran.
_PLAIN = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019EDd", "--   'eee")
_DIGITS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} (?:\d\d?,? )?\d{{4}})(?:[T ]\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[+-][\d:]+)?)?",
    re.IGNORECASE,
)
# As 12:30:45.6, -00 10 11, 5h30m or 50°1'3"N; or as 50.1N.
SEXAGESIMAL = re.compile(
    r"([-+\u2212]?) ?(\d{1,3})([: hd°]) ?(\d\d?(?:\.\d*)?)"
    r"(?:[: m'\u2032] ?(\d\d?(?:\.\d*)?))?[sm'\"\u2032\u2033]{0,2} ?([NSEW]?)"
)
WITH_HEMISPHERE = re.compile(r"(\d{1,3}(?:\.\d*)?)(?: ?°? ?([NSEW])|°)")
_LIMIT = re.compile(r"(?:([<\u2264\uff1c])|[>\u2265\uff1e])=?\s*(.+)")


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_truth(cell: str) -> bool:
    return cell.lower() in TRUTHS


def to_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then not a number."""
    plain = cell.translate(_PLAIN)
    return float(plain.translate(_DIGITS[mark])) if _NUMBER[mark].fullmatch(plain) else None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def split_limit(cell: str) -> tuple[int, str]:
    """-1 and 0.9 from <0.9, +1 and 100 from >100; else 0 and the cell."""
    match = _LIMIT.fullmatch(cell)
    if match and any(to_number(match[2], mark) is not None for mark in ".,"):
        return -1 if match[1] else 1, match[2]
    return 0, cell


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a limit or a date, as opposed to a name, remark or blank."""
    cell = split_limit(cell)[1]
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None or is_date(cell)


def evident_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number under one convention only."""
    marks = [mark for mark in ".," if to_number(split_limit(cell)[1], mark) is not None]
    return marks[0] if len(marks) == 1 else None
