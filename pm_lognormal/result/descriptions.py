"""What makes a result readable without the manual: a long name and a unit for each variable."""

import xarray as xr

from ..provenance import Provenance

INPUT_GRID = "input_grid"  # the group that holds the coordinates of a NetCDF file or a raster


def describe(result: xr.DataTree, provenance: Provenance) -> xr.DataTree:
    if provenance.input_grid is not None:
        result[INPUT_GRID] = xr.DataTree(provenance.input_grid.copy())
    for name, x in result["field"].data_vars.items():
        x.attrs["long_name"] = name
    return result
