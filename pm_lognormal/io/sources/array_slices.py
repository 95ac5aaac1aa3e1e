"""where= on an array in memory, and on all that goes with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ..grids.slices import Slice, find_name, labels_of
from ..keywords import Reading
from ..where import Condition


def sliced(
    array: xr.DataArray, reading: Reading, data: xr.DataArray | xr.Dataset, holder: str
) -> tuple[xr.DataArray, Reading, list[str]]:
    """With an account. `array` is from `data`, whose other variables may be asked about too."""
    cut = Slice.of(array, reading.where or (), holder)

    def cut_alike(_: str, given: Any) -> Any:
        if np.ndim(given) and np.squeeze(given).shape == array.shape:
            given = np.squeeze(given)
            for axis, dim in reversed(list(enumerate(array.dims))):
                given = given[(slice(None),) * axis + (cut.indices.get(dim, slice(None)),)]
        return given

    kept, account = array.isel(cut.indices), list(cut.account)
    if kept.size < 2:
        raise InputError(f"where= leaves one value of {holder}, but a field needs more.")
    for condition in cut.rest:
        met = _holds(condition, array, data, holder).isel(cut.indices)
        before, kept = kept.count().item(), kept.where(met)
        if not (after := kept.count().item()):
            raise InputError(f"Nothing of {holder} is left by where={str(condition)!r}.")
        account.append(f"{condition} (which blanks {before - after:,} values)")
    return kept, replace(reading.with_arrays(cut_alike), where=None), account


def _holds(condition: Condition, array: xr.DataArray, data: Any, holder: str) -> xr.DataArray:
    names: Sequence[Any] = [*getattr(data, "data_vars", ()), *data.coords, *data.dims]
    if array.name is not None and find_name([array.name], condition.name):
        labels = array.variable
    elif (name := find_name(names, condition.name)) is not None:
        labels = data[name].variable.squeeze()
    else:
        listing = ", ".join(map(repr, dict.fromkeys(names)))
        raise InputError(f"In where=, {holder} has no {condition.name!r}, only {listing}.")
    if not set(labels.dims) <= set(array.dims):
        raise InputError(f"In where=, {condition.name!r} is not over the axes of the values.")
    met = xr.Variable(labels.dims, condition.holds(labels_of(labels, holder)))
    return xr.DataArray(met.set_dims(dict(array.sizes)))
