"""Results on disk: netCDF-4 with one group for each node, which xarray and ArviZ open too."""

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from ..atomic import atomic_path
from ..errors import InputError
from ..hdf5 import refuse_links
from .build import FORMAT_VERSION, check_result
from .storable import restored, storable, was_changed

_MAX_BYTES = 2**35  # a small file can claim arrays of any size
_REQUIRED = {
    "field": {"log_mean", "log_sd", "mean", "sd", "median"},
    "spectrum": {"k", "modes", "power", "log_power", "log_power_sd"},
}


def save(result: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a result to `path`. A file that is already there is replaced only by a whole one."""
    check_result(result, "save")
    # HDF5 does not recover from a failed write, so it is Python that touches the disk.
    content = result.map_over_datasets(storable).to_netcdf(engine="h5netcdf")
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a saved result into memory, and leave the file closed."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no result file {path}.")
    try:
        refuse_links(path, path)
        # A unit such as "days" is a label here, and must not turn numbers into times.
        with xr.open_datatree(
            path, engine="h5netcdf", decode_times=False, decode_timedelta=False, phony_dims="sort"
        ) as result:
            _check(result, path)
            return _with_dates(result.load()).map_over_datasets(restored)
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is truncated, damaged or not a pm-lognormal result.") from error


def _with_dates(result: xr.DataTree) -> xr.DataTree:
    """Decode the coordinates that were saved as times, which xarray marks as such."""
    for node in result.children.values():
        times = {name: x.variable for name, x in node.coords.items() if _is_time(x.attrs)}
        if times:
            coder = xr.coders.CFDatetimeCoder(time_unit="s")
            decoded = xr.decode_cf(
                xr.Dataset(coords=times), decode_times=coder, decode_timedelta=None
            )
            node.coords.update(decoded.load().coords)
    return result


def _is_time(attrs: Mapping[Any, Any]) -> bool:
    marked = "calendar" in attrs or str(attrs.get("dtype", "")).startswith("timedelta")
    return marked and not was_changed(attrs)


def _check(result: xr.DataTree, path: Path) -> None:
    version = result.attrs.get("format_version")
    if not isinstance(version, Integral) or "method" not in result.attrs:
        raise InputError(f"{path} is a netCDF or HDF5 file, but not a pm-lognormal result.")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has result format {version}, and this version reads up to {FORMAT_VERSION}: "
            "upgrade pm-lognormal."
        )
    for group, names in _REQUIRED.items():
        if group not in result.children or not names <= set(result[group].variables):
            raise InputError(f"{path} is an incomplete result: its {group} is missing.")
    if result.nbytes > _MAX_BYTES:
        raise InputError(f"{path} claims more than the limit of {_MAX_BYTES // 2**30} GiB.")
