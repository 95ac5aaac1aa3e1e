"""The field as field.nc or field.tif, on the input's own grid and in its reference system."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from ... import __version__
from ...atomic import atomic_path
from ...result.descriptions import INPUT_GRID
from ...result.own_terms import free_names, provenance_of, space_of
from ...result.predict import at_points, checked_noise
from ...result.storable import storable
from ...spaces.frames import from_datetimes
from ..extras import geo_library
from ..field_fits import LAYERS
from ..places import read_places
from . import cf
from .rasters import write_raster


def input_grid(result: xr.DataTree) -> xr.Dataset | None:
    return result[INPUT_GRID].to_dataset() if INPUT_GRID in result.children else None


def check_writable(result: xr.DataTree) -> None:
    if (grid := input_grid(result)) is not None and grid.attrs["format"] == "geotiff":
        geo_library("rasterio", "Writing field.tif")


def write_field_grid(result: xr.DataTree, grid: xr.Dataset, folder: Path) -> Path:
    layers = _layers(result, grid)
    if grid.attrs["format"] == "geotiff":
        write_raster(folder / "field.tif", layers, grid)
        return folder / "field.tif"
    content = _as_cf(result, layers, grid).to_netcdf(engine="h5netcdf")
    with atomic_path(folder / "field.nc") as temporary:
        temporary.write_bytes(content)
    return folder / "field.nc"


def _layers(result: xr.DataTree, grid: xr.Dataset) -> dict[str, xr.Variable]:
    sizes, field = json.loads(grid.attrs["sizes"]), result["field"]
    values = field if grid.attrs["on_pixels"] else _at_nodes(result, grid, sizes)
    return {
        name: xr.Variable(
            list(sizes), np.asarray(values[name]).reshape(*sizes.values()), field[name].attrs
        )
        for name in LAYERS
    }


def _at_nodes(result: xr.DataTree, grid: xr.Dataset, sizes: dict[str, int]) -> xr.Dataset:
    """Where the map has other pixels than the input, as a sphere has."""
    provenance, dated = provenance_of(result), cf.with_dates(grid)
    columns = []
    for name in provenance.frame.names:
        x = dated.variables[name] if name in dated else xr.Variable(name, np.arange(sizes[name]))
        values = x.set_dims(sizes).values.ravel()
        columns.append(from_datetimes(values) if values.dtype.kind == "M" else values)
    own = np.column_stack(columns).astype(float)
    known = np.flatnonzero(np.isfinite(own).all(axis=1))
    placed = read_places(own[known], None, space_of(result), provenance).placed
    found = at_points(result, placed, checked_noise(result, 0, known.size, False), {})
    nodes = xr.Dataset({name: ("node", found[name]) for name in LAYERS}, {"node": known})
    return nodes.reindex(node=np.arange(len(own)))


def _as_cf(result: xr.DataTree, layers: dict[str, xr.Variable], grid: xr.Dataset) -> xr.Dataset:
    names = free_names(list(layers), list(map(str, [*grid.variables, *grid.dims])))
    field = storable(xr.Dataset(dict(zip(names, layers.values(), strict=True))))
    field[names[0]].attrs["ancillary_variables"] = names[1]
    if "grid_mapping" in grid.attrs:
        for name in names:
            field[name].attrs["grid_mapping"] = grid.attrs["grid_mapping"]
    dataset = grid.copy().assign(field)
    for key, x in dataset.variables.items():
        x.encoding = {"zlib": True} if key in names else {"_FillValue": None}
    dataset.attrs = {
        "Conventions": "CF-1.8",
        "source": f"pm-lognormal {__version__}, method {result.attrs['method']}",
        "converged": result.attrs["converged"],
    }
    return dataset
