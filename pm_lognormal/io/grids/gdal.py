"""Open a raster so that GDAL reads it whole and right, and reads nothing that it points to."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..extras import geo_library
from ..text import is_gzipped, unzipped
from .esri_text import tidied

# With its driver named, GDAL never takes a file for one that points to others, or to a server.
_DRIVERS = {
    "geotiff": ("GTiff", "GeoTIFF"),
    "esri-ascii": ("AAIGrid", "ESRI grid"),
    "esri-float": ("EHdr", "ESRI grid, or lacks its .hdr file"),
    "esri-binary": ("AIG", "ESRI grid"),
}


@contextmanager
def opened(path: Path, kind: str) -> Iterator[Any]:
    rasterio = geo_library("rasterio", f"Reading the raster {path.name}")
    driver, what = _DRIVERS[kind]
    damaged = InputError(f"{path.name} is a truncated or damaged {what}.")
    try:
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with _plain(path, kind) as plain, rasterio.open(plain, driver=driver) as raster:
                _refuse_links(rasterio, raster, plain, path)
                cells = raster.count * raster.width * raster.height
                # GDAL would give zeros for the part that is not there.
                if driver == "EHdr" and plain.stat().st_size < cells * _bytes_in_a_cell(raster):
                    raise damaged
                if not 0 < abs(raster.transform.determinant) < np.inf:
                    raise InputError(f"{path.name} states pixels that have no size.")
                yield raster
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        raise damaged from error


def _bytes_in_a_cell(raster: Any) -> float:
    bits = raster.tags(1, ns="IMAGE_STRUCTURE").get("NBITS")
    return int(bits) / 8 if bits else np.dtype(raster.dtypes[0]).itemsize


@contextmanager
def _plain(path: Path, kind: str) -> Iterator[Path]:
    """GDAL stumbles over gzip and over loosely written text, so it gets a copy of those."""
    if kind != "esri-ascii" and not (kind == "geotiff" and is_gzipped(path)):
        yield (path.parent if kind == "esri-binary" and path.is_file() else path).absolute()
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "grid").write_bytes(tidied(path) if kind == "esri-ascii" else unzipped(path))
        unpacked = path.with_name(path.name.removesuffix(".gz"))
        for suffix in (".prj", ".PRJ"):
            if unpacked.with_suffix(suffix).is_file():
                shutil.copy(unpacked.with_suffix(suffix), Path(folder, "grid.prj"))
        yield Path(folder, "grid")


def _refuse_links(rasterio: Any, raster: Any, file: Path, path: Path) -> None:
    """In search of a mask GDAL opens overviews and mask files, with any driver that takes them."""
    if any(key.upper() == "OVERVIEW_FILE" for key in raster.tags(ns="OVERVIEWS")):
        raise InputError(
            f"{path.name} links to another file for its overviews, and links are not followed: "
            "save it without them."
        )
    names = [f"{file.name}{suffix}".lower() for suffix in (".ovr", ".msk")]
    for beside in (x for x in file.parent.iterdir() if x.name.lower() in names):
        try:
            with rasterio.open(beside, driver="GTiff") as other:
                _refuse_links(rasterio, other, beside, path)
        except rasterio.errors.RasterioError:
            raise InputError(
                f"{beside.name} is no TIFF, so it may link to other files, and links are not "
                f"followed: move it away from {path.name}."
            ) from None
