"""Parquet through pyarrow, with the units that Astropy, pandas or the columns themselves state."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import limits
from .objects import as_table
from .table import Dialect, Table
from .text import is_gzipped, unzipped

_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])  # WKB


def read_parquet(path: Path, dialect: Dialect) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with io.BytesIO(unzipped(path)) if is_gzipped(path) else path.open("rb") as file:
            stored = pq.ParquetFile(file)
            schema, claims = stored.schema_arrow, stored.metadata
            groups = [claims.row_group(i) for i in range(claims.num_row_groups)]
            rows = max(claims.num_rows, sum(group.num_rows for group in groups))
            limits.check_cells(path, rows, len(schema))
            size = sum(group.total_byte_size for group in groups)
            limits.check_size(path, size, limits.MAX_TABLE_BYTES, "bytes in a table")
            notes = schema.metadata or {}
            if b"table_meta_yaml" in notes:  # Astropy's own, with its times and sky coordinates
                from astropy.table import Table as AstropyTable

                return as_table(AstropyTable.read(file, format="parquet"), dialect, path.name)
            flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
            # Text that is stored once for many rows must not be copied into each.
            texts = [x.name for x in schema if pa.types.is_string(x.type)]
            frame = (
                pq.ParquetFile(file, read_dictionary=texts)
                .read(flat)
                .to_pandas(integer_object_nulls=True)
            )
            frame.attrs = json.loads(notes.get(b"PANDAS_ATTRS", "{}"))  # older pyarrow drops them
            if b"geo" in notes:
                frame = _with_points(frame, json.loads(notes[b"geo"]), path.name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # of Arrow, or of whatever parses the notes of pandas and Astropy
        raise InputError(f"{path.name} is a truncated or damaged Parquet file.") from error
    return as_table(frame, dialect, path.name, {field.name: _unit(field) for field in schema})


def _unit(field: Any) -> str:
    notes = field.metadata or {}
    return str((notes.get(b"units") or notes.get(b"unit") or b"").decode(errors="replace"))


def _with_points(frame: Any, geo: dict[str, Any], file: str) -> Any:
    """GeoParquet's points become two columns, unless the table has its own."""
    name = geo["primary_column"]
    crs = geo["columns"][name].get("crs", {"type": "GeographicCRS"})  # by default WGS 84
    axes = ("lon", "lat") if isinstance(crs, dict) and crs["type"] == "GeographicCRS" else "xy"
    if name not in frame:
        return frame
    shapes, frame = frame[name], frame.drop(columns=name)
    if set(axes) & set(frame):
        return frame
    known = shapes.notna().to_numpy()
    if not all(x[:5] == b"\1\1\0\0\0" for x in shapes[known]):
        raise InputError(f"{file} holds shapes other than plain points: give their centroids.")
    points = np.frombuffer(b"".join(shapes[known]), _POINT)
    for axis, part in zip(axes, "xy", strict=True):
        frame.loc[known, axis] = points[part]
    return frame
