"""Numbers that stand for a missing value, such as -9999."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from . import warn
from .cells import to_number

_CUSTOMARY = re.compile(r"-1|-9|-?9{2,}(\.9+|\.25)?|-3276[78]|32767|65535|-?214748364[78]")


def blank_markers(
    values: Array, markers: Sequence[str], where: str, *, coordinate: bool = False
) -> Array:
    """A copy with NaN for the declared markers, and a warning of any evident undeclared one.

    -1 may mark a missing value in one column and be a fine position in the next, so in a
    coordinate a marker counts only where it lies far from all the other positions.
    """
    values = values.copy()
    for marker in markers:
        number = _as_number(marker)
        if number is not None and (not coordinate or _stands_apart(values, number)):
            values[_equal(values, number)] = np.nan
    finite = values[np.isfinite(values)]
    for extreme in {finite.min(), finite.max()} if finite.size else ():
        lone_negative = extreme < 0 and not coordinate and np.all(finite[finite != extreme] >= 0)
        customary = abs(extreme) >= 1e30 or _CUSTOMARY.fullmatch(f"{extreme:.10g}")
        customary = customary or _CUSTOMARY.fullmatch(str(np.float32(extreme)))
        if customary and (_stands_apart(finite, extreme) or (lone_negative and finite.max() > 1)):
            warn(
                f"{where} holds {extreme:.7g} in {np.sum(finite == extreme)} of {finite.size} "
                f"places, and it was used as data; if it marks missing values, "
                f"pass missing={extreme:.7g}."
            )
    return values


def _as_number(marker: str) -> float | None:
    try:
        return float(marker)
    except ValueError:
        return to_number(marker, ",")


def _equal(values: Array, marker: float) -> NDArray[np.bool_]:
    # The file may have stored the marker in single precision.
    return np.isclose(values, marker, rtol=5e-7, atol=0)


def _stands_apart(values: Array, marker: float) -> bool:
    rest = values[np.isfinite(values) & ~_equal(values, marker)]
    if rest.size < 2:
        return False
    return bool(max(rest.min() - marker, marker - rest.max()) > np.ptp(rest))
