"""A NetCDF variable or a raster as a map, to be looked up at the places of a table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...arrays import Array, unit_of
from ...errors import InputError
from ...spaces.frames import Frame, from_datetimes
from ..units import ratio
from . import cf, read_grid
from .reference import from_lonlat, map_axes, reference_of


class Lattice(NamedTuple):
    name: str
    unit: str
    axes: list[Array]  # ascending
    values: Array
    onto_axes: Callable[[Array], Array]  # from the frame's coordinates
    is_in_frame: bool  # the axes are the frame's own


def read_lattice(path: Path, part: str | None, frame: Frame) -> Lattice:
    stored = read_grid(path, part)[0]
    array = cf.with_dates(stored)[stored.attrs["value"]].squeeze()
    angles = {cf.angle_of(dim, array[dim]): str(dim) for dim in array.dims}
    reference, onto_axes = reference_of(array), None
    if frame.on_earth and "lon" in angles and "lat" in angles:
        dims = [angles["lon"], angles["lat"]]
        onto_axes = partial(_same_turn, middle=float(array[dims[0]].mean()))
    elif frame.on_earth and reference:
        dims, onto_axes = reference["axes"], partial(from_lonlat, reference=reference)
    elif set(frame.names) == set(array.dims):
        dims = list(frame.names)
    else:
        dims = map_axes(array) if frame.east is None and len(frame.names) == 2 else []
    if set(dims) != set(array.dims):
        raise InputError(
            f"{path.name} is over {', '.join(map(str, array.dims))}, and states no way to there "
            f"from {', '.join(frame.names)}: give both in the same coordinates."
        )
    array = array.transpose(*dims).sortby([dim for dim in dims if dim in array.coords])
    axes = [_numbers(array[dim]) for dim in dims]
    if onto_axes is None:
        units = zip(dims, frame.units, strict=True)
        factors = [ratio(unit_of(array[dim]), unit) or 1.0 for dim, unit in units]
        axes = [axis * factor for axis, factor in zip(axes, factors, strict=True)]
    values = array.values.astype(float)
    return Lattice(
        str(array.name), unit_of(array), axes, values, onto_axes or np.asarray, onto_axes is None
    )


def _numbers(axis: xr.DataArray) -> Array:
    return from_datetimes(axis.values) if axis.dtype.kind == "M" else axis.values.astype(float)


def _same_turn(lonlat: Array, middle: float) -> Array:
    """Longitudes may be counted from 0 or from -180."""
    return lonlat - np.outer(np.round((lonlat[:, 0] - middle) / 360), [360, 0])
