"""The places at which to predict, from a table or an array, in the input's own coordinates."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_array
from ..errors import InputError
from ..provenance import Provenance
from ..responses.response import Points
from ..spaces.frames import Frame, Scaling
from ..spaces.grid import Grid
from ..spaces.points import as_points
from ..spaces.space import Space
from . import warn
from .formats import read_table
from .geographic_places import geographic_columns, projected
from .keywords import Reading, as_text
from .objects import as_table, is_table
from .sources.columns import IN_THE_SKY, LATITUDE, LONGITUDE, longitude_first, named, noise_per_row
from .sources.sight_lines import line_ends, polar_positions
from .table import Column, Table, listing
from .values import holds_dates, numbers


@dataclass(frozen=True)
class Places:
    """Points, or the ends of lines of sight from the origin."""

    frame: Frame
    given: Array  # in the frame's coordinates
    placed: Array  # in the space's; NaN where a row has no position
    are_lines: bool = False
    noise: Array | None = None  # where the table states that of each row
    table: Table | None = None  # whose other columns may hold covariates and exposures


def read_places(given: Any, coords: Any, space: Space, provenance: Provenance) -> Places:
    """`coords` names a table's columns, if they are not named as the data's are."""
    reading, frame = Reading(**provenance.keywords), provenance.frame
    dialect = reading.dialect(of_data=False)
    if isinstance(given, xr.Dataset):
        given = given.to_dataframe().reset_index()
    elif isinstance(given, Points):
        given = given.xy
    if isinstance(given, str | os.PathLike):
        table = read_table(Path(given).expanduser(), dialect)
    elif list(frame.dates) == [True] and _are_dates(given):
        table = as_table({frame.names[0]: np.ravel(given)}, dialect, "the dates")
    elif is_table(given) and (coords or not _is_array(given, space, provenance)):
        table = as_table(given, dialect)
    elif coords:
        raise InputError("predict_coords= names columns, but the places are an array.")
    else:
        return _from_array(given, space, provenance)
    chosen = None if coords is None else as_text(coords)
    if reading.distance and not _asks_for_points(table, frame, reading, chosen):
        assert isinstance(space, Grid)
        return _lines(table, reading, chosen, space)
    if angles := geographic_columns(table, chosen, provenance):
        return projected(
            table, angles, provenance, lambda xy: _points(xy, frame, space, None, None)
        )
    return _points(table, frame, space, chosen, reading.coords)


def _are_dates(given: Any) -> bool:
    if isinstance(given, pd.Series) or not is_table(given):
        cells = np.ravel(given)
        return cells.dtype.kind in "MU" or any(hasattr(x, "isoformat") for x in cells[:1])
    return False


def _is_array(given: Any, space: Space, provenance: Provenance) -> bool:
    """Whether pandas' object stands for a bare array, whose columns count by position."""
    if not isinstance(given, pd.DataFrame):
        return isinstance(given, pd.Series) and given.dtype.kind in "iuf" and space.ndim == 1
    if given.shape[1] != space.ndim or provenance.keywords.get("distance"):
        return False
    if not provenance.was_read:
        return True
    names = {name.casefold() for name in provenance.frame.names}
    labelled = any(Column(0, str(header), "", ()).name.casefold() in names for header in given)
    return not (labelled or provenance.own_axes) and all(x.kind in "iuf" for x in given.dtypes)


def _from_array(given: Any, space: Space, provenance: Provenance) -> Places:
    frame = provenance.frame
    if not provenance.own_axes or frame == Frame.of_space(space):
        if not isinstance(frame.projection, Scaling):
            warn(
                f"In a result of the command line, an array of places is in the map's own "
                f"{', '.join(space.dims)}: give a table to use {', '.join(frame.names)}."
            )
        points = space.check_points(given, inside=False)
        return Places(Frame.of_space(space), points, points)
    unit = frame.units[0] if len(set(frame.units)) == 1 else ""
    own = as_points(as_array(given, "points", unit=unit), space.ndim)
    placed = _placed(own, frame, space)
    if (lost := ~np.isfinite(placed).all(axis=1)).any():
        raise InputError(
            f"Point {lost.argmax()} has no place on the map: give {', '.join(frame.names)}."
        )
    return Places(frame, own, placed)


