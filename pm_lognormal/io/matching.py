"""From another table's or map's coordinates to the data's, by meaning and not by position."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spaces.frames import Frame
from . import warn
from .axes import angle_of, angle_pair, as_angles, in_degrees
from .celestial import EQUATORIAL, angle_named, in_words, is_equatorial, is_modern, turned
from .table import Column, Table
from .units import converted, is_stated, parse_unit, ratio, units_in_names
from .values import holds_dates

TIME = r"t|time|date|datetime|timestamp|year|[hbm]?jd"
_PLANE = r"((utm|proj|coord|pos|point|grid)[_ .]?)?({})([_ .]?(utm|coord|pos|k?m|ft))?"
_DIRECTIONS = {
    "east": _PLANE.format("x|e|east|eastings?|rechtswert"),
    "north": _PLANE.format("y|n|north|northings?|hochwert"),
    "up": _PLANE.format("z"),
    "time": TIME,
}
_SPECTRAL = r"wave.*|awav|freq.*|ener.*|wavn|lam(bda)?|nu"
_UNIT_AS_NAME = r"seconds|minutes|hours|days|met(er|re)s|km|feet|miles"
_COLATITUDE = r"theta|co_?lat(itude)?"
_UNIX_MJD = 40587.0
_SAME_EPOCH = 1e-3  # days: one count of time, on two time scales


def direction_of(name: str) -> str:
    if role := angle_named(name)[0]:
        return "east" if role == "longitude" else "north"
    return next((way for way, x in _DIRECTIONS.items() if re.fullmatch(x, name, re.I)), "")


def angle_axes(frame: Frame) -> list[int]:
    """Which axes are the longitude and the latitude, also beside a third; or none."""
    if frame.east is not None:
        return [frame.east, 1 - frame.east]
    roles = [angle_named(name)[0] for name in frame.names]
    pair = [roles.index(role) for role in ("longitude", "latitude") if role in roles]
    return pair if frame.system and len(pair) == 2 else []


def directions(frame: Frame) -> list[str]:
    found = [direction_of(n) or "time" * d for n, d in zip(frame.names, frame.dates, strict=True)]
    for axis, way in zip(angle_axes(frame), ("east", "north"), strict=False):
        found[axis] = way
    return found


def reordered(frame: Frame, order: Sequence[int]) -> Frame:
    """What the axes mean, in another order."""

    def taken(values: Sequence[Any]) -> list[Any]:
        return [values[axis] for axis in order] if values else []

    names, units, dates, epochs = map(taken, (frame.names, frame.units, frame.dates, frame.epochs))
    return Frame(names, units, dates, system=frame.system, epochs=epochs)


def matching_columns(table: Table, frame: Frame) -> list[Column]:
    """For each axis the column of its name, or else the one of its meaning; or none at all."""
    present = {column.name.casefold(): column for column in table.columns if column.header}
    found = [present.get(name.casefold()) for name in frame.names]
    if not all(found) and (angles := angle_axes(frame)):
        pair = angle_pair(table.columns, frame.system) or angle_pair(as_angles(table.columns))
        for axis, column in zip(angles, pair, strict=False):
            found[axis] = column
    for axis, way in enumerate(directions(frame)):
        # Beside other columns, x and y are no longitude and latitude.
        if found[axis] is None and (frame.east is None or len(table.columns) == len(found)):
            alike = [c for c in table.columns if way and _direction(table, c) == way]
            found[axis] = alike[0] if len(alike) == 1 and alike[0] not in found else None
    columns = [column for column in found if column]
    return columns if len(columns) == len(found) else []


def in_order(pair: list[Column]) -> list[Column]:
    """Two columns that are known to be angles, with the longitude first."""
    if found := angle_pair(pair):
        return found
    for column in (column for column in pair if column.matches(_COLATITUDE)):
        raise InputError(
            f"{column.name!r} is named like an angle from the pole: give a longitude and a "
            "latitude, or add as_is='coords' if that is what these are."
        )
    if direction_of(pair[0].name) == "north" or direction_of(pair[1].name) == "east":
        raise InputError(
            f"The longitude comes first, but coords= has {pair[0].name!r} before {pair[1].name!r}: "
            "swap them, or add as_is='coords'."
        )
    return pair


def point_out_radians(lonlat: Array, frame: Frame) -> None:
    """Of angles without a unit that fill just the range of the whole sphere in radians."""
    lon, lat = lonlat[np.isfinite(lonlat).all(axis=1)].T
    within = lon.size > 9 and np.all(
        (-np.pi <= lon) & (lon <= 2 * np.pi) & (np.abs(lat) <= np.pi / 2)
    )
    if within and 5.5 < np.ptp(lon) <= 2 * np.pi and np.ptp(lat) > 2:
        warn(
            f"{', '.join(frame.names)} were read as degrees, but span the sphere in radians: "
            f"if they are radians, name them like '{frame.names[0]} [rad]'."
        )


def point_out_wrap(xy: Array, frame: Frame) -> None:
    """Of plain coordinates that lie on both sides of longitude 0 or 180, and nowhere between."""
    if xy.shape[1] == 2 and (known := xy[np.isfinite(xy).all(axis=1)]).size > 9:
        lon, lat = np.sort(known[:, 0]), known[:, 1]
        are_angles = np.abs(lat).max() <= 90 and lon[0] >= -180 and lon[-1] <= 360
        if are_angles and 340 < np.ptp(lon) <= 360 and np.diff(lon).max() > 240:
            warn(
                f"{', '.join(frame.names)} were read as plain numbers, but look like angles on "
                "both sides of a meridian: pass lonlat=True if they are, or else lonlat=False."
            )


def contradicts(table: Table, columns: Sequence[Column], frame: Frame) -> bool:
    """Whether a column's name says that it is another axis than the one in its position."""
    ours, names = directions(frame), [name.casefold() for name in frame.names]
    for axis, column in enumerate(columns):
        way, name = _direction(table, column), column.name.casefold()
        if frame.east is not None and column.matches(_COLATITUDE):
            return True
        if (way and ours[axis] not in ("", way)) or (name in names and name != names[axis]):
            return True
    return False


