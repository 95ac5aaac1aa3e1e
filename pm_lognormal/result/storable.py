"""Attributes in a form that netCDF can hold and that xarray and ArviZ open, and the way back."""

import json
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

_ORIGINALS = "original_attributes"  # JSON, of those that had to change
_DURATIONS = re.compile(r"(day|hour|minute|(milli|micro|nano)?second)s")
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


def storable(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.copy()
    for holder in _holders(dataset):
        holder.attrs = _storable(holder.attrs)
    return dataset


def restored(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.copy()
    for holder in _holders(dataset):
        holder.attrs.update(json.loads(holder.attrs.pop(_ORIGINALS, "{}")))
    return dataset


def was_changed(attrs: Mapping[Any, Any]) -> bool:
    return _ORIGINALS in attrs


def _holders(dataset: xr.Dataset) -> list[Any]:
    return [dataset, *dataset.variables.values()]


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    changed = {
        key: stored
        for key, value in attrs.items()
        if isinstance(value, str | int) and (stored := _stored(key, value)) != value
    }
    originals = {_ORIGINALS: json.dumps({key: attrs[key] for key in changed})} if changed else {}
    return {**attrs, **changed, **originals}


def _stored(key: Any, value: str | int) -> str | int:
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**63 else str(value)
    if key == "units":
        # xarray would turn the numbers into times, or fail to. To UDUNITS these mean the same.
        value = value[:-1] if _DURATIONS.fullmatch(value) else value.replace(" since ", " after ")
        value = value.replace("since", "Since")
    return _UNWRITABLE.sub("\ufffd", value)
