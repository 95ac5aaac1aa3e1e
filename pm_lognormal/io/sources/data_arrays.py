"""xarray's arrays. An evenly spaced one is its own grid; any other is read as a table."""

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...arrays import Array, as_array, unit_of
from ...errors import InputError
from ...labelled import aligned
from ...provenance import Provenance
from ...spaces.frames import Frame, Scaling, from_datetimes
from ...spaces.grid import Grid
from .. import warn
from ..celestial import angle_named
from ..companion import Companion
from ..grids import cf
from ..keywords import Reading
from ..objects import as_table
from ..table import Table
from ..units import common_unit, ratio
from .gridding import EARTH_RADIUS
from .maps import describe_grid, observed
from .other_maps import image_companion
from .source import Source

_ROLES: dict[str | None, str] = {"lon": "longitude", "lat": "latitude"}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_SLACK = 0.02  # of a step: coordinates are often stored in single precision


def with_companions(data: Any, reading: Reading) -> tuple[xr.DataArray, Reading]:
    """The array to fit, and the keywords with all that goes with it laid out as it is."""
    data = _unpacked(data)
    array = _variable(data, reading) if isinstance(data, xr.Dataset) else data
    names = data.variables if isinstance(data, xr.Dataset) else data.coords

    def laid_out(role: str, given: Any) -> Any:
        given = data[given] if isinstance(given, str) and given in names else given
        if not isinstance(given, xr.DataArray):
            return given
        return aligned(_unpacked(given), array, role).squeeze().rename(given.name)

    reading = reading.with_arrays(laid_out)
    for name, index in array.indexes.items():
        if getattr(index, "tz", None):  # neither NumPy nor netCDF has time zones
            array = array.assign_coords({name: index.tz_convert(None)})
    if array.size < 2:
        raise InputError("A field needs more than one value.")
    return array.squeeze(), reading


def _unpacked(data: Any) -> Any:
    """With the nulls and the scale that its attributes still declare, if it was opened raw."""
    if isinstance(data, xr.Dataset):
        return data.assign({name: _unpacked(x) for name, x in data.data_vars.items()})
    if data.dtype.kind not in "iuf" or not data.attrs.keys() & set(_PACKING):
        return data
    raw = xr.Dataset({"values": xr.Variable(data.dims, data.values, data.attrs)})
    found = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)
    return xr.DataArray(
        found["values"].data, data.coords, data.dims, data.name, found["values"].attrs
    )


def _variable(dataset: xr.Dataset, reading: Reading) -> xr.DataArray:
    value, taken = reading.value, [given for given in reading.per_datum if isinstance(given, str)]
    names = [name for name, x in dataset.data_vars.items() if x.ndim and name not in taken]
    if value not in names and (value or len(names) != 1):
        raise InputError(
            f"Say which variable of the Dataset to fit with value=; it has {_listing(names)}."
        )
    return dataset[value or names[0]]


def _listing(names: Any) -> str:
    return ", ".join(map(repr, names))


def is_gridded(array: xr.DataArray, reading: Reading) -> bool:
    if reading.coords or reading.pixels:
        return False
    if array.ndim > 3:
        raise InputError(
            f"A field has one to three axes, but the array has {_listing(array.dims)}: "
            "select from it with where=."
        )
    return all(_is_even(_positions(array, dim)) or _is_monthly(array[dim]) for dim in array.dims)


def _positions(array: xr.DataArray, dim: Hashable) -> Array:
    """Along one axis. Labels that are neither numbers nor dates count as 0, 1, 2 and so on."""
    labels = array[dim].values
    if labels.dtype.kind == "M":
        return from_datetimes(labels)
    if labels.dtype.kind == "m":
        return labels / np.timedelta64(1, "D")
    if labels.dtype.kind not in "iuf":
        return np.arange(float(labels.size))
    if cf.angle_of(dim, array[dim]) == "lon":  # a region may lie across the date line
        return np.unwrap(labels.astype(float), period=360)
    return labels.astype(float)


def _is_even(positions: Array) -> bool:
    even, step = np.linspace(positions[0], positions[-1], positions.size, retstep=True)
    return bool(np.abs(positions - even).max() < _SLACK * abs(step))


def _is_monthly(axis: xr.DataArray) -> bool:
    """Months differ in length, but a step of one, or of twelve, is still a step."""
    if axis.dtype.kind != "M":
        return False
    days, months = from_datetimes(axis.values), np.diff(axis.values.astype("datetime64[M]"))
    near = np.abs(days - np.linspace(days[0], days[-1], days.size)).max() < 4
    return bool(near and months[0] and (months == months[0]).all())


def array_table(array: xr.DataArray, reading: Reading, holder: str) -> tuple[Table, Reading]:
    """One row for each entry, with all its coordinates."""
    name = _name(array) or "value"
    spread = {str(key): x.variable.set_dims(dict(array.sizes)) for key, x in _coords(array).items()}
    columns = {key: x.transpose(*array.dims).values.ravel() for key, x in spread.items()}
    rows = pd.DataFrame(columns | {name: array.values.ravel()})
    units = {key: _length_unit(x) for key, x in _coords(array).items()} | {name: unit_of(array)}
    reading = reading.with_arrays(lambda _, given: _flat(given))
    coords = reading.coords or tuple(array.dims)
    table = as_table(rows, reading.dialect(), holder, units)
    roles = {str(key): _ROLES.get(cf.angle_of(key, x), "") for key, x in array.coords.items()}
    marked = [replace(column, role=roles.get(column.header, "")) for column in table.columns]
    return replace(table, columns=marked), replace(reading, coords=coords, value=name)


