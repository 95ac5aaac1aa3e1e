"""Tables of integrals along lines of sight, from an observer at the origin."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...provenance import Provenance
from ...responses.lines_of_sight import LinesOfSight
from ...spaces.frames import Frame
from ..axes import angle_pair, in_degrees, read_axes
from ..keywords import Reading
from ..table import Column, Table, listing
from ..values import numbers_or_limits
from . import gridding
from .columns import check_degrees, choose_columns, longitude_first
from .conditions import row_conditions
from .lengths import to_length
from .source import Source
from .usable import usable_rows

_MARGIN = 0.05  # of the box on each side, so that it also holds most lines like those fitted


def sight_line_source(table: Table, reading: Reading) -> Source:
    distance = table[reading.distance]
    if not reading.coords:
        reading = replace(reading, coords=[c.header for c in _evident_direction(table)])
    direction, value = choose_columns(table, reading, distance)
    if len(direction) > 2:
        raise InputError("With distance=, coords= is the direction: one angle, or two.")
    columns = [*longitude_first(direction), distance]
    limit = np.inf
    if reading.max_distance:
        limit = to_length(reading.max_distance, distance.unit, "max_distance=")
    angles = range(len(direction))
    polar, directions = in_degrees(*read_axes(table, columns, angles), angles)
    check_degrees(table, columns[:-1], polar, "give coords= as longitude,latitude")
    (data, limits), ends = numbers_or_limits(table, value), line_ends(polar)
    given = row_conditions(table, reading, data, limits)
    near = {f"beyond {limit:g} {distance.unit}".rstrip(): ~(polar[:, -1] > limit)}
    keep, noise, used = usable_rows(
        table, reading, value, data, ends, "sight lines", near, given.censored
    )

    ends, observer = ends[keep], np.zeros(len(columns))
    low, high = ends.min(axis=0).clip(max=0), ends.max(axis=0).clip(min=0)
    margin = _MARGIN * (high - low)
    corners = np.clip([low - margin, high + margin], -limit, limit)
    grid = gridding.grid_for(np.vstack([observer, corners, ends]), reading.pixels, distance.unit)
    names = [column.name for column in columns]
    towards = [f"x towards {names[0]} 0", "y towards 90", f"z towards {names[1]} 90"][: grid.ndim]
    keywords = {"coords": names[:-1], "distance": names[-1], "systematic": reading.systematic}
    if isinstance(reading.uncertainty, str):
        keywords[reading.noise_keyword] = reading.uncertainty
    provenance = Provenance(
        Frame.of_space(grid),
        f"{value.name} per unit distance" if not distance.unit else value.name,
        keywords=reading.for_places() | keywords,
        directions=replace(directions, east=0 if len(direction) == 2 else None).describe(),
        summary=[
            ("Read", f"{table.name}, {value.name!r} along {', '.join(names)}: {used}"),
            ("Map", f"{gridding.describe_space(grid)}; observer at 0, {', '.join(towards)}"),
        ],
    )
    lines, given = LinesOfSight(observer, ends), given.of_rows(keep)
    return Source(grid, data[keep], noise, provenance, lines, value.unit, conditions=given)


def line_ends(polar: Array) -> Array:
    """Cartesian, with NaN where the distance is not positive."""
    *angles, distance = polar.T
    lon, lat = np.radians(angles[0]), np.radians(angles[1]) if len(angles) == 2 else 0 * distance
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)][: polar.shape[1]]
    return (np.where(distance > 0, distance, np.nan) * np.array(unit)).T


def _evident_direction(table: Table) -> list[Column]:
    if found := angle_pair(table.columns):
        return found
    raise InputError(
        f"Say which columns of {table.name} hold the direction with coords=; "
        f"{listing(table.columns)}."
    )
