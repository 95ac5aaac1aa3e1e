"""A NetCDF file or a raster, as the DataArray that it holds and the grid to give results on."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...spaces.grid import Grid
from .. import warn
from ..grids import cf, read_grid
from ..grids.reference import differ, reference_of
from ..grids.slices import labels_of
from ..keywords import Reading
from ..signatures import GRIDS, format_of
from ..where import Condition
from .conditions import as_number
from .layers import split_path
from .source import Source
from .uncertainty import point_out_errors


def read_labelled(path: Path, reading: Reading) -> tuple[xr.Dataset, Reading, list[str]]:
    """The file's data, the keywords with the arrays that they name, and an account of the slice."""
    texts = [x for x in reading.per_datum if isinstance(x, str) and as_number(x) is None]
    others, where = [*texts, *(reading.coords or "").split(",")], reading.where or ()
    stored, cut = read_grid(path, reading.value, list(filter(None, others)), where)
    value, unread = stored.attrs["value"], stored.attrs.pop("unread")
    if reading.uncertainty is None and not reading.is_of_counts:
        point_out_errors(path.name, unread, value)
    if reading.lonlat and stored[value].dims == ("x", "y") and "spatial_ref" not in stored:
        # An ESRI grid often comes without the file that states its reference system.
        stored = stored.rename(x="lon", y="lat") if "transform" in stored.attrs else stored
    dataset = cf.with_dates(stored)
    array = dataset[value]

    def fetched(role: str, given: Any) -> Any:
        if isinstance(given, str) and given in texts and given not in dataset:
            return _from_other_file(role, given, array, where, path.name)
        if isinstance(given, np.ndarray) and stored.attrs["format"] == "geotiff":
            return given.T  # rasterio's arrays are rows first
        return given

    coords = reading.coords or _positions(array)
    for dim in () if coords else array.squeeze().dims:
        if array[dim].dtype.kind in "OSU":
            first = labels_of(array[dim].variable, path.name)[0]
            warn(
                f"{dim!r} of {path.name} holds labels, but is taken as an axis along which the "
                f"field is smooth: where='{dim}=={first}' picks one."
            )
    reading = replace(
        reading.with_arrays(fetched), value=value, coords=coords, where=cut.rest or None
    )
    return stored, reading, list(cut.account)


def _positions(array: xr.DataArray) -> list[str] | None:
    """Of stations, a swath or a turned raster, whose dimensions only count them."""
    angles = {cf.angle_of(name, x): name for name, x in array.coords.items() if x.size > 1}
    for pair in ([angles.get("lon"), angles.get("lat")], ["x", "y"]):
        if all(name in array.coords and name not in array.dims for name in pair):
            dims = {dim for name in pair for dim in array[name].dims}
            if len(dims) == 2 and dims <= set(array.coords) and not _count(array, dims):
                return None  # a projection's own axes, along which the grid is even
            if rest := [dim for dim in array.squeeze().dims if dim not in dims]:
                raise InputError(
                    f"{array.name!r} varies along {rest[0]!r} as well as over {pair[0]} and "
                    f"{pair[1]}: take a slice with where=, or name all three with coords=."
                )
            return list(map(str, pair))
    return None


def _count(array: xr.DataArray, dims: set[Any]) -> bool:
    """Whether these axes are numbered, and not measured."""
    return all(
        x.dtype.kind in "iuf"
        and (np.diff(x) == 1).all()
        and x[0] in (0, 1)
        and not x.attrs.get("units", "1").strip("1")
        for x in (array[dim] for dim in dims)
    )


def _from_other_file(
    role: str, given: str, array: xr.DataArray, where: Sequence[Condition], file: str
) -> Any:
    path, part = split_path(given)
    if not path.exists():
        raise InputError(f"{role}={given!r} is neither a file nor a variable or band of {file}.")
    if format_of(path) not in GRIDS:
        return given
    stored = read_grid(path, part, where=where)[0]
    other = cf.with_dates(stored)[stored.attrs["value"]]
    return on_grid_of(other.squeeze(), array.squeeze(), f"{role}={given!r}", file)


def on_grid_of(other: xr.DataArray, array: xr.DataArray, what: str, file: str) -> xr.DataArray:
    """Its values at the array's own pixels, which it must have, under whichever names."""
    if differ(reference_of(other), reference_of(array)):
        raise InputError(f"{what} is not on the grid of {file}: its reference system is another.")
    angles = {cf.angle_of(dim, array[dim]): dim for dim in array.dims}
    names = {dim: angles.get(cf.angle_of(dim, other[dim]) or "", dim) for dim in other.dims}
    other = other.reset_coords(drop=True).rename({a: b for a, b in names.items() if a != b})
    try:
        for dim in other.dims:
            ours = array.indexes.get(dim)
            if ours is not None and dim in other.indexes and ours.dtype.kind in "iuf":
                slack = 0.02 * np.abs(np.diff(ours)).min()
                other = other.sel({dim: ours}, method="nearest", tolerance=slack)
                other = other.assign_coords({dim: ours})
            elif dim not in array.dims:
                raise KeyError(dim)
    except (KeyError, ValueError):
        raise InputError(f"{what} is not on the grid of {file}: resample it first.") from None
    return other


def with_input_grid(source: Source, stored: xr.Dataset) -> Source:
    """Keep what it takes to write the field as the input was written."""
    array = stored[stored.attrs["value"]]
    grid = stored.drop_vars(list(stored.data_vars)).copy()
    grid.attrs = stored.attrs | {
        "sizes": json.dumps(dict(array.sizes)),
        "on_pixels": int(isinstance(source.space, Grid) and not source.is_at_points),
    }
    if (mapping := cf.grid_mapping(array)) is not None:
        grid.attrs["grid_mapping"] = array.attrs.get("grid_mapping", mapping.name)
    return replace(source, provenance=replace(source.provenance, input_grid=grid))