def _flat(given: Any) -> Any:
    if not np.ndim(given):
        return given
    flat = pd.Series(as_array(given, "array").ravel(), name=getattr(given, "name", None))
    flat.attrs = {**getattr(given, "attrs", {}), "units": unit_of(given)}
    return flat


def array_source(array: xr.DataArray, reading: Reading, holder: str) -> Source:
    values, unit, name = as_array(array, "data"), unit_of(array), _name(array)
    array, stated_units = _in_degrees(array, reading)

    fetch = partial(image_companion, None, reading)
    data, noise, given, used = observed(Companion(values, unit, name), holder, reading, fetch)
    frame, length = _frame(array, reading)
    frame = replace(frame, stated_units=stated_units)
    ends = frame.to_space(np.array([_positions(array, dim)[[0, -1]] for dim in array.dims]).T)
    spacing = (ends[1] - ends[0]) / np.subtract(array.shape, 1)
    grid = Grid(array.shape, spacing * array.shape, ends[0] - spacing / 2, reading.periodic, length)
    dims = dict(zip(array.dims, grid.dims, strict=True))
    subject = repr(name) if name else "values"
    provenance = Provenance(
        frame,
        name,
        keywords=reading.for_places(),
        summary=[
            ("Read", f"{holder}, {subject} over {', '.join(frame.names)}: {used}"),
            ("Grid", describe_grid(grid)),
        ],
        coords=Provenance.coords_of(array.assign_coords(_coords(array)), dims),
    )
    return Source(grid, data, noise, provenance, unit=unit, conditions=given)


def _in_degrees(array: xr.DataArray, reading: Reading) -> tuple[xr.DataArray, list[str]]:
    """With longitude and latitude in degrees; and their own units, if these were others."""
    units = [_length_unit(array[dim]) or "deg" for dim in array.dims]
    factors = [ratio(unit, "deg") or 1 for unit in units]
    if set(factors) == {1} or _east(array, reading) is None:
        return array, []
    coords = {
        dim: (dim, array[dim].values * factor, {**array[dim].attrs, "units": "deg"})
        for dim, factor in zip(array.dims, factors, strict=True)
    }
    return array.assign_coords(coords), units


def _name(array: xr.DataArray) -> str:
    return "" if array.name is None else str(array.name)


def _coords(array: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """With an index for each dimension that has no labels."""
    return {key: array[key] for key in (*array.dims, *array.coords)}


def _length_unit(coordinate: xr.DataArray) -> str:
    if coordinate.dtype.kind in "mM":
        return "day"
    return re.sub(r"^degrees?(_?(north|east|N|E))?$", "deg", unit_of(coordinate))


def _frame(array: xr.DataArray, reading: Reading) -> tuple[Frame, str]:
    """The array's coordinates, and the grid's unit of length."""
    names, axes = [str(dim) for dim in array.dims], [_positions(array, dim) for dim in array.dims]
    units = [_length_unit(array[dim]) for dim in array.dims]
    dates = [array[dim].dtype.kind == "M" for dim in array.dims]
    factors = np.sign([axis[-1] - axis[0] for axis in axes])
    east = _east(array, reading)
    if east is None:
        length, scales = common_unit(units)
        if length is None:
            warn(
                "The coordinates have different units, so lengths are in pixels, alike on all axes."
            )
            factors, length = np.array([(x.size - 1) / (x[-1] - x[0]) for x in axes]), "pixel"
        else:
            factors = factors * scales
            length = length if any(dim in array.coords for dim in array.dims) else "pixel"
        return Frame(names, units, dates, Scaling(factors.tolist())), length
    latitudes = axes[1 - east]
    if np.abs(latitudes).max() > 90:
        raise InputError(
            f"{names[1 - east]!r} is beyond 90 degrees: pass lonlat=False for plain coordinates."
        )
    system = angle_named(names[east])[1]
    on_earth = not system
    factors *= math.radians(EARTH_RADIUS) if on_earth else 1.0
    factors[east] *= math.cos(math.radians(latitudes.mean()))
    frame = Frame(names, ["deg"] * 2, dates, Scaling(factors.tolist()), east, on_earth, system)
    return frame, "km" if on_earth else "deg"


def _east(array: xr.DataArray, reading: Reading) -> int | None:
    """Which of two axes is the longitude, if the other is the latitude."""
    if reading.lonlat is False:
        return None
    for east, (lon, lat) in enumerate([array.dims, array.dims[::-1]] if array.ndim == 2 else []):
        labelled = lon in array.coords and lat in array.coords
        named = [angle_named(str(dim))[0] for dim in (lon, lat)] == ["longitude", "latitude"]
        stated = [cf.angle_of(dim, array[dim]) for dim in (lon, lat)] == ["lon", "lat"]
        if labelled and (named or stated or unit_of(array[lon]).endswith("_east")):
            return east
    if reading.lonlat:
        raise InputError("lonlat= needs an array over two axes, with names like lon and lat.")
    return None
