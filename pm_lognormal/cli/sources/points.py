"""Tables of values at scattered places or times."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io import warn
from ...io.table import Column, Table
from ...io.values import holds_dates, numbers
from ...measurement.response import Points
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from ..options import Reading
from . import gridding
from .columns import (
    LATITUDE,
    LONGITUDE,
    choose_columns,
    longitude_first,
    named,
    read_mask,
    read_noise,
)
from .source import Frame, Source, needs_of, usable


def point_source(table: Table, reading: Reading) -> Source:
    coords, value = choose_columns(table, reading)
    angular = _is_angular(coords, reading)
    coords = longitude_first(coords) if angular else coords
    on_earth = angular and not coords[0].matches("ra.*|[ge]lon.*")
    xy, frame = _positions(table, coords)
    data, noise = numbers(table, value), read_noise(table, reading)
    needs = needs_of(data, noise, read_mask(table, reading))
    needs["without a position"] = np.all(np.isfinite(xy), axis=1)
    keep, used = usable(needs, "rows")
    check_noise(table, noise, keep)
    xy[~keep] = np.nan
    if angular:
        _check_degrees(table, coords, xy)
        space, frame, about = _curved(xy[keep], frame, on_earth, reading)
    else:
        space, about = _flat(xy[keep], frame, coords, reading), ""
    flattened = angular and isinstance(space, Grid)
    return Source(
        space,
        data[keep],
        noise[keep] if isinstance(noise, np.ndarray) else noise,
        frame,
        [
            ("Read", f"{table.path.name}, {value.name!r} over {', '.join(frame.names)}: {used}"),
            ("Map", describe_space(space) + about),
        ],
        response=Points(frame.to_space(xy[keep])),
        unit=value.unit,
        name=value.name,
        axis_names=("east", "north") if flattened else frame.names,
        on_earth=on_earth,
    )


def check_noise(table: Table, noise: Any, keep: Any) -> None:
    if isinstance(noise, np.ndarray) and (bad := keep & (noise <= 0)).any():
        level, line = noise[bad.argmax()], table.lines[bad.argmax()]
        raise InputError(
            f"The noise on line {line} of {table.path.name} is {level:g}, but must be positive: "
            f"mend it, or leave out such rows with --missing={level:g}."
        )


def describe_space(space: Any) -> str:
    if isinstance(space, Sphere):
        return f"the whole sphere at nside {space.nside} (--nside changes it)"
    sizes = " x ".join(f"{e / n:.4g}" for e, n in zip(space.extent, space.shape, strict=True))
    pixels = f"{' x '.join(map(str, space.shape))} pixels of {sizes} {space.unit}"
    return f"{pixels.rstrip()} (--pixels changes it)"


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
    return xy, Frame([c.name for c in coords], [holds_dates(table, c) for c in coords])


def _flat(xy: Array, frame: Frame, coords: list[Column], reading: Reading) -> Grid:
    units = {"day" if d else c.unit for c, d in zip(coords, frame.dates, strict=False)} or {""}
    if len(units) > 1:
        warn(
            "The coordinates have different units, but the field is taken to vary alike over "
            "one unit of each: rescale them if it does not."
        )
    unit = units.pop() if len(units) == 1 else ""
    return gridding.grid_for(xy, reading.pixels, "day" if unit in ("MJD", "JD") else unit)


def _check_degrees(table: Table, coords: list[Column], lonlat: Array) -> None:
    for column, values, limit in zip(coords, lonlat.T, (360, 90), strict=True):
        if (beyond := np.abs(values) > limit).any():
            raise InputError(
                f"{table.place(column, int(beyond.argmax()))} is beyond {limit} degrees: give "
                "--coords as longitude,latitude, or pass --no-lonlat for plain coordinates."
            )


def _curved(
    lonlat: Array, frame: Frame, on_earth: bool, reading: Reading
) -> tuple[Any, Frame, str]:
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