def _direction(table: Table, column: Column) -> str:
    by_role = {"longitude": "east", "latitude": "north"}.get(angle_of(column)[0])
    return by_role or direction_of(column.name) or "time" * holds_dates(table, column)


def translated(own: Array, theirs: Frame, ours: Frame, holder: str, advice: str) -> Array:
    """Axis by axis into our units and count of time, and then into our celestial frame."""
    angles = angle_axes(ours)
    units = [unit or assumed_unit(own, ours, axis) for axis, unit in enumerate(theirs.units)]
    own, theirs = in_degrees(own, replace(theirs, units=units), angles)
    for axis in set(range(own.shape[1])) - set(angles):
        found = _on_our_axis(own[:, axis], theirs, ours, axis)
        if found is None:
            raise InputError(
                f"In {holder}, {theirs.names[axis]!r} is in {theirs.units[axis]}, which cannot "
                f"be converted to the {ours.units[axis]} of {ours.names[axis]!r}: {advice}."
            )
        own[:, axis] = found
    if angles:
        _point_out_equinox(theirs, ours, angles)
        own[:, angles] = turned(own[:, angles], theirs.system, ours.system)
    return own


def _point_out_equinox(theirs: Frame, ours: Frame, angles: list[int]) -> None:
    """Beside ICRS or J2000 a bare ra and dec leave no doubt."""
    for bare, other in ((theirs, ours), (ours, theirs)):
        if (
            bare.system == EQUATORIAL
            and is_equatorial(other.system)
            and not is_modern(other.system)
        ):
            warn(
                f"{', '.join(bare.names[axis] for axis in angles)} state no equinox, and were "
                f"taken as {in_words(other.system)}, like the others: to state one, name them "
                "RAJ2000, DEJ2000 or RAB1950, DEB1950."
            )


def assumed_unit(own: Array, ours: Frame, axis: int) -> str:
    """The one that the data were given in; but numbers too large for radians are degrees."""
    if not ours.stated_units:
        return ""
    unit, angles = ours.stated_units[axis], np.abs(own[:, angle_axes(ours)])
    is_beyond = ratio(unit, "rad") == 1 and np.any(angles - 1e-6 > [2 * np.pi, np.pi / 2])
    return "deg" if is_beyond else unit


def _on_our_axis(values: Array, theirs: Frame, ours: Frame, axis: int) -> Array | None:
    (start, unit), (our_start, our_unit) = (_count_of_time(frame, axis) for frame in (theirs, ours))
    if start is not None and our_start is not None:
        are_counts = not (theirs.dates[axis] or ours.dates[axis])
        shift = 0 if are_counts and abs(start - our_start) < _SAME_EPOCH else start - our_start
        return (values * unit + shift) / our_unit
    if theirs.dates[axis] != ours.dates[axis]:
        form = "dates" if ours.dates[axis] else "numbers"
        raise InputError(
            f"The times in {theirs.names[axis]!r} must be given as the data's are, as {form}."
        )
    given, wanted = theirs.units[axis], ours.units[axis]
    if not (given and wanted):
        names = (
            f"_{frame.units[axis]}" if frame.units[axis] else frame.names[axis]
            for frame in (theirs, ours)
        )
        given, wanted = units_in_names(*names)
    if not given and re.fullmatch(_UNIT_AS_NAME, theirs.names[axis], re.IGNORECASE):
        given, wanted = theirs.names[axis], ours.units[axis]
    unknown = parse_unit(given) is None or parse_unit(wanted) is None
    if unknown and is_stated(given) and is_stated(wanted) and not ratio(given, wanted):
        warn(
            f"{theirs.names[axis]!r} is in {given!r} and {ours.names[axis]!r} in {wanted!r}, "
            "which were taken to match."
        )
    spectral = any(re.fullmatch(_SPECTRAL, x.names[axis], re.I) for x in (theirs, ours))
    return converted(values, given, wanted, u.spectral() if spectral else ())


def _count_of_time(frame: Frame, axis: int) -> tuple[float | None, float]:
    """The MJD of its zero, if that is known, and its unit in days."""
    if frame.dates[axis]:
        return _UNIX_MJD, 1.0
    unit = ratio(frame.units[axis] or "d", "d")
    return (frame.epochs[axis], unit) if frame.epochs and unit else (None, 1.0)


def check_kind(columns: Sequence[Column], theirs: Frame, ours: Frame, holder: str) -> None:
    """Of columns that were matched by meaning: angles go with angles, and the sky with the sky."""
    angles, names = angle_axes(ours), ", ".join(ours.names)
    pair = angle_pair(columns)
    given = f"{holder} has {', '.join(theirs.names)}, but the data"
    if pair and not angles and not all(angle_named(name)[0] for name in ours.names[:2]):
        if any(ratio(unit, "m") for unit in ours.units) or names.lower().count("ing") > 1:
            raise InputError(
                f"{given} {names}, in a projection that is not known: convert them, "
                "or say with predict_coords= that they are the same."
            )
        warn(f"{given} {names}; they were taken to be the same, as predict_coords= can confirm.")
    elif angles and theirs.system and not ours.system:
        if ours.on_earth:
            raise InputError(
                f"{given} {names}, of no celestial frame: say with predict_coords= that they "
                "are the same."
            )
        warn(f"{given} state no celestial frame; it was taken to be the same.")
