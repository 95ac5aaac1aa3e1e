"""Dates as a time axis, counted in days since 1970-01-01 UTC."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Array
from ..spaces.frames import to_datetimes

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_DAYS = ["%d.%m.%Y", "%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d.%m.%y"]
_DAYS += [f"%d/%m/{year}" for year in ("%Y", "%y")] + [f"%m/%d/{year}" for year in ("%Y", "%y")]
_DAYS += ["%d-%m-%Y", "%m-%d-%Y"]
_DAYS += [f for m in ("%b", "%B") for f in (f"%d {m} %Y", f"{m} %d, %Y", f"{m} %d %Y", f"{m} %Y")]
_TIMES = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
_COMPACT = re.compile(
    r"(18|19|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?)?"
)


def to_days(cells: Sequence[str], date_format: str) -> Array:
    """The cells as days, with NaN for those that do not fit. A time of day may follow the date."""
    text = pd.Series(_whole(cells), dtype=object)
    days = np.full(len(text), np.nan)
    whole = date_format == "ISO8601" or "%H" in date_format or "%I" in date_format
    for time in [""] if whole else _TIMES:
        left = np.isnan(days)
        moments = pd.to_datetime(text[left], format=date_format + time, errors="coerce", utc=True)
        days[left] = (moments - _EPOCH) / pd.Timedelta(days=1)
    return days


def candidate_formats(cell: str) -> list[str]:
    """The formats that one date fits."""
    return [f for f in ["ISO8601", *_DAYS] if np.isfinite(to_days([cell], f)[0])]


def compact_format(cells: Sequence[str]) -> str | None:
    """The format of dates like 202403 or 2024033112, if every cell is one, and of one length."""
    cells = _whole(cells)
    if len(set(map(len, cells))) == 1 and all(map(_COMPACT.fullmatch, cells)):
        return "%Y%m%d%H%M%S"[: len(cells[0]) - 2]
    return None


def _whole(cells: Sequence[str]) -> list[str]:
    """A date without separators may have been stored as a floating-point number."""
    return [cell.removesuffix(".0") for cell in cells]


def to_text(days: Array) -> NDArray[np.str_]:
    """ISO 8601 dates, with only as much of the time of day as they need."""
    known = np.isfinite(days)
    moments = to_datetimes(days)
    ticks = moments[known].astype(np.int64)
    if not np.any(ticks % 1000):
        moments = moments.astype("datetime64[s]" if np.any(ticks % 86_400_000) else "datetime64[D]")
    return np.where(known, moments.astype(str), "")
