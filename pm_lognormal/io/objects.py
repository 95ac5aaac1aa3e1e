"""Tables that are already in memory. They become cells, and are then read as a file's would be."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.table import Table as AstropyTable
from astropy.time import Time

from ..arrays import unit_of
from ..errors import InputError
from . import warn
from .astropy_columns import Described, described, described_columns
from .table import Column, Dialect, Table

_EPOCHS = {"mjd": 0.0, "jd": -2400000.5}


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | pd.Series | AstropyTable | dict)


def as_table(data: Any, dialect: Dialect, name: str = "", units: Any = None) -> Table:
    """From a DataFrame or a Series, an Astropy Table, or a dictionary of columns."""
    if isinstance(data, AstropyTable):
        found = list(described_columns(data))
    else:
        found = _listed_columns(data) if isinstance(data, Mapping) else _pandas_columns(data)
    found = [x._replace(unit=(units or {}).get(x.header) or x.unit) for x in found]
    return table_of(found, dialect, name or f"the {type(data).__name__}")


def table_of(found: list[Described], dialect: Dialect, name: str) -> Table:
    columns = [
        Column(number, str(x.header), str(x.unit or ""), _cells(x.values), **x.marks)
        for number, x in enumerate((part for x in found for part in _real_parts(x)), start=1)
    ]
    if not (columns and columns[0].cells):
        raise InputError(f"There are no rows of data in {name}.")
    dialect = replace(dialect, decimal=dialect.decimal or ".")
    return Table(name, columns, range(len(columns[0].cells)), dialect, in_memory=True)


def with_objects(table: Table, restore: Callable[[], AstropyTable]) -> Table:
    """For a file in which Astropy has stored a Time or a SkyCoord as plain columns."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units that it does not know
            restored = restore()
    except Exception:  # it passes on whatever the classes named in the file raise
        restored = None
    if restored is None or len(restored) != len(table.lines):
        warn(f"Astropy cannot restore the times and celestial frames of {table.name}.")
        return table
    columns = {column.header: column for column in table.columns}
    for name, values in restored.columns.items():
        if isinstance(values, Time) and values.ndim == 1:
            own = columns.get(name) or columns.get(f"{name}.jd1")
            if own and own.header == name and values.format in _EPOCHS:
                columns[name] = replace(own, epoch=_EPOCHS[values.format])
            elif own:
                cells = _cells(described(name, values, {})[0].values)
                columns[own.header] = Column(own.number, name, "", cells)
                columns.pop(f"{name}.jd2", None)
        elif isinstance(values, SkyCoord):
            for part in described(name, values, {}):
                if (header := f"{name}.{part.header}") in columns:
                    columns[header] = replace(columns[header], **part.marks)
    numbered = [replace(c, number=number) for number, c in enumerate(columns.values(), start=1)]
    return replace(table, columns=numbered)


def with_stored_masks(table: Table) -> Table:
    """Astropy stores the mask of `flux` as a column `flux.mask`, True where there is no value."""
    masks = {c.header.removesuffix(".mask"): c for c in table.columns if c.header.endswith(".mask")}
    columns = list(table.columns)
    for i, column in enumerate(columns):
        if (mask := masks.get(column.header)) and mask is not column:
            hidden = (cell.lower() in ("true", "1", "1.0") for cell in mask.cells)
            cells = ["" if gone else cell for cell, gone in zip(column.cells, hidden, strict=True)]
            columns[i] = replace(column, cells=cells)
            columns[mask.number - 1] = replace(mask, role="stored mask")
    return replace(table, columns=columns)


def _listed_columns(data: Mapping[Any, Any]) -> list[Described]:
    found = []
    for header, values in data.items():
        if isinstance(values, Time | SkyCoord):
            found += described(header, values.reshape(-1), {})
        elif np.ndim(values) > 1:
            raise InputError("The columns of a table must be flat, and of one length.")
        elif hasattr(values, "unit") or np.ma.isMaskedArray(values):
            found += described(header, np.atleast_1d(values), {})
        else:
            found.append(Described(header, unit_of(values), pd.Series(np.atleast_1d(values))))
    if len({len(column.values) for column in found}) > 1:
        raise InputError("The columns of a table must be flat, and of one length.")
    return found


def _pandas_columns(data: Any) -> list[Described]:
    stated = data.attrs.get("units", {})
    units = stated if isinstance(stated, Mapping) else {}
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
        units = units or {data.columns[0]: stated}
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("time")
    elif index.names == [None] and index.dtype.kind in "iuf" and data.shape[1] == 1:
        index = index.rename("index")
    # An index counts as a column if it has a name, and comes first, as in a saved file.
    levels = [level for level in index.names if level is not None and level not in data.columns]
    named = [*((x, pd.Series(index.get_level_values(x))) for x in levels), *data.items()]
    return [Described(header, units.get(header), values) for header, values in named]


def _real_parts(column: Described) -> list[Described]:
    if column.values.dtype.kind != "c":
        return [column]
    parts = {"real": column.values.to_numpy().real, "imag": column.values.to_numpy().imag}
    return [Described(f"{column.header}_{n}", column.unit, pd.Series(x)) for n, x in parts.items()]


def _cells(values: pd.Series) -> list[str]:
    """Python writes a float with every digit that it needs to be read back exactly."""
    if pd.api.types.is_bool_dtype(values):
        values = values.astype("Int8")
    missing = values.isna().tolist()
    cells = (x.isoformat() if hasattr(x, "isoformat") else str(x).strip() for x in values.tolist())
    return ["" if gap else cell for cell, gap in zip(cells, missing, strict=True)]
