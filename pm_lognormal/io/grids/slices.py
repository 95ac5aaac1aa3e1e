"""What where= keeps of an array: a slice along its axes, by their coordinates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ...arrays import Array
from ...errors import InputError
from ..extras import geo_library
from ..where import Condition
from . import cf


@dataclass(frozen=True)
class Slice:
    indices: dict[Hashable, Any] = field(default_factory=dict)  # for isel
    account: Sequence[str] = ()  # of what is kept, for the summary
    rest: Sequence[Condition] = ()  # those that concern no single axis

    @classmethod
    def of(
        cls, data: xr.Dataset | xr.DataArray, where: Sequence[Condition], holder: str
    ) -> "Slice":
        """An axis without a coordinate counts from 0."""
        kept: dict[Hashable, Array] = {}
        shown, rest = {}, []
        for condition in where:
            name = find_name([*data.coords, *data.dims], condition.name)
            if name is None or data[name].ndim != 1:
                rest.append(condition)
                continue
            dim, labels = data[name].dims[0], labels_of(data[name].variable, holder)
            before = kept.get(dim, np.ones(labels.size, bool))
            kept[dim], shown[dim] = before & condition.holds(labels), (name, labels)
            if not kept[dim].any():
                raise InputError(
                    f"Nothing of {holder} is left by where={str(condition)!r}: "
                    f"{name!r} holds {_listing(labels[before])}."
                )
        account = [
            f"{name} {_span(labels[kept[dim]])} ({kept[dim].sum():,} of {labels.size:,})"
            for dim, (name, labels) in shown.items()
        ]
        return cls({dim: _index(np.flatnonzero(x)) for dim, x in kept.items()}, account, rest)


def find_name(names: Sequence[Hashable], key: str) -> Hashable | None:
    alike = (name for name in names if str(name).casefold() == key.casefold())
    return key if key in names else next(alike, None)


def labels_of(x: xr.Variable, holder: str) -> Array:
    """Numbers, datetime64 or text, however they are stored."""
    x = xr.decode_cf(
        xr.Dataset({"labels": x.to_base_variable()}),
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    )["labels"].variable
    if cf.is_time(x):
        dates = cf.dates_of(x)
        if dates is None and x.attrs.get("calendar", "standard") not in cf.OUR_CALENDARS:
            geo_library("cftime", f"Picking dates in the calendar of {holder}")
        x = next(
            found for found in (dates, cf.dates_of(x, any_calendar=True), x) if found is not None
        )
    values = x.values
    if values.dtype.kind == "O" and hasattr(values.flat[0], "calendar"):
        return np.array([_nearest_date(moment) for moment in values.flat]).reshape(values.shape)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype.kind == "S":
        return np.char.strip(np.char.decode(values, errors="replace"))
    return values


def _nearest_date(moment: Any) -> np.datetime64:
    """A model's 30 February is the last moment of ours."""
    month = np.datetime64(12 * (moment.year - 1970) + moment.month - 1, "M")
    seconds = 86_400 * (moment.day - 1) + 3600 * moment.hour + 60 * moment.minute + moment.second
    return min(
        month + np.timedelta64(seconds, "s"),
        month + np.timedelta64(1, "M") - np.timedelta64(1, "s"),
    )


def _index(rows: Array) -> Any:
    """One entry drops its axis, and a run of them is read from the file in one piece."""
    if rows.size == 1:
        return int(rows[0])
    return slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else rows


def _text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.9g}" if isinstance(label, float) else str(label)


def _span(labels: Array) -> str:
    return " to ".join(dict.fromkeys(map(_text, labels[[0, -1]])))


def _listing(labels: Array) -> str:
    texts = [*map(_text, labels[:3]), "...", _text(labels[-1])]
    return ", ".join(texts if labels.size > 12 else map(_text, labels))
