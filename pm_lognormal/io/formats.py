"""Read a table from any of the formats that hold one: text, ECSV, Excel and FITS."""

from pathlib import Path

from ..errors import InputError
from .fits_table import read_fits_table
from .objects import with_stored_masks
from .signatures import format_of
from .table import Dialect, Table
from .text_table import read_text_table, read_workbook

_READERS = {"text": read_text_table, "xlsx": read_workbook, "fits": read_fits_table}


def read_table(path: Path, dialect: Dialect | None = None) -> Table:
    kind = format_of(path)
    if kind not in _READERS:
        raise InputError(f"{path.name} is an array, where a table is needed.")
    return with_stored_masks(_READERS[kind](path, dialect or Dialect()))
