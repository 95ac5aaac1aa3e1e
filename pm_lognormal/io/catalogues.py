"""VOTable, IPAC and MRT tables through Astropy, with their units, nulls and frames."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn
from astropy.table import Table as AstropyTable

from ..errors import InputError
from . import limits, warn
from .objects import as_table
from .table import Dialect, Table
from .text import read_lines, unzipped, without_mark

_FRAMES = {"ICRS": "ICRS", "eq_FK5": "FK5", "eq_FK4": "FK4", "FK5": "FK5", "FK4": "FK4"}
_ORIGINS = {"MJD-origin": 0.0, "JD-origin": -2400000.5}  # of time, as MJDs
# The parts of a position in MRT, and the degrees in its first.
_SEXAGESIMAL = {"RA": (("RAh", "RAm", "RAs"), 15), "DE": (("DEd", "DEm", "DEs"), 1)}


@contextmanager
def _parsing(path: Path, what: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")  # few files keep every rule
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Astropy passes on whatever its parsers raise
        cause = str(error).strip().partition("\n")[0][:120].rstrip(".")
        raise InputError(f"{path.name} is a truncated or damaged {what} ({cause}).") from error


def read_votable(path: Path, dialect: Dialect) -> Table:
    from astropy.io import votable

    raw = unzipped(path)
    content = without_mark(raw).lstrip()
    if not raw.lstrip().startswith(b"<"):  # the mark overrules the encoding that is declared
        content = re.sub(rb"^<\?xml[^>]*>", b"", content)
    with _parsing(path, "VOTable"):
        _check_claims(content, path)
        document = votable.parse(io.BytesIO(content), verify="ignore", filename=path.name)
        for info in document.iter_info():
            if info.name == "QUERY_STATUS" and info.value == "OVERFLOW":
                warn(f"{path.name} says that its query had more rows than the file holds.")
            elif info.name.upper() == "ERROR" or info.value == "ERROR":
                said = " ".join(str(info.content or info.value).split())[:200]
                warn(f"{path.name} says that its query failed: {said!r}.")
        chosen = _choose(list(document.iter_tables()), dialect.sheet, path.name)
        table = chosen.to_table(use_names_over_ids=True)
        limits.check_cells(path, len(table), len(table.columns))
        systems = {system.ID: system for system in document.iter_coosys()}
        used = [systems[field.ref] for field in chosen.fields if field.ref in systems]
        origins = {system.ID: system.timeorigin for system in document.iter_timesys()}
        # Each column's own frame counts before that of the table, and that only if it is alone.
        frames = {
            (_FRAMES[x.system], x.equinox) for x in used or systems.values() if x.system in _FRAMES
        }
    if len(frames) == 1:
        frame, equinox = frames.pop()
        table.meta["RADESYS"] = frame
        if equinox and frame != "ICRS":
            table.meta["EQUINOX"] = float(equinox.lstrip("BJ"))
    for field, column in zip(chosen.fields, table.columns.values(), strict=True):
        if field.datatype in ("float", "double") and field.values.null is not None:
            _mask(table, column.name, field.values.null)
    epochs = {
        name: _ORIGINS[origin] if origin in _ORIGINS else float(origin) + _ORIGINS["JD-origin"]
        for name, field in zip(table.colnames, chosen.fields, strict=True)
        if (origin := origins.get(field.ref)) is not None
    }
    found = _with_limits(as_table(table, dialect, path.name))
    return replace(
        found,
        columns=[
            replace(c, epoch=epochs.get(c.header)) if c.header in epochs else c
            for c in found.columns
        ],
    )


def _with_limits(table: Table) -> Table:
    """CDS marks the limits among `Flux` by < or > in a column `l_Flux`."""
    marks = {c.header[2:]: c.cells for c in table.columns if c.header.startswith("l_")}
    columns = list(table.columns)
    for i, column in enumerate(columns):
        if column.header in marks:
            pairs = zip(marks[column.header], column.cells, strict=True)
            cells = [mark + x if x and mark in ("<", ">", "<=", ">=") else x for mark, x in pairs]
            columns[i] = replace(column, cells=cells)
    return replace(table, columns=columns)


def _check_claims(content: bytes, path: Path) -> None:
    """Astropy sets aside what the header asks for, and fetches what it links to."""
    from astropy.utils.xml.iterparser import get_xml_iterator

    rows, width, claimed = 0, 0, 1
    with get_xml_iterator(io.BytesIO(content)) as elements:
        for starts, tag, attrs, _ in elements:
            if starts and tag == "TR":
                rows += 1
            elif starts and tag == "TABLE" and attrs.get("nrows", "").strip():
                claimed += max(0, int(attrs["nrows"]))
            elif starts and tag in ("FIELD", "PARAM"):
                size = math.prod(map(int, re.findall(r"\d+", attrs.get("arraysize", ""))))
                limits.check_size(path, size, limits.MAX_ROWS, "entries in a cell")
                width += math.ceil(size / 16)
            elif starts and tag == "STREAM" and "href" in attrs:
                raise InputError(
                    f"{path.name} only links to its rows, and links are not followed: "
                    "give the file that holds them."
                )
    limits.check_cells(path, max(rows, claimed - 1, 1), width)


def _choose(tables: list[Any], sheet: str | None, file: str) -> Any:
    names = [table.name or table.ID or str(i) for i, table in enumerate(tables, start=1)]
    filled = [i for i, table in enumerate(tables) if len(table.array)]
    if not filled:
        raise InputError(f"{file} has no rows of data.")
    if sheet is None:
        if len(filled) > 1:
            warn(f"{file} has several tables and {names[filled[0]]!r} was read; sheet= picks one.")
        return tables[filled[0]]
    for i, name in enumerate(names):
        if sheet.casefold() in (name.casefold(), str(i + 1)):
            return tables[i]
    raise InputError(f"{file} has no table {sheet!r}, only {', '.join(map(repr, names))}.")


def read_ipac(path: Path, dialect: Dialect) -> Table:
    lines = [x.rstrip() for x in read_lines(path, dialect.encoding) if x.strip().strip("`")]
    first = next(i for i, x in enumerate(lines) if x.lstrip().startswith("|"))
    indent = " " * lines[first].index("|")
    keywords = [x for x in lines[:first] if x.startswith("\\")]  # whatever else is there is a title
    lines = [*keywords, *(x.removeprefix(indent) for x in lines[first:])]
    bars = [i for i, x in enumerate(lines[len(keywords)]) if x == "|"]
    rows = [line for line in lines if not line.startswith(("|", "\\"))]
    limits.check_cells(path, len(rows), len(bars) - 1)
    if any(row[i : i + 1].strip() for row in rows for i in bars):
        # Astropy would drop the digits that stand under a bar.
        lines = [*lines[: len(lines) - len(rows)], *(_aligned(row, bars, path) for row in rows)]
    return as_table(_fixed_width(path, lines, "Ipac", "IPAC table"), dialect, path.name)


def _aligned(row: str, bars: list[int], path: Path) -> str:
    cells, widths = row.split(), np.diff(bars) - 1
    if len(cells) != len(widths) or (np.array(list(map(len, cells))) > widths).any():
        raise InputError(
            f"The row {row.strip()[:40]!r} of {path.name} does not lie between the bars of its "
            "IPAC header: mend it."
        )
    return "".join(f" {cell:>{width}}" for cell, width in zip(cells, widths, strict=True))


def read_mrt(path: Path, dialect: Dialect) -> Table:
    lines = [line.rstrip() for line in read_lines(path, dialect.encoding) if line.strip()]
    if any(line.startswith("File Summary:") for line in lines[:500]) and "(End)" in lines[-1]:
        raise InputError(
            f"{path.name} is a CDS ReadMe, which only describes tables: "
            "download the table itself as a VOTable or FITS."
        )
    described = sum(bool(re.match(r"[ \d-]+ [AIFE]\d", line)) for line in lines[:2000])
    limits.check_cells(path, len(lines), described)
    table = _fixed_width(path, lines, "Mrt", "machine-readable table (MRT)")
    for name, (parts, degrees) in _SEXAGESIMAL.items():
        if set(parts[:2]) <= set(table.colnames) and f"{name}deg" not in table.colnames:
            given: list[Any] = [
                np.ma.array(table[x], float).filled(np.nan) for x in parts if x in table.colnames
            ]
            angle = degrees * np.sum([np.abs(x) / 60**i for i, x in enumerate(given)], axis=0)
            if name == "DE" and "DE-" in table.colnames:
                angle = np.where(np.ma.filled(table["DE-"], "") == "-", -angle, angle)
            table[f"{name}deg"] = MaskedColumn(angle, mask=np.isnan(angle), unit="deg")
            if "B1950" in table[parts[0]].description:
                table.meta.update(RADESYS="FK4", EQUINOX=1950.0)
    return _with_limits(as_table(table, dialect, path.name))


def _fixed_width(path: Path, lines: list[str], kind: str, what: str) -> AstropyTable:
    from astropy.io import ascii

    with _parsing(path, what):
        reader = ascii.get_reader(reader_cls=getattr(ascii, kind))
        table = reader.read(lines)
    for null, _, *names in reader.data.fill_values:
        for name in set(names) & set(table.colnames):
            _mask(table, name, null)
    return table


def _mask(table: AstropyTable, name: str, null: Any) -> None:
    """Astropy compares a cell with the null as text, to which -99.0 is not -99."""
    column = table[name]
    with suppress(ValueError):
        if column.dtype.kind in "iuf" and (hidden := np.asarray(column) == float(null)).any():
            table[name] = MaskedColumn(column, mask=hidden | np.ma.getmaskarray(column))
