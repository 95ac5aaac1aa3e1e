"""The places at which to predict, from a table or an array, in the input's own coordinates."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.time import Time

from ..arrays import Array, as_array, unit_of
from ..errors import InputError
from ..provenance import Provenance
from ..responses.response import Points
from ..spaces.frames import Frame, Scaling
from ..spaces.grid import Grid
from ..spaces.points import as_points
from ..spaces.space import Space
from . import warn
from .axes import angle_of, angle_pair, as_angles, read_axes
from .celestial import are_alike
from .companion import Companion
from .formats import read_table
from .geographic_places import geographic_columns, projected
from .keywords import Reading, as_text
from .matching import (
    angle_axes,
    assumed_unit,
    check_kind,
    contradicts,
    matching_columns,
    translated,
)
from .objects import as_table, is_table
from .sources.columns import read_noise
from .sources.sight_lines import line_ends
from .table import Column, Table, listing
from .units import parse_unit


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
        units = {name: unit_of(x) for name, x in given.variables.items()}
        given = given.to_dataframe().reset_index()
        given.attrs["units"] = units
    elif isinstance(given, SkyCoord | Time):
        given = {frame.names[0]: given}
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
        return _lines(table, reading, chosen, space, provenance)
    if angles := geographic_columns(table, chosen, provenance):
        return projected(table, angles, provenance, lambda xy: _points(xy, None, space, provenance))
    return _points(table, chosen, space, provenance)


def _points(table: Table, chosen: str | None, space: Space, provenance: Provenance) -> Places:
    reading, frame = Reading(**provenance.keywords), provenance.frame
    given, own, shown = _positions(table, frame, reading, chosen, provenance.was_read)
    placed = _placed(own, frame, space)
    _count_lost(table, ~np.isfinite(placed).all(axis=1), "have no position")
    return Places(shown, given, placed, table=table)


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
    columns = [Column(0, str(header), "", ()) for header in given]
    labelled = any(c.name.casefold() in names or angle_of(c)[0] for c in columns)
    return not (labelled or provenance.own_axes) and all(x.kind in "iuf" for x in given.dtypes)


def _from_array(given: Any, space: Space, provenance: Provenance) -> Places:
    frame = provenance.frame
    if not provenance.own_axes or frame == Frame.of_space(space):
        if not isinstance(frame.projection, Scaling):
            warn(
                f"In a result of the command line, an array of places is in the map's own "
                f"{', '.join(space.dims)}: give a table to use {', '.join(frame.names)}."
            )
        if not hasattr(given, "to_value") and unit_of(given):  # a Column, or a DataArray
            given = as_array(given, "points") * (parse_unit(unit_of(given)) or 1)
        points = space.check_points(given, inside=False)
        return Places(Frame.of_space(space), points, points)
    own = as_points(as_array(given, "points"), space.ndim)
    theirs = replace(frame, units=[unit_of(given)] * space.ndim)
    placed = _placed(translated(own, theirs, frame, "the places", "convert it"), frame, space)
    if (lost := ~np.isfinite(placed).all(axis=1)).any():
        raise InputError(
            f"Point {lost.argmax()} has no place on the map: give {', '.join(frame.names)}."
        )
    return Places(_as_given(frame, theirs, own), own, placed)


def _positions(
    table: Table, frame: Frame, reading: Reading, chosen: str | None, check: bool = True
) -> tuple[Array, Array, Frame]:
    """As they are written; in the data's coordinates; and the frame in which they are written."""
    columns, angles = _columns(table, frame, chosen, reading.coords), angle_axes(frame)
    columns = as_angles(columns)
    if angles and (pair := angle_pair([columns[axis] for axis in angles])):
        columns[angles[0]], columns[angles[1]] = pair
    given, theirs = read_axes(table, columns, angles)
    if reading.takes_as_is("predict"):
        return given, given, frame
    if check and not chosen:
        check_kind(columns, theirs, frame, table.name)
    elif check and contradicts(table, columns, frame):
        warn(
            f"{', '.join(theirs.names)} were taken as {', '.join(frame.names)}, in the order of "
            "predict_coords=, though their names say otherwise."
        )
    own = translated(given, theirs, frame, table.name, "convert it, or pass as_is='predict'")
    return given, own, _as_given(frame, theirs, given)


def _as_given(ours: Frame, theirs: Frame, given: Array) -> Frame:
    """Predictions repeat the places, under the data's names if they are the same coordinates."""
    units = [x or assumed_unit(given, ours, i) or ours.units[i] for i, x in enumerate(theirs.units)]
    times = (
        (list(ours.dates), list(ours.epochs)),
        (list(theirs.dates), list(theirs.epochs or ours.epochs)),
    )
    same = are_alike(ours.system, theirs.system) and times[0] == times[1]
    return replace(theirs, names=ours.names if same else theirs.names, units=units)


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


def _lines(
    table: Table, reading: Reading, chosen: str | None, grid: Grid, provenance: Provenance
) -> Places:
    frame = Frame.from_description(**provenance.directions)
    given, polar, shown = _positions(table, frame, replace(reading, coords=None), chosen)
    if grid.ndim == 3 and np.any(np.abs(polar[:, 1]) > 90):
        raise InputError(f"A latitude in {table.name} is beyond 90 degrees: set predict_coords=.")
    ends = line_ends(polar)
    unknown = ~np.isfinite(ends).all(axis=1)
    outside = ~grid.holds(ends)
    _count_lost(table, unknown, "have no position")
    if outside.all():
        raise InputError(f"Every sight line leaves the grid, which spans {grid.bounds}.")
    _count_lost(table, outside & ~unknown, "are sight lines that leave the grid")
    ends[outside] = np.nan
    noise = None
    if reading.uncertainty and all(map(table.has, reading.uncertainty.split(","))):
        values = Companion(np.full(len(ends), np.nan), provenance.units["data"])
        noise = np.asarray(read_noise(table, reading, values).sd)
    return Places(shown, given, ends, True, noise, table)


def _count_lost(table: Table, lost: Any, fault: str) -> None:
    if lost.all():
        raise InputError(f"No row of {table.name} has a position.")
    if lost.any():
        warn(f"{lost.sum():,} of the rows of {table.name} {fault}, and stay blank.")


def _columns(table: Table, frame: Frame, chosen: str | None, of_data: str | None) -> list[Column]:
    """Those that the user names; else by name or meaning; else by position, as in the data."""
    columns = table.select(chosen) if chosen else matching_columns(table, frame)
    if not columns and len(table.columns) == len(frame.names):
        columns = [] if contradicts(table, table.columns, frame) else list(table.columns)
    elif not columns and of_data and of_data.replace(",", "").isdecimal():
        columns = table.select(of_data)
    if len(columns) != len(frame.names):
        raise InputError(
            f"Name the columns of {table.name} that hold {', '.join(frame.names)} "
            f"with predict_coords=; {listing(table.columns)}."
        )
    return columns
