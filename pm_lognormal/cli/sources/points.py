"""Tables of values at scattered places or times."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io import warn
from ...io.table import Column, Table
from ...io.values import holds_dates, numbers
from ...responses.response import Points
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from ..options import Reading
from . import gridding
from .columns import LATITUDE, LONGITUDE, choose_columns, longitude_first, named
from .source import Frame, Source
from .usable import usable_rows

_DAY_COUNTS = ("MJD", "JD")


def point_source(table: Table, reading: Reading) -> Source:
    coords, value = choose_columns(table, reading)
    angular = _is_angular(coords, reading)
    coords = longitude_first(coords) if angular else coords
    on_earth = angular and not coords[0].matches("ra.*|[ge]lon.*")
    xy, frame = _positions(table, coords)
    data = numbers(table, value)
    keep, noise, used = usable_rows(table, reading, value.name, data, xy, "rows")
    xy[~keep] = np.nan
    if angular:
        _check_degrees(table, coords, xy)
        space, frame, about = _curved(xy[keep], frame, on_earth, reading)
    else:
        space, about = _flat(xy[keep], frame, coords, reading), ""
    axis_names = ["east", "north"] if angular and isinstance(space, Grid) else list(frame.names)
    for axis, column in enumerate(coords):
        if column.unit in _DAY_COUNTS:  # the grid's unit is the day, which leaves the epoch unsaid
            axis_names[axis] += f", {column.unit}"
    return Source(
        space,
        data[keep],
        noise,
        frame,
        [
            ("Read", f"{table.path.name}, {value.name!r} over {', '.join(frame.names)}: {used}"),
            ("Map", gridding.describe_space(space) + about),
        ],
        response=Points(frame.to_space(xy[keep])),
        unit=value.unit,
        name=value.name,
        axis_names=axis_names,
        on_earth=on_earth,
    )


def _is_angular(coords: list[Column], reading: Reading) -> bool:
    if reading.lonlat or reading.nside:
        if len(coords) != 2:
            raise InputError("--lonlat and --nside need two --coords: longitude and latitude.")
        return True
    by_name = reading.lonlat is None and bool(named(coords, (LONGITUDE, LATITUDE)))
    if by_name and len(coords) == 3:
        warn("Beside a third coordinate, longitude and latitude are taken as plain numbers.")
    return by_name and len(coords) == 2


def _positions(table: Table, coords: list[Column]) -> tuple[Array, Frame]:
    if not coords:  # a bare list of values is an evenly sampled series
        if np.any(np.diff(table.lines) > 1):
            warn(
                f"Empty lines in {table.path.name} were skipped; "
                "write NA on those that stand for a missing sample."
            )
        return np.arange(1.0, len(table.lines) + 1)[:, None], Frame(["row"], [False])
    xy = np.column_stack([numbers(table, column, coordinate=True) for column in coords])
    dates = [holds_dates(table, column) for column in coords]
    for column, is_date in zip(coords, dates, strict=True):
        if column.matches("date|datetime") and not (is_date or column.unit):
            warn(
                f"{column.name!r} holds plain numbers, such as {column.cells[0]}, and the results "
                "keep them: to get dates, format the column as dates before saving it."
            )
    return xy, Frame([column.name for column in coords], dates)


def _flat(xy: Array, frame: Frame, coords: list[Column], reading: Reading) -> Grid:
    units = {"day" if d else c.unit for c, d in zip(coords, frame.dates, strict=False)} or {""}
    if len(units) > 1:
        warn(
            "The coordinates have different units, but the field is taken to vary alike over "
            "one unit of each: rescale them if it does not."
        )
    unit = units.pop() if len(units) == 1 else ""
    return gridding.grid_for(xy, reading.pixels, "day" if unit in _DAY_COUNTS else unit)


def _check_degrees(table: Table, coords: list[Column], lonlat: Array) -> None:
    for column, values, limit in zip(coords, lonlat.T, (360, 90), strict=True):
        if (beyond := np.abs(values) > limit).any():
            raise InputError(
                f"{table.place(column, int(beyond.argmax()))} is beyond {limit} degrees: give "
                "--coords as longitude,latitude, or pass --no-lonlat for plain coordinates."
            )


def _curved(
    lonlat: Array, frame: Frame, on_earth: bool, reading: Reading
) -> tuple[Grid | Sphere, Frame, str]:
    """A region goes on a flat map, where it can have fine pixels; anything larger on the sphere."""
    frame = replace(frame, angular=True)
    centre, radius = gridding.middle(lonlat)
    if reading.nside or (radius > gridding.FLAT_RADIUS and not reading.pixels):
        return gridding.sphere_for(lonlat, reading.nside), frame, ""
    unit, per_degree = ("km", np.radians(gridding.EARTH_RADIUS)) if on_earth else ("deg", 1.0)
    there, back = gridding.flat_map(centre, per_degree, signed=lonlat[:, 0].max() <= 180)
    about = f", on a flat map about longitude {centre[0]:.6f}, latitude {centre[1]:.6f}"
    grid = gridding.grid_for(there(lonlat), reading.pixels, unit)
    return grid, replace(frame, to_space=there, from_space=back), about
