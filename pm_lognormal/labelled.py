"""Arrays with labels: those that go with the data are matched to them by label, not by position."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .errors import FitWarning, InputError


def aligned(values: Any, data: Any, name: str) -> Any:
    """`values` laid out like `data`, if both are xarray's or both pandas'; else as they are."""
    if isinstance(values, xr.DataArray) and isinstance(data, xr.DataArray):
        return _like_array(values, data, name)
    if isinstance(values, pd.Series | pd.DataFrame) and isinstance(data, pd.Series | pd.DataFrame):
        axes = zip(values.axes, data.axes, ("rows", "columns"), strict=False)
        for axis, (ours, theirs, along) in enumerate(axes):
            values = values.take(_positions(ours, theirs, name, along), axis=axis)
    return values


def _like_array(values: xr.DataArray, data: xr.DataArray, name: str) -> xr.DataArray:
    if not set(values.dims) <= set(data.dims):
        if set(values.dims) & set(data.dims):
            _by_position(f"The {name} has the dimensions {values.dims}, the data {data.dims}")
        return values
    for dim in values.dims:
        if dim in values.indexes and dim in data.indexes:
            found = _positions(values.indexes[dim], data.indexes[dim], name, repr(dim))
            values = values.isel({dim: found})
        elif values.sizes[dim] != data.sizes[dim]:
            raise InputError(
                f"The {name} has {values.sizes[dim]} entries along {dim!r}, "
                f"but the data have {data.sizes[dim]}."
            )
    spread = values.variable.set_dims(dict(data.sizes))
    return xr.DataArray(spread.transpose(*data.dims), attrs=values.attrs)


def _positions(ours: pd.Index, theirs: pd.Index, name: str, along: str) -> Any:
    """Where each of the data's labels stands among ours."""
    in_order = np.arange(len(ours))
    # pandas numbers the rows of an array that has no labels of its own.
    if ours.equals(theirs) or (isinstance(ours, pd.RangeIndex) and _is_renumbered(ours, theirs)):
        return in_order
    if ours.is_unique:
        found = ours.get_indexer(theirs)
        if found.min() < 0 and len(ours) > 1 and ours.dtype.kind == theirs.dtype.kind == "f":
            order = ours.argsort()  # one of the two may have been stored in single precision
            slack = 0.02 * np.diff(ours[order]).min()
            near = ours[order].get_indexer(theirs, method="nearest", tolerance=slack)
            found = np.where(near < 0, -1, order[near])
        if found.min() >= 0:
            return found
    if len(ours) != len(theirs):
        raise InputError(f"The {name} lacks some of the data's labels along {along}.")
    _by_position(f"The {name} has other labels along {along} than the data")
    return in_order


def _is_renumbered(ours: pd.Index, theirs: pd.Index) -> bool:
    return len(ours) == len(theirs) and not theirs.isin(ours).all()


def _by_position(fault: str) -> None:
    warnings.warn(f"{fault}, so it was matched to them by position.", FitWarning, stacklevel=2)
