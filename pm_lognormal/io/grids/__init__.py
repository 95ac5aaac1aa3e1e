"""NetCDF files and rasters. Both are read into a Dataset that follows the CF conventions."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ...errors import InputError
from ..signatures import NETCDF, format_of
from .netcdf import read_netcdf
from .rasters import read_raster


def read_grid(
    path: Path, value: str | None, others: Sequence[str] = (), where: str | None = None
) -> xr.Dataset:
    """The variable or band `value`, and those of `others` that the file has, by these names.

    The attribute "value" names the first. Times are still the numbers that the file holds.
    """
    kind = format_of(path)
    if kind in NETCDF:
        return read_netcdf(path, kind, value, others, where)
    if where:
        raise InputError(f"where= does not apply to a raster: value= picks a band of {path.name}.")
    return read_raster(path, kind, value, others)
