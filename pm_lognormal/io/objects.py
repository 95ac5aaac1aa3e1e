"""Tables that are already in memory. They become cells, and are then read as a file's would be."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from astropy.table import Table as AstropyTable

from ..errors import InputError
from .table import Column, Dialect, Table


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | pd.Series | AstropyTable | dict)


def as_table(data: Any, dialect: Dialect, name: str = "", units: Any = None) -> Table:
    """From a DataFrame or a Series, an Astropy Table, or a dictionary of columns."""
    name = name or f"the {type(data).__name__}"
    named = _astropy_columns(data) if isinstance(data, AstropyTable) else _pandas_columns(data)
    named = [part for column in named for part in _real_parts(*column)]
    columns = [
        Column(number, str(header), str((units or {}).get(header) or unit or ""), _cells(values))
        for number, (header, unit, values) in enumerate(named, start=1)
    ]
    if not (columns and columns[0].cells):
        raise InputError(f"There are no rows of data in {name}.")
    dialect = replace(dialect, decimal=dialect.decimal or ".")
    return Table(name, columns, range(len(columns[0].cells)), dialect, in_memory=True)


def _pandas_columns(data: Any) -> list[tuple[Any, Any, pd.Series]]:
    units = {}
    if isinstance(data, Mapping):
        units = {header: getattr(values, "unit", "") for header, values in data.items()}
        try:
            data = pd.DataFrame({header: np.atleast_1d(x) for header, x in data.items()})
        except ValueError:
            raise InputError("The columns of a table must be flat, and of one length.") from None
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.name is None:
        index = index.rename("time")
    elif index.names == [None] and index.dtype.kind in "iuf" and data.shape[1] == 1:
        index = index.rename("index")
    # An index counts as a column if it has a name, and comes first, as in a saved file.
    levels = [level for level in index.names if level is not None and level not in data.columns]
    return [(level, "", pd.Series(index.get_level_values(level))) for level in levels] + [
        (header, units.get(header), values) for header, values in data.items()
    ]


def _astropy_columns(table: AstropyTable) -> list[tuple[Any, Any, pd.Series]]:
    columns = []
    for header, values in table.columns.items():
        if hasattr(values, "datetime64"):  # a Time
            columns.append((header, "", pd.Series(values.utc.datetime64)))
        elif hasattr(values, "representation_component_names"):  # a SkyCoord
            for part in list(values.representation_component_names)[:2]:
                angle = getattr(values, part)
                columns.append((part, angle.unit, pd.Series(angle.value)))
        elif values.ndim == 1:
            plain = np.asarray(getattr(values, "unmasked", values))
            plain = plain.astype(str if plain.dtype.kind == "S" else plain.dtype.newbyteorder("="))
            hidden = np.broadcast_to(getattr(values, "mask", False), plain.shape)
            columns.append((header, values.unit, pd.Series(plain).mask(hidden)))
    return columns


def _real_parts(header: Any, unit: Any, values: pd.Series) -> list[tuple[Any, Any, pd.Series]]:
    if values.dtype.kind != "c":
        return [(header, unit, values)]
    parts = {"real": values.to_numpy().real, "imag": values.to_numpy().imag}
    return [(f"{header}_{name}", unit, pd.Series(part)) for name, part in parts.items()]


def _cells(values: pd.Series) -> list[str]:
    """Python writes a float with every digit that it needs to be read back exactly."""
    if pd.api.types.is_bool_dtype(values):
        values = values.astype("Int8")
    missing = values.isna().tolist()
    cells = (x.isoformat() if hasattr(x, "isoformat") else str(x).strip() for x in values.tolist())
    return ["" if gap else cell for cell, gap in zip(cells, missing, strict=True)]
