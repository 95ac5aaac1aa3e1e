"""How the time to read a file grows with its size: python validation/reading.py [ROWS]

Each format is read at ROWS rows or pixels (by default 100,000), and at ten times that.
"""

import math
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from pm_lognormal.io.formats import read_table
from pm_lognormal.io.grids import read_grid
from pm_lognormal.io.sky import read_sky
from pm_lognormal.io.values import numbers

# Writing these through Astropy takes longer than reading them: what is above, in and below a row.
TEXTS = {
    "CSV": ("x,y,value", "%.5f,%.5f,%.5f", ""),
    "VOTable": (
        "<VOTABLE><RESOURCE><TABLE>"
        + "".join(f'<FIELD name="{name}" datatype="double"/>' for name in "xyv")
        + "<DATA><TABLEDATA>",
        f"<TR>{'<TD>%.5f</TD>' * 3}</TR>",
        "</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>",
    ),
    "IPAC": ("|       x|       y|       v|\n|  double|  double|  double|", " %8.5f" * 3, ""),
    "MRT": (
        f"Byte-by-byte Description of file: t\n{'-' * 40}\nBytes Format Units Label Explanations\n"
        f"{'-' * 40}\n2-9 F8.5 m x X\n11-18 F8.5 m y Y\n20-27 F8.5 m v V\n{'-' * 40}",
        " %8.5f" * 3,
        "",
    ),
}


def random(*shape):
    return np.random.default_rng(0).uniform(1, 99, shape)


def text(path, size, form):
    np.savetxt(path, random(size, 3), fmt=form[1], header=form[0], footer=form[2], comments="")


def parquet(path, size):
    Table(random(size, 3)).to_pandas().to_parquet(path)


def netcdf(path, size, engine):
    xr.DataArray(random(size // 100, 100), name="v").to_netcdf(path, engine=engine)


def raster(path, size, driver):
    shape = {"height": size // 100, "width": 100, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", driver, transform=rasterio.Affine.scale(2, -2), **shape) as file:
        file.write(random(1, size // 100, 100))


def cells(path, size):
    """As many pixels of the smallest sky that has them."""
    nside = 2 ** math.ceil(math.log(size / 12, 4))
    uniq = 4 * nside**2 + np.arange(size)
    hdu = fits.table_to_hdu(Table({"UNIQ": uniq, "V": random(uniq.size)}))
    hdu.header["ORDERING"] = "NUNIQ"
    hdu.writeto(path, overwrite=True)


def all_numbers(path):
    table = read_table(path)
    return [numbers(table, column) for column in table.columns]


grid = partial(read_grid, value=None)
FORMATS = {name: (partial(text, form=form), all_numbers) for name, form in TEXTS.items()} | {
    "Parquet": (parquet, all_numbers),
    "NetCDF 3": (partial(netcdf, engine="scipy"), grid),
    "NetCDF 4": (partial(netcdf, engine="h5netcdf"), grid),
    "GeoTIFF": (partial(raster, driver="GTiff"), grid),
    "ESRI text": (partial(raster, driver="AAIGrid"), grid),
    "multi-order": (cells, read_sky),
}


def seconds_to_read(write, read, size):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "data"), size)
        start = time.process_time()
        read(path)
        return time.process_time() - start


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 100_000
    print(f"{'CPU seconds':12}{size:>11,}{10 * size:>11,}  ratio")
    for name, steps in FORMATS.items():
        _, small, large = (seconds_to_read(*steps, n) for n in (1000, size, 10 * size))
        print(f"{name:12}{small:11.2f}{large:11.2f}{large / small:7.1f}", flush=True)
