"""Real NetCDF files and rasters go through the command line, and come out over their input.

python validation/grids.py [FLAGS OF fit]. Only xarray and rasterio open the two files.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

DATA = Path(os.environ.get("PM_LOGNORMAL_DATA", "../shared/data"), "grids")
CASES = {  # the variable, its month, and further flags
    "meuse.tif": (None, None, []),
    "meuse_test.asc": (None, None, []),
    "bcsd_obs_1999.nc": ("pr", "1999-07", []),
    "modis_chl_baja_converted.nc": ("chlor_a", None, []),
    "heaton_satellite.nc": ("train", None, ["--link", "identity"]),
    "heaton_simulated.nc": ("train", None, ["--link", "identity"]),
}


def overlaid(path, value, month, folder):
    """The input and the mean, once their coordinates have proved to be the same."""
    if value is None:
        with rasterio.open(path) as given, rasterio.open(folder / "field.tif") as field:
            assert (given.crs, given.transform) == (field.crs, field.transform)
            return given.read(1, masked=True).astype(float).filled(np.nan), field.read(1)
    given, mean = xr.load_dataset(path)[value], xr.load_dataset(folder / "field.nc")["mean"]
    given = given.sel(time=month).squeeze() if month else given
    assert given.dims == mean.dims and all(given[x].equals(mean[x]) for x in given.coords)
    return given.values, mean.values


def misfit(given, mean):
    return np.nanmean(np.abs(given - mean)) / np.nanmean(np.abs(given - np.nanmean(given)))


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"Skipped: there is no folder {DATA}. Set PM_LOGNORMAL_DATA.")
    print("Mean |input - field| over the input's own scatter: as written, and moved by one pixel")
    for name, (value, month, flags) in CASES.items():
        flags = (
            flags + ["--value", value] * bool(value) + ["--where", f"time=={month}"] * bool(month)
        )
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "pm_lognormal", "fit", DATA / name, "-o", folder]
            ran = subprocess.run([*command, *flags, *sys.argv[1:]], capture_output=True, text=True)
            if not any(Path(folder).glob("field.*")):
                sys.exit(ran.stderr)
            given, mean = overlaid(DATA / name, value, month, Path(folder))
        moved = min(misfit(given, np.roll(mean, by, axis)) for by in (1, -1) for axis in (0, 1))
        print(
            f"{name:28} exit {ran.returncode} {misfit(given, mean):6.3f} {moved:6.3f}", flush=True
        )
        assert np.isfinite(mean).all() and misfit(given, mean) < moved
