"""Places that come as longitude and latitude, where the map is on a projection."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..provenance import Provenance
from .axes import angle_of, angle_pair, in_degrees, read_axes
from .grids.reference import from_lonlat
from .table import Column, Table


def geographic_columns(table: Table, chosen: str | None, provenance: Provenance) -> list[Column]:
    """Longitude and latitude, if they are all that the table has, or are asked for."""
    axes = provenance.reference.get("axes", ())
    if not axes or not set(axes) <= set(provenance.frame.names):
        return []
    if not chosen and all(map(table.has, axes)):
        return []
    columns = table.select(chosen) if chosen else table.columns
    return angle_pair([column for column in columns if not angle_of(column)[1]])


def projected(
    table: Table, angles: list[Column], provenance: Provenance, place: Callable[[Table], Any]
) -> Any:
    """What `place` makes of the table once it has x and y, under the user's own coordinates."""
    lonlat = in_degrees(*read_axes(table, angles, (0, 1)), (0, 1))[0]
    if (beyond := np.abs(lonlat[:, 1]) > 90).any():
        raise InputError(f"{table.place(angles[1], int(beyond.argmax()))} is not a latitude.")
    axes, xy = provenance.reference["axes"], from_lonlat(lonlat, provenance.reference)
    others = [c for c in table.columns if c.name.casefold() not in map(str.casefold, axes)]
    made = [
        Column(0, name, "", list(map(repr, x.tolist()))) for name, x in zip(axes, xy.T, strict=True)
    ]
    dialect = replace(table.dialect, decimal=table.dialect.decimal or ".")
    places = place(replace(table, columns=[*others, *made], dialect=dialect))
    names, units, given = list(places.frame.names), list(places.frame.units), places.given.copy()
    at = sorted(map(names.index, axes))
    for i, column, values in zip(at, angles, lonlat.T, strict=True):
        names[i], units[i], given[:, i] = column.name, "deg", values
    return replace(
        places, frame=replace(places.frame, names=names, units=units), given=given, table=table
    )
