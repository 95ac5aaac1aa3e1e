"""Multi-order HEALPix maps, whose cells have many sizes, put on pixels of one size."""

import math
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from ..arrays import Array
from ..errors import InputError
from . import limits, warn
from .fits import column_values

_FIRST_OF_ORDER = 4 ** np.arange(1, 32, dtype=np.int64)  # UNIQ is 4^(order + 1) + NESTED pixel
_USUAL_ORDER = 8  # a finer one is the default only if there are cells enough to call for it


def is_multi_order(hdu: Any) -> bool:
    ordering = str(hdu.header.get("ORDERING", "")).strip().upper()
    return not hdu.is_image and ordering in ("NUNIQ", "RANGE")


def flattened(hdu: Any, column: str, nside: int | None, path: Path) -> Array:
    """In NESTED order. Values are densities: a pixel has the mean over its part that has any."""
    if len(hdu.columns) < 2:
        raise InputError(f"{path.name} is a coverage map (MOC), which holds no values.")
    order, pixel = _cells(hdu, path)
    values = column_values(hdu, column)
    if values.dtype.kind != "f" or values.size != order.size:
        raise InputError(f"Column {column!r} of {path.name} is not a map: set value=.")
    if nside is None:
        affordable = max(_USUAL_ORDER, int(math.log(64 * order.size / 12, 4)))
        nside = 2 ** min(int(order.max()), affordable)
        if order.min() != order.max() or nside < 2 ** order.max():
            warn(
                f"{path.name} has cells of nside {2 ** order.min()} to {2 ** order.max()}, and was "
                f"put on nside {nside}, as densities. A larger cell counts once for each of its "
                "pixels, which narrows the error bars there: a coarser nside= avoids that."
            )
    if not hp.isnsideok(nside, nest=True):
        raise InputError(f"For a multi-order map nside= must be a power of two, not {nside}.")
    limits.check_pixels(path, 12 * nside**2)
    known = np.isfinite(values) & ~hp.mask_bad(values)
    total, covered = np.zeros((2, 12 * nside**2))
    for level in np.unique(order[known]):
        rows, finer = known & (order == level), int(level) - hp.nside2order(nside)
        for sums, weights in ((total, values[rows]), (covered, np.ones(rows.sum()))):
            if finer > 0:
                sums += np.bincount(pixel[rows] >> 2 * finer, weights, sums.size) / 4**finer
            else:
                sums.reshape(-1, 4**-finer)[pixel[rows]] += weights[:, None]
    return total / np.where(covered > 0, covered, np.nan)


def _cells(hdu: Any, path: Path) -> tuple[Array, Array]:
    """The order of each, and its number there."""
    names = [name.upper() for name in hdu.columns.names]
    uniq = np.asarray(hdu.data.field(names.index("UNIQ") if "UNIQ" in names else 0)).ravel()
    if uniq.dtype.kind not in "iu" or not np.all((uniq >= 4) & (uniq < _FIRST_OF_ORDER[-1])):
        raise InputError(f"{path.name} has cell numbers (UNIQ) that no HEALPix map has.")
    uniq = uniq.astype(np.int64)
    order = np.searchsorted(_FIRST_OF_ORDER, uniq, side="right") - 1
    pixel, shift = uniq - _FIRST_OF_ORDER[order], 2 * (order.max() - order)
    start, end = np.sort(pixel << shift), np.sort((pixel + 1) << shift)
    if (start[1:] < end[:-1]).any():
        raise InputError(f"{path.name} has cells that overlap.")
    return order, pixel
