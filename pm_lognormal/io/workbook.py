"""The rows of one sheet of an .xlsx workbook."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from ..errors import InputError
from . import limits, warn
from .cells import is_value
from .delimited import Row


def read_sheet(path: Path, name: str | None) -> list[Row]:
    """The sheet of this name or number, or else the first that holds numbers."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            limits.check_size(path, size, limits.MAX_TABLE_BYTES, "bytes in a table")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _rows(sheet) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path.name} is not a readable .xlsx workbook.") from error
    filled = [
        title for title, rows in sheets.items() if any(any(map(is_value, c)) for _, c in rows)
    ]
    if name is None:
        if len(filled) > 1:
            warn(f"{path.name} has several sheets and {filled[0]!r} was read; sheet= picks one.")
        return sheets[filled[0]] if filled else []
    for number, title in enumerate(sheets, start=1):
        if name.casefold() in (title.casefold(), str(number)):
            return sheets[title]
    raise InputError(f"{path.name} has no sheet {name!r}, only {', '.join(map(repr, sheets))}.")


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    rows = [
        (number, ["" if value is None else str(value).strip() for value in values])
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1)
    ]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    width = max((len(cells) for _, cells in rows), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
