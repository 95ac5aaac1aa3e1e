"""FITS tables, binary or ASCII, with their nulls, times and celestial frames."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy.table import Table as AstropyTable
from astropy.time import Time

from ..errors import InputError
from . import limits
from .astropy_columns import Described, described, marks_of, time_epoch
from .fits import column_values, open_hdu, sky_columns
from .objects import table_of, with_objects
from .table import Dialect, Table
from .units import ratio

_SERIALISED = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--"


def read_fits_table(path: Path, dialect: Dialect) -> Table:
    with open_hdu(path, dialect.sheet) as hdu:
        if hdu.is_image:
            raise InputError(f"{path.name} is an image, where a table is needed.")
        limits.check_size(path, _row_count(hdu), limits.MAX_ROWS, "rows")
        table = table_of(list(_columns(hdu)), dialect, path.name)
        table = replace(table, lines=range(1, len(table.lines) + 1), in_memory=False)
        if _SERIALISED in hdu.header.get("COMMENT", ()):
            return with_objects(table, lambda: AstropyTable.read(hdu))
    return table


def _row_count(hdu: Any) -> int:
    """IDL writes a whole table as one row of arrays."""
    if hdu.header["NAXIS2"] != 1:
        return int(hdu.header["NAXIS2"])
    return max(int(hdu.data[column.name][0:1].size) for column in hdu.columns)


def _columns(hdu: Any) -> Iterator[Described]:
    cards, count = hdu.header, _row_count(hdu)
    for number, column in enumerate(hdu.columns, start=1):
        values, unit = column_values(hdu, column.name), column.unit or ""
        scale = str(column.coord_type or "").lower()
        is_time = scale in (*Time.SCALES, "time") or column.name.upper() == "TIME"
        if is_time and values.dtype.kind == "f":
            unit = unit or column.coord_unit or str(cards.get("TIMEUNIT", ""))
        if values.size == count:
            marks = marks_of(column.name, str(cards.get(f"TUCD{number}", "")), cards)
            marks |= {"epoch": time_epoch(cards)} if is_time else {}
            yield Described(column.name, unit, pd.Series(values), marks)
        elif is_time and values.size == 2 * count and values.dtype.kind == "f":
            scale = scale if scale in Time.SCALES else str(cards.get("TIMESYS", "")).lower()
            yield from described(column.name, _times(values, unit, scale, cards), {})
    for name, values in sky_columns(hdu).items():
        yield Described(name, "deg", pd.Series(values), marks_of(name, "", cards))


def _times(pairs: Any, unit: str, scale: str, cards: Any) -> Time:
    """Each is the sum of two numbers, for more digits than one can hold."""
    whole, rest = np.ma.masked_invalid(pairs.reshape(-1, 2).T * (ratio(unit or "s", "d") or np.nan))
    epoch = time_epoch(cards) or 0.0
    return Time(whole + epoch, rest, format="mjd", scale=scale if scale in Time.SCALES else "utc")
