"""Read a table from any of the formats that hold one: text, ECSV, Excel and FITS."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from . import limits, warn
from .delimited import COMMENT, Row, detect_delimiter, split
from .layout import Layout, arrange
from .signatures import format_of
from .table import Column, Dialect, Table
from .text import read_lines
from .workbook import read_sheet


def read_table(path: Path, dialect: Dialect | None = None) -> Table:
    dialect = dialect or Dialect()
    kind = format_of(path)
    if kind == "text":
        if dialect.sheet:
            raise InputError(f"{path.name} is plain text, so sheet= and hdu= do not apply.")
        layout, dialect = _text(path, dialect)
    elif kind == "xlsx":
        layout = _arranged(path, read_sheet(path, dialect.sheet), [], "\t")
    elif kind == "fits":
        layout = _fits(path, dialect.sheet)
    else:
        raise InputError(f"{path.name} is an array, where a table is needed.")
    if not layout.rows:
        raise InputError(f"{path.name} has no rows of data.")
    columns = [
        Column(i + 1, name, unit, [cells[i] for _, cells in layout.rows])
        for i, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    return Table(path.name, columns, [number for number, _ in layout.rows], dialect)


def _arranged(
    path: Path, rows: Iterable[Row], comments: list[tuple[int, str]], delimiter: str
) -> Layout:
    try:
        return arrange(list(rows), comments, delimiter)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _text(path: Path, dialect: Dialect) -> tuple[Layout, Dialect]:
    content, comments = [], []
    for number, line in enumerate(read_lines(path, dialect.encoding), start=1):
        if mark := COMMENT.match(line):
            comments.append((number, line[mark.end() :].strip()))
        elif line.strip():
            content.append((number, line.partition(" # ")[0] if '"' not in line else line))
    delimiter = dialect.delimiter or detect_delimiter(content)
    layout = _arranged(path, split(content, delimiter), comments, delimiter)
    if dialect.delimiter is None and _one_column_or_two(content, layout):
        raise InputError(
            f"{path.name} may hold two columns or one with decimal commas: "
            "pass delimiter='comma' for two, or delimiter='semicolon' for one."
        )
    if comments and comments[0][1].startswith("%ECSV"):
        layout = layout._replace(units=_ecsv_units(path, layout.names, dialect.encoding))
    return layout, replace(dialect, delimiter=delimiter)


def _one_column_or_two(content: list[tuple[int, str]], layout: Layout) -> bool:
    """Whether rows like 12,5 stand under a single word."""
    return (
        not any(layout.names)
        and len(content[0][1].split(",")) == 1
        and any("," in line for _, line in content)
        and all(re.fullmatch(r"-?\d+(,\d+)?\s*", line) for _, line in content[1:])
    )


def _ecsv_units(path: Path, names: Sequence[str], encoding: str | None) -> list[str]:
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    lines = [line[2:].rstrip() for line in read_lines(path, encoding) if line.startswith("# ")]
    try:
        declared = get_header_from_yaml(lines[1:])["datatype"]
        units = {column["name"]: str(column.get("unit", "")) for column in declared}
    except (YamlParseError, KeyError, TypeError):
        warn(f"The ECSV header of {path.name} is damaged, so its units were not read.")
        units = {}
    return [units.get(name, "") for name in names]


def _fits(path: Path, extension: str | None) -> Layout:
    from .fits import column_values, open_hdu, sky_columns

    with open_hdu(path, extension) as hdu:
        if hdu.is_image:
            raise InputError(f"{path.name} is an image, where a table is needed.")
        limits.check_size(path, hdu.header["NAXIS2"], limits.MAX_ROWS, "rows")
        columns = [c for c in hdu.columns if hdu.data[c.name].size == len(hdu.data)]
        cells = [np.char.strip(column_values(hdu, c.name).astype(str)).tolist() for c in columns]
        sky = sky_columns(hdu)
    cells += [values.astype(str).tolist() for values in sky.values()]
    rows = list(enumerate(map(list, zip(*cells, strict=True)), start=1))
    units = [c.unit or "" for c in columns] + ["deg"] * len(sky)
    return Layout([*(c.name for c in columns), *sky], units, rows)
