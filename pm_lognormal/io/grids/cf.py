"""The CF conventions: which variables are coordinates, which values are missing, and times."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

_ANGLES = {
    "lon": (r"degrees?_?(east|e)", r"(nav_|x)?(lon|long|longitude)"),
    "lat": (r"degrees?_?(north|n)", r"(nav_|x)?(lat|latitude)"),
}
OUR_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# What netCDF leaves in cells that nobody wrote, unless the variable has a fill value of its own.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
_UNWRITTEN |= {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_NULLS = ("_FillValue", "missing_value")
_OF_PACKING = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")
_OF_STORAGE = ("valid_range", "valid_min", "valid_max", "actual_range", "coordinates")


def angle_of(name: Hashable, x: Any) -> str | None:
    """lon or lat, by the variable's unit, its standard name or its own."""
    unit, standard = (str(x.attrs.get(key, "")).strip() for key in ("units", "standard_name"))
    for angle, (units, names) in _ANGLES.items():
        if re.fullmatch(units, unit, re.I) or re.fullmatch(names, standard or str(name), re.I):
            return angle
    return None


def _listed(x: Any, *attributes: str) -> list[str]:
    """The variables that these attributes name. A grid mapping may be written "crs: x y"."""
    return " ".join(str(x.attrs.get(key, "")) for key in attributes).replace(":", " ").split()


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Positions, their bounds and grid mappings become coordinates, declared so or not."""
    names: set[Hashable] = set()
    for name, x in dataset.variables.items():
        names.update(_listed(x, "coordinates", "bounds", "climatology", "grid_mapping"))
        if angle_of(name, x):
            names.add(name)
    return dataset.set_coords([name for name in dataset.variables if name in names])


def field_names(dataset: xr.Dataset) -> list[str]:
    arrays = with_coordinates(dataset).data_vars
    return [
        str(name)
        for name, x in arrays.items()
        if x.ndim and x.dtype.kind in "biuf" and not str(name).endswith(("_bnds", "_bounds"))
    ]


def ancillary_names(dataset: xr.Dataset) -> list[str]:
    """Of the variables that hold another's errors or flags."""
    return [name for x in dataset.variables.values() for name in _listed(x, "ancillary_variables")]


def subset(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """These variables, with the coordinates and the bounds that go with the first."""
    dims = set(dataset.variables[names[0]].dims)
    mappings = _listed(dataset.variables[names[0]], "grid_mapping")
    kept = {*names}
    for name, x in dataset.coords.items():
        along = x.dims[:-1] if x.dtype.kind == "S" else x.dims  # text is an array of characters
        if set(along) <= dims and ("grid_mapping_name" not in x.attrs or name in mappings):
            kept.update([str(name), *_listed(x, "bounds")])
    return dataset.drop_vars([name for name in dataset.variables if name not in kept])


def decoded(stored: xr.Dataset, of_file: Mapping[Any, Any]) -> xr.Dataset:
    """Unpacked, with NaN for all that it or its file declares missing. Times stay numbers."""
    stored = stored.copy()
    for name, x in stored.variables.items():
        if x.dtype.kind in "iuf":
            shared = {key: of_file[key] for key in _NULLS if key in of_file}
            x.attrs = _as_numbers((shared if name in stored.data_vars else {}) | x.attrs)
    dataset = xr.decode_cf(stored, decode_times=False, decode_timedelta=False, decode_coords=False)
    for name in dataset.data_vars:
        x = dataset.variables[name]
        if x.dtype.kind in "iuf" and (bad := _invalid(stored.variables[name], x.values)).any():
            dataset[name] = x.copy(data=np.where(bad, np.nan, x.values))
    for x in dataset.variables.values():
        x.attrs = {key: value for key, value in x.attrs.items() if key not in _OF_STORAGE}
    return dataset.drop_encoding()


def _as_numbers(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Some programs write the numbers of packing and of missing values as text."""
    mended = dict(attrs)
    for key in (*_NULLS, *_OF_PACKING):
        if isinstance(text := attrs.get(key), str):
            del mended[key]
            with suppress(ValueError):
                found = np.array([x.rstrip("f") for x in text.replace(",", " ").split()], float)
                mended[key] = found.item() if key != "valid_range" else found.reshape(2)
    return mended


def _invalid(stored: xr.Variable, unpacked: Any) -> Any:
    """Out of range, never written, or a null of another precision: xarray lets these pass."""
    attrs, values = stored.attrs, stored.values
    ends = (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    is_whole = values.dtype.kind != "f"
    nulls = [null for key in _NULLS for null in np.ravel(attrs.get(key, []))]
    if not (is_whole and (nulls or "_Unsigned" in attrs)):
        nulls.append(_UNWRITTEN.get(values.dtype.str[1:], np.nan))
    with np.errstate(over="ignore"):
        bad = np.isin(values, np.array(nulls, float if is_whole else values.dtype))
    limits = np.ravel(attrs.get("valid_range", ends))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
        if limits.dtype.kind not in "iuf" or not np.isfinite(limit):
            continue
        # The range is that of the stored numbers, but some files give integers one of floats.
        stated = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
        if is_whole and np.asarray(stated[0]).dtype.kind == "f":
            bad |= beyond(unpacked, limit)
        elif str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
            unsigned = values.dtype.str.replace("i", "u")
            bad |= beyond(values.view(unsigned), int(limit) % 256**values.itemsize)
        else:
            bad |= beyond(values, limit)
    return bad


def is_time(x: Any) -> bool:
    return " since " in str(x.attrs.get("units", "")) and x.dtype.kind in "iuf"


def dates_of(x: xr.Variable, any_calendar: bool = False) -> xr.Variable | None:
    """None where they are no dates of our calendar, or with `any_calendar` of cftime's."""
    coder = xr.coders.CFDatetimeCoder(use_cftime=any_calendar, time_unit="s")
    try:
        return coder.decode(x.to_base_variable()).load()
    except (ValueError, OverflowError, ImportError):
        return None


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Times of a model's own calendar, or in months, stay counts of their unit."""
    times = {}
    for name, x in dataset.coords.items():
        if is_time(x):
            unit, _, epoch = x.attrs["units"].partition(" since ")
            attrs = {"units": unit.removesuffix("s"), "long_name": f"{name} since {epoch}"}
            dates = dates_of(x.variable)
            times[name] = xr.Variable(x.dims, x.values, attrs) if dates is None else dates
    return dataset.assign_coords(times)


def grid_mapping(array: xr.DataArray) -> xr.DataArray | None:
    """The coordinate that states the reference system, as CF or rioxarray attach it."""
    stated = ("grid_mapping_name", "crs_wkt", "spatial_ref")
    found = [x for x in array.coords.values() if any(key in x.attrs for key in stated)]
    return found[0] if found else None