def _points(
    table: Table, frame: Frame, space: Space, chosen: str | None, of_data: str | None
) -> Places:
    columns = _columns(table, _names_in(table, frame), chosen, of_data)
    if frame.east is not None and longitude_first(columns) == longitude_first(columns[::-1]):
        columns = longitude_first(columns)[:: -1 if frame.east else 1]
    if [holds_dates(table, column) for column in columns] != list(frame.dates):
        form = "dates" if any(frame.dates) else "numbers"
        raise InputError(f"The times in {table.name} must be given as the data's are, as {form}.")
    given = np.column_stack([numbers(table, column, coordinate=True) for column in columns])
    placed = _placed(given, frame, space)
    _count_lost(table, ~np.isfinite(placed).all(axis=1), "have no position")
    return Places(frame, given, placed, table=table)


def _names_in(table: Table, frame: Frame) -> list[str]:
    """On the Earth, lon and lat are the same as longitude and latitude."""
    angles = named(table.columns, (LONGITUDE, LATITUDE))
    if (
        not (frame.on_earth and angles)
        or angles[0].matches(IN_THE_SKY)
        or all(map(table.has, frame.names))
    ):
        return list(frame.names)
    return [column.name for column in angles][:: -1 if frame.east else 1]


def _placed(own: Array, frame: Frame, space: Space) -> Array:
    """Where longitude is itself an axis of the grid, it may be counted from 0 or from -180."""
    in_degrees = isinstance(frame.projection, Scaling) and set(frame.units) == {"deg"}
    if in_degrees and isinstance(space, Grid) and frame.east is not None:
        own, middle = own.copy(), frame.from_space(space.centre)[frame.east]
        own[:, frame.east] -= 360 * np.round((own[:, frame.east] - middle) / 360)
    return frame.to_space(own)


def _asks_for_points(table: Table, frame: Frame, reading: Reading, chosen: str | None) -> bool:
    """Beside lines of sight, the map's own x, y and z ask for the field itself."""
    if chosen:
        return [c.name.casefold() for c in table.select(chosen)] == list(frame.names)
    return all(map(table.has, frame.names)) and not table.has(reading.distance)


def _lines(table: Table, reading: Reading, chosen: str | None, grid: Grid) -> Places:
    names = [*reading.coords.split(","), reading.distance]
    columns = _columns(table, names, chosen, None)
    columns = [*longitude_first(columns[:-1]), columns[-1]]
    polar = polar_positions(table, columns)
    ends = line_ends(polar)
    unknown = ~np.isfinite(ends).all(axis=1)
    outside = ~grid.holds(ends)
    _count_lost(table, unknown, "have no position")
    if outside.all():
        raise InputError(f"Every sight line leaves the grid, which spans {grid.bounds}.")
    _count_lost(table, outside & ~unknown, "are sight lines that leave the grid")
    ends[outside] = np.nan
    frame = replace(Frame.plain(names, "deg"), units=[*["deg"] * (grid.ndim - 1), grid.unit])
    stated = reading.noise and all(map(table.has, reading.noise.split(",")))
    return Places(frame, polar, ends, True, noise_per_row(table, reading, "") if stated else None)


def _count_lost(table: Table, lost: Any, fault: str) -> None:
    if lost.all():
        raise InputError(f"No row of {table.name} has a position.")
    if lost.any():
        warn(f"{lost.sum():,} of the rows of {table.name} {fault}, and stay blank.")


def _columns(
    table: Table, names: list[str], chosen: str | None, of_data: str | None
) -> list[Column]:
    """The columns that the user names; else those named, or else numbered, as in the data."""
    present = {column.name.casefold(): column for column in table.columns if column.header}
    wanted = [name.casefold() for name in names]
    columns = []
    if chosen:
        columns = table.select(chosen)
    elif all(name in present for name in wanted):
        columns = [present[name] for name in wanted]
    elif len(table.columns) == len(wanted) and not present.keys() & set(wanted):
        columns = table.columns
    elif of_data and of_data.replace(",", "").isdecimal():
        columns = table.select(of_data)
    if len(columns) != len(wanted):
        raise InputError(
            f"Name the columns of {table.name} that hold {', '.join(names)} "
            f"with predict_coords=; {listing(table.columns)}."
        )
    return columns
