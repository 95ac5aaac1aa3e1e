"""Tables of values at scattered places or times."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...provenance import Provenance
from ...responses.response import Points
from ...spaces.frames import FlatMap, Frame, Scaling
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from .. import warn
from ..axes import angle_of, angle_pair, as_angles, in_degrees, read_axes
from ..keywords import Reading
from ..matching import in_order, point_out_radians, point_out_wrap
from ..table import Column, Table
from ..units import common_unit, units_in_names
from ..values import numbers_or_limits
from . import gridding
from .columns import check_degrees, choose_columns, companion_columns
from .conditions import is_map, named_columns, row_conditions
from .covariates import covariate_layers, with_layers
from .labels import point_out_labels
from .source import Source
from .usable import usable_rows

_DAY_COUNTS = ("MJD", "JD")


def point_source(table: Table, reading: Reading) -> Source:
    coords, value = choose_columns(table, reading)
    coords, xy, frame = locate_rows(table, coords, reading)
    data, limits = numbers_or_limits(table, value)
    given = row_conditions(table, reading, data, limits)
    keep, noise, used = usable_rows(
        table, reading, value, data, xy, "rows", given.needs, given.censored
    )
    xy[~keep] = np.nan
    check_angles(table, coords, xy, frame)
    space, frame, about = space_for(xy[keep], frame, reading)
    taken = {column.number for column in (*coords, value, *companion_columns(table, reading))}
    taken |= {table[condition.name].number for condition in reading.where or ()}
    point_out_labels(table, taken, np.flatnonzero(keep), frame.to_space(xy[keep]), data[keep])
    provenance = Provenance(
        frame,
        value.name,
        axis_labels=axis_labels(frame),
        keywords=reading.for_places() | named_columns(table, reading),
        summary=[
            ("Read", f"{table.name}, {value.name!r} over {', '.join(frame.names)}: {used}"),
            ("Map", gridding.describe_space(space) + about),
        ],
    )
    source = Source(
        space,
        data[keep],
        noise,
        provenance,
        Points(frame.to_space(xy[keep])),
        value.unit,
        conditions=given.of_rows(keep),
        locate=lambda datum: table.locate(int(np.flatnonzero(keep)[datum])),
    )
    maps = [covariate for covariate in reading.covariates or () if is_map(table, covariate)]
    return with_layers(source, covariate_layers(maps, frame, reading), xy[keep])


def locate_rows(
    table: Table, coords: list[Column], reading: Reading
) -> tuple[list[Column], Array, Frame]:
    """The columns, longitude first; each row's place in them; and what they mean."""
    if not coords:
        return coords, *_row_numbers(table)
    coords = as_angles(coords)
    if not _is_angular(coords, reading):
        xy, frame = _positions(table, coords)
        if reading.lonlat is None:
            point_out_wrap(xy, frame)
        return coords, xy, frame
    coords = coords if reading.takes_as_is("coords") else in_order(coords)
    xy, frame = in_degrees(*read_axes(table, coords, (0, 1)), (0, 1))
    if not any(column.unit for column in coords):
        point_out_radians(xy, frame)
    return coords, xy, replace(frame, east=0, on_earth=not frame.system)


def check_angles(table: Table, coords: list[Column], xy: Array, frame: Frame) -> None:
    if frame.east is not None:
        advice = "give coords= as longitude,latitude, or pass lonlat=False for plain coordinates"
        check_degrees(table, coords, xy, advice)


def space_for(own: Array, frame: Frame, reading: Reading) -> tuple[Grid | Sphere, Frame, str]:
    """The space, the frame with its way onto that, and a phrase on any projection."""
    if frame.east is None:
        return _flat(own, frame, reading), frame, ""
    return _curved(own, frame, reading)


def axis_labels(frame: Frame) -> list[str]:
    if isinstance(frame.projection, FlatMap):
        return ["east", "north"]
    # The grid's unit is the day, which leaves the epoch unsaid.
    axes = zip(frame.names, frame.units, strict=True)
    return [f"{name}, {unit}" if unit in _DAY_COUNTS else name for name, unit in axes]


def _is_angular(coords: list[Column], reading: Reading) -> bool:
    if reading.lonlat or reading.nside:
        if len(coords) != 2:
            raise InputError("lonlat= and nside= need two coordinates: longitude and latitude.")
        return True
    by_name = reading.lonlat is None and bool(angle_pair(coords))
    if by_name and len(coords) == 3:
        warn("Beside a third coordinate, longitude and latitude are taken as plain numbers.")
    # A pair of two frames counts too, and is then refused.
    by_role = sorted(angle_of(column)[0] for column in coords) == ["latitude", "longitude"]
    return len(coords) == 2 and (by_name or (by_role and reading.lonlat is None))


def _row_numbers(table: Table) -> tuple[Array, Frame]:
    """A bare list of values is an evenly sampled series."""
    if table.picked is not None:
        return np.flatnonzero(table.picked)[:, None] + 1.0, Frame.plain(["row"])
    if np.any(np.diff(table.lines) > 1):
        warn(
            f"Empty lines in {table.name} were skipped; "
            "write NA on those that stand for a missing sample."
        )
    return np.arange(1.0, len(table.lines) + 1)[:, None], Frame.plain(["row"])


def _positions(table: Table, coords: list[Column]) -> tuple[Array, Frame]:
    xy, frame = read_axes(table, coords, ())
    for column, is_date, days in zip(coords, frame.dates, xy.T, strict=True):
        if column.matches("date|datetime") and not (is_date or column.unit or _are_years(days)):
            warn(
                f"{column.name!r} holds plain numbers, such as {column.cells[0]}, and the results "
                "keep them: to get dates, format the column as dates before saving it."
            )
    if len(coords) > 1 and not any(frame.units):
        units = [units_in_names(name, frame.names[0])[0] for name in frame.names]
        frame = replace(frame, units=units) if all(units) and len(set(units)) > 1 else frame
    factors = common_unit(_lengths(frame))[1]
    return xy, frame if set(factors) == {1} else replace(frame, projection=Scaling(factors))


def _lengths(frame: Frame) -> list[str]:
    units = zip(frame.units, frame.dates, strict=True)
    return ["day" if is_date or unit in _DAY_COUNTS else unit for unit, is_date in units]


def _are_years(times: Array) -> bool:
    return not np.any((times < 1500) | (times > 2200))


def _flat(xy: Array, frame: Frame, reading: Reading) -> Grid:
    unit = common_unit(_lengths(frame))[0]
    if unit is None:
        warn(
            "The coordinates have different units, but the field is taken to vary alike over "
            "one unit of each: rescale them if it does not."
        )
    return gridding.grid_for(frame.to_space(xy), reading.pixels, unit or "")


def _curved(lonlat: Array, frame: Frame, reading: Reading) -> tuple[Grid | Sphere, Frame, str]:
    """A region goes on a flat map, where it can have fine pixels; anything larger on the sphere."""
    centre, radius = gridding.middle(lonlat)
    if reading.nside or (radius > gridding.FLAT_RADIUS and not reading.pixels):
        return gridding.sphere_for(lonlat, reading.nside), frame, ""
    unit, per_degree = ("km", math.radians(gridding.EARTH_RADIUS)) if frame.on_earth else ("deg", 1)
    flat = FlatMap(centre.tolist(), per_degree, signed=bool(lonlat[:, 0].max() <= 180))
    about = f", on a flat map about longitude {centre[0]:.6f}, latitude {centre[1]:.6f}"
    grid = gridding.grid_for(flat.to_space(lonlat), reading.pixels, unit)
    return grid, replace(frame, projection=flat), about
