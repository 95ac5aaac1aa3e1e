"""Read a table from any of the formats that hold one."""

from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from .catalogues import read_ipac, read_mrt, read_votable
from .fits_table import read_fits_table
from .objects import with_stored_masks
from .parquet import read_parquet
from .signatures import format_of
from .table import Dialect, Table
from .text_table import read_text_table, read_workbook

_READERS = {
    "text": read_text_table,
    "xlsx": read_workbook,
    "fits": read_fits_table,
    "votable": read_votable,
    "ipac": read_ipac,
    "mrt": read_mrt,
    "parquet": read_parquet,
}


def read_table(path: Path, dialect: Dialect | None = None) -> Table:
    kind, dialect = format_of(path), dialect or Dialect()
    if kind not in _READERS:
        raise InputError(f"{path.name} is an array, where a table is needed.")
    if dialect.sheet and kind in ("ipac", "mrt", "parquet"):
        raise InputError(f"{path.name} holds one table, so sheet= and hdu= do not apply.")
    table = _READERS[kind](path, dialect)
    if table.in_memory:  # a library has read it, but its owner counts the rows of a file from 1
        table = replace(table, lines=range(1, len(table.lines) + 1))
    return with_stored_masks(table)
