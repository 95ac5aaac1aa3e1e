"""GeoTIFF and ESRI grids through rasterio."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...arrays import Array
from ...atomic import atomic_path
from ...errors import InputError
from ...spaces.space import MAX_PIXELS
from .. import limits, warn
from ..extras import geo_library
from ..where import Condition
from .gdal import opened
from .slices import Slice

_LENGTHS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def read_raster(
    path: Path, kind: str, value: str | None, others: Sequence[str], where: Sequence[Condition]
) -> tuple[xr.Dataset, Slice]:
    """Bands over x and y, in that order, as places are given. Only the box asked for is loaded."""
    with opened(path, kind) as raster:
        names, shape = _band_names(raster, path), (raster.width, raster.height)
        asked = [*others, *(condition.name for condition in where)]
        bands = {key: band for key in asked if (band := _band(names, key))}
        chosen = _chosen_band(names, value, [bands[x] for x in others if x in bands], path.name)
        is_turned = raster.transform.b or raster.transform.d
        limits.check_pixels(path, math.prod(shape) if is_turned or not where else max(shape))
        coords = _coordinates(raster, path.name)
        dims = ("column", "row") if is_turned or not coords else tuple(coords)[:2]
        whole = xr.Dataset({"": (dims, np.broadcast_to(0, shape))}, coords)
        cut = Slice.of(whole, where, path.name)
        box = [cut.indices.get(dim, slice(0, whole.sizes[dim])) for dim in dims]
        if not all(isinstance(side, slice) for side in box):
            raise InputError(f"where= must leave a box of {path.name}, at least two pixels wide.")
        dataset = whole.isel(cut.indices).drop_vars("")
        limits.check_pixels(path, math.prod(side.stop - side.start for side in box))
        for name, band in {names[chosen - 1]: chosen, **bands}.items():
            unit = raster.units[band - 1] or raster.tags(band).get("units", "")
            dataset[name] = (dims, _values(raster, band, box, path).T, {"units": unit})
        transform = np.reshape(raster.transform[:6], (2, 3))
        transform[:, 2] = transform @ [box[0].start, box[1].start, 1]
        dataset.attrs = {
            "format": "geotiff",
            "value": names[chosen - 1],
            "unread": [name for name in names if name not in dataset],
            "transform": transform.ravel(),
            "area_or_point": raster.tags().get("AREA_OR_POINT", "Area"),
        }
    return dataset, cut


def _band_names(raster: Any, path: Path) -> list[str]:
    """An alpha band is the others' mask, and has none."""
    plain = [path.name.split(".")[0] or "band 1"] if raster.count == 1 else []
    plain = plain or [f"band {band}" for band in raster.indexes]
    stated = raster.descriptions if len(set(raster.descriptions)) == raster.count else plain
    names = [text or fallback for text, fallback in zip(stated, plain, strict=True)]
    taken = ("x", "y", "lon", "lat", "row", "column", "spatial_ref")
    return [
        "" if colour.name == "alpha" else f"{name} values" if name in taken else name
        for name, colour in zip(names, raster.colorinterp, strict=True)
    ]


def _band(names: Sequence[str], key: str) -> int | None:
    """From 1, by its description, or as 2, "band 2" or "band:2"."""
    number = key.casefold().removeprefix("band").lstrip(" :_")
    for band, name in enumerate(names, start=1):
        if key.casefold() == name.casefold():
            return band
    return int(number) if number.isdecimal() and 1 <= int(number) <= len(names) else None


def _chosen_band(names: Sequence[str], value: str | None, taken: Sequence[int], file: str) -> int:
    free = [band for band, name in enumerate(names, start=1) if name and band not in taken]
    band = _band(names, value) if value else free[0] if len(free) == 1 else None
    if band and names[band - 1]:
        return band
    listing = ", ".join(f"{i} {name!r}" for i, name in enumerate(names[:30], start=1) if name)
    fault = f"{file} has no band {value!r}" if value else f"Say which band of {file} to fit"
    raise InputError(f"{fault}: value= takes one of {listing}{', ...' * (len(names) > 30)}.")


def _values(raster: Any, band: int, box: Sequence[slice], path: Path) -> Array:
    if "complex" in raster.dtypes[band - 1]:
        raise InputError(f"{path.name} holds complex values, where real numbers are needed.")
    # A tile is unpacked whole, however little of it the raster covers, and with all its bands.
    bands = raster.count if raster.profile.get("interleave") == "pixel" else 1
    limits.check_size(path, bands * math.prod(raster.block_shapes[band - 1]), MAX_PIXELS, "pixels")
    stored = raster.read(band, masked=True, window=tuple((x.start, x.stop) for x in box[::-1]))
    if (nodata := raster.nodatavals[band - 1]) is not None:  # a stored mask hides it from GDAL
        stored[stored.data == nodata] = np.ma.masked
    return stored.astype(float).filled(np.nan) * raster.scales[band - 1] + raster.offsets[band - 1]


def _coordinates(raster: Any, file: str) -> dict[str, xr.Variable]:
    """Of the pixels' centres. Those of a turned raster vary along both of its axes."""
    crs, (a, b, c, d, e, f) = raster.crs, raster.transform[:6]
    if raster.transform.is_identity:
        if raster.gcps[0] or raster.rpcs:
            warn(
                f"{file} is placed by control points, which are not applied, so lengths are in "
                "pixels: warp it to a map first, as with gdalwarp."
            )
        return {}
    if crs and crs.is_geographic and crs.units_factor[0].lower() == "degree":
        axes = {"lon": {"units": "degrees_east"}, "lat": {"units": "degrees_north"}}
    else:
        unit = _LENGTHS.get(crs.units_factor[0], crs.units_factor[0]) if crs else ""
        axes = {name: {"units": unit} if unit not in ("", "unknown") else {} for name in "xy"}
    dims = ("column", "row") if b or d else tuple(axes)
    across = xr.Variable(dims[0], np.arange(raster.width) + 0.5)
    down = xr.Variable(dims[1], np.arange(raster.height) + 0.5)
    if b or d:
        places = (a * across + b * down + c, d * across + e * down + f)
    else:
        places = (a * across + c, e * down + f)
    coords = {
        name: xr.Variable(x.dims, x.data, attrs)
        for (name, attrs), x in zip(axes.items(), places, strict=True)
    }
    if crs:
        coords["spatial_ref"] = xr.Variable((), 0, {"crs_wkt": crs.to_wkt(version="WKT2_2019")})
    return coords


def write_raster(path: Path, layers: Mapping[str, xr.Variable], grid: xr.Dataset) -> None:
    """One band for each of the layers, which are over x and y."""
    rasterio = geo_library("rasterio", f"Writing {path.name}")
    width, height = next(iter(layers.values())).shape
    profile = {
        "width": width,
        "height": height,
        "count": len(layers),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": grid["spatial_ref"].attrs["crs_wkt"] if "spatial_ref" in grid else None,
        "transform": rasterio.Affine(*grid.attrs["transform"]),
    }
    with warnings.catch_warnings(), rasterio.MemoryFile() as file:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with file.open(driver="GTiff", compress="deflate", BIGTIFF="IF_SAFER", **profile) as raster:
            raster.update_tags(AREA_OR_POINT=grid.attrs["area_or_point"])
            for band, (name, x) in enumerate(layers.items(), start=1):
                raster.write(x.values.T, band)
                raster.set_band_description(band, name)
                raster.set_band_unit(band, x.attrs.get("units", ""))
                raster.update_tags(band, long_name=x.attrs["long_name"])
        with atomic_path(path) as temporary:
            temporary.write_bytes(file.read())
