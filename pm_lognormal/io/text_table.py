"""Tables whose layout has to be made out: delimited text, and the sheets of workbooks."""

import re
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from .comments import Line, Marked, marked_line, marked_rows, without_mark, without_remarks
from .delimited import COMMENT, SAMPLE, Row, detect_delimiter, split
from .ecsv import with_ecsv_header
from .layout import arrange
from .table import Column, Dialect, Table
from .text import read_lines
from .workbook import read_sheet

_DECLARED_NULL = re.compile(
    r"(?:missing|no[ _-]?data|null|_?fill)(?:[ _]?(?:values?|data|code))?\s*[:=]\s*"
    r"([-+]?\d[\d.]*(?:e[-+]?\d+)?)",
    re.IGNORECASE,
)


def read_text_table(path: Path, dialect: Dialect) -> Table:
    if dialect.sheet:
        raise InputError(f"{path.name} is plain text, so sheet= and hdu= do not apply.")
    lines = read_lines(path, dialect.encoding)
    content: list[Line] = []
    comments: list[Line] = []
    for number, line in enumerate(lines, start=1):
        if line.strip():
            (comments if COMMENT.match(line) else content).append((number, line))
    delimiter = dialect.delimiter or _delimiter(content, comments)
    try:
        rows = list(split(without_remarks(content, delimiter), delimiter))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    marked = [marked_line(*comment, delimiter) for comment in comments]
    remarks = [(number, without_mark(line)) for number, line in comments]
    table = _arranged(path, rows, marked, remarks, replace(dialect, delimiter=delimiter))
    if dialect.delimiter is None and _one_column_or_two(content, table):
        raise InputError(
            f"{path.name} may hold two columns or one with decimal commas: "
            "pass delimiter='comma' for two, or delimiter='semicolon' for one."
        )
    if remarks and remarks[0][1].startswith("%ECSV"):
        return with_ecsv_header(table, lines)
    return _with_declared_nulls(table, lines[: table.lines[0] - 1])


def read_workbook(path: Path, dialect: Dialect) -> Table:
    found = read_sheet(path, dialect.sheet)
    marked = [
        Marked(number, cells, [without_mark(cells[0]), *cells[1:]])
        for number, cells in found[1:]
        if COMMENT.match(cells[0])
    ]
    rows = found[:1] + [row for row in found[1:] if not COMMENT.match(row[1][0])]
    return replace(
        _arranged(path, rows, marked, [], replace(dialect, delimiter="\t")), dialect=dialect
    )


def _delimiter(content: list[Line], comments: list[Line]) -> str:
    """Remarks are set aside, unless that leaves no number: then a # is part of the data."""
    start = content[0][0] if content else 0
    cut = [(n, x if '"' in x else x.partition(" # ")[0]) for n, x in content[:SAMPLE]]
    marked = content + [comment for comment in comments if comment[0] > start]
    for lines in (cut, content, marked):
        if any(re.search(r"\d", line) for _, line in lines[len(lines) > 1 : SAMPLE]):
            return detect_delimiter(lines)
    return detect_delimiter(content)


def _arranged(
    path: Path, rows: list[Row], marked: list[Marked], remarks: list[Line], dialect: Dialect
) -> Table:
    more, commented = marked_rows(rows, marked) if marked else ([], 0)
    taken = {number for number, _ in more}
    remarks = [remark for remark in remarks if remark[0] not in taken]
    try:
        layout = arrange(sorted(rows + more) if more else rows, remarks, dialect.delimiter or "")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    if not layout.rows:
        raise InputError(f"{path.name} has no rows of data.")
    columns = [
        Column(i + 1, name, unit, [cells[i] for _, cells in layout.rows])
        for i, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    left_out = {"commented out": commented, **layout.left_out}
    return Table(path.name, columns, [n for n, _ in layout.rows], dialect, left_out=left_out)


def _one_column_or_two(content: list[Line], table: Table) -> bool:
    """Whether rows like 12,5 stand under a single word."""
    return (
        not any(column.header for column in table.columns)
        and len(content[0][1].split(",")) == 1
        and any("," in line for _, line in content)
        and all(re.fullmatch(r"-?\d+(,\d+)?\s*", line) for _, line in content[1:])
    )


def _with_declared_nulls(table: Table, above: list[str]) -> Table:
    """From a line like "# missing_value: -999". One like "missing: 3" may only be a count."""
    found = (_DECLARED_NULL.fullmatch(without_mark(line).strip(",;\t")) for line in above[:SAMPLE])
    nulls = [x[1] for x in found if x and re.match(r"-|9{2}|.*e", x[1], re.IGNORECASE)]
    return replace(table, dialect=replace(table.dialect, missing=[*table.dialect.missing, *nulls]))
