"""The reference system of a projected grid, and the way to it from longitudes and latitudes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...arrays import Array, unit_of
from ...errors import InputError
from ..extras import geo_library
from . import cf

_AXES = {
    "x": r"x|xc|rlon|easting|projection_x_(angular_)?coordinate|grid_longitude",
    "y": r"y|yc|rlat|northing|projection_y_(angular_)?coordinate|grid_latitude",
}
_METRES = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1000.0}


def map_axes(array: xr.DataArray) -> list[str]:
    """The names of the coordinates that are a projection's x and y, if it has both."""
    found = {}
    for name, x in array.coords.items():
        marks = (str(name), *(str(x.attrs.get(key, "")) for key in ("standard_name", "axis")))
        for axis, pattern in _AXES.items():
            if x.ndim and any(re.fullmatch(pattern, mark, re.I) for mark in marks):
                found[axis] = None if cf.angle_of(name, x) else str(name)
    return [str(found[axis]) for axis in _AXES] if all(map(found.get, _AXES)) else []


def reference_of(array: xr.DataArray) -> dict[str, Any]:
    """Fit for JSON; empty unless the array is on a projection that it states."""
    mapping, axes = cf.grid_mapping(array), map_axes(array)
    if mapping is None or not axes:
        return {}
    stated = {key: np.asarray(value).tolist() for key, value in mapping.attrs.items()}
    stated = {key: value for key, value in stated.items() if not isinstance(value, bytes)}
    return {
        "mapping": stated,
        "axes": axes,
        "unit": unit_of(array[axes[0]]),
        "middle": [float(array[axis].mean()) for axis in axes],
    }


def from_lonlat(lonlat: Array, reference: Mapping[str, Any]) -> Array:
    """From degrees on WGS 84, as a GPS gives them, to x and y. NaN where there are none."""
    pyproj = geo_library("pyproj", "Placing longitudes and latitudes on a projected grid")
    try:
        crs = pyproj.CRS.from_cf(dict(reference["mapping"]))
        to_map = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError) as error:
        raise InputError(
            "The grid's reference system cannot be related to longitude and latitude: "
            f"give places as {' and '.join(reference['axes'])}."
        ) from error
    xy = np.column_stack(to_map.transform(*lonlat.T)) * _per_length(crs, reference)
    return np.where(np.isfinite(xy), xy, np.nan)


def differ(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether both are stated, and put some place more than a metre apart. Spellings vary."""
    if not (one and other) or one["mapping"] == other["mapping"]:
        return False
    pyproj = geo_library("pyproj", "Comparing two reference systems")
    try:
        first, second = (pyproj.CRS.from_cf(dict(x["mapping"])) for x in (one, other))
        moved = pyproj.Transformer.from_crs(first, second, always_xy=True).transform(*one["middle"])
    except (pyproj.exceptions.ProjError, KeyError):
        return False
    return not np.allclose(moved, one["middle"], rtol=0, atol=1e-5 if first.is_geographic else 1)


def _per_length(crs: Any, reference: Mapping[str, Any]) -> float:
    """The coordinates may be in another unit than their reference system."""
    for pattern, metres in _METRES.items():
        if re.fullmatch(pattern, reference["unit"], re.I):
            return float(crs.axis_info[0].unit_conversion_factor / metres)
    if reference["unit"].startswith("rad"):  # the scanning angles of a geostationary satellite
        return 1 / float(reference["mapping"].get("perspective_point_height", 180 / np.pi))
    return 1.0
