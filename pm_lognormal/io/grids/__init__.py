"""NetCDF files and rasters. Both are read into a Dataset that follows the CF conventions."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ..signatures import NETCDF, format_of
from ..where import Condition
from .netcdf import read_netcdf
from .rasters import read_raster
from .slices import Slice


def read_grid(
    path: Path, value: str | None, others: Sequence[str] = (), where: Sequence[Condition] = ()
) -> tuple[xr.Dataset, Slice]:
    """The variable or band `value`, and those of `others` that the file has, by these names.

    The attribute "value" names the first, and "unread" the rest of the file's.
    Times are still the numbers that the file holds.
    Of `where`, the conditions on axes are applied, and the slice says which are left.
    """
    kind = format_of(path)
    return (read_netcdf if kind in NETCDF else read_raster)(path, kind, value, others, where)
