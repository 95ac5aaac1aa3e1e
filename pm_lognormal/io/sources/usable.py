"""Which rows or pixels can be used, and an account of the others."""

from collections.abc import Callable, Mapping

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..keywords import Reading
from ..table import Column, Table
from .columns import read_mask, read_noise

Noise = Array | float | None


def usable(
    data: Array,
    noise: Noise,
    mask: Array | None,
    what: str,
    places: Array | None = None,
    more: Mapping[str, Array] | None = None,
    left_out: Mapping[str, int] | None = None,
) -> tuple[Array, str]:
    """Which data have all that they need, and a phrase that accounts for the rest.

    `left_out` counts those that are already gone, by reason.
    """
    needs = {
        "masked": True if mask is None else np.isfinite(mask) & (mask != 0),
        **(more or {}),
        "without a value": np.isfinite(data),
        "without a noise level": True if noise is None else np.isfinite(noise),
        "without a position": True if places is None else np.isfinite(places).all(axis=1),
    }
    keep, lost = np.ones(data.shape, bool), dict(left_out or {})
    for reason, met in needs.items():
        lost[reason] = np.count_nonzero(keep & np.logical_not(met))
        keep &= met
    return keep, account(int(keep.sum()), lost, what)


def account(kept: int, lost: Mapping[str, int], what: str) -> str:
    total = kept + sum(lost.values())
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in lost.items() if count)
    if not kept:
        raise InputError(f"None of the {total:,} {what} can be used: {reasons}.")
    return f"{kept:,} of {total:,} {what} ({reasons})" if reasons else f"all {total:,} {what}"


def usable_rows(
    table: Table,
    reading: Reading,
    value: Column,
    data: Array,
    places: Array,
    what: str,
    more: Mapping[str, Array] | None = None,
    censored: Array | None = None,
) -> tuple[Array, Noise, str]:
    """The same for the rows of a table, with those rows' noise. `more` are further needs."""
    noise = read_noise(table, reading, value)
    noise, lent = _for_limits(noise, censored)
    keep, used = usable(data, noise, read_mask(table, reading), what, places, more, table.left_out)
    check_noise(noise, keep, table.locate)
    used += f"; {lent:,} limits state no error, and take the median one" * bool(lent)
    return keep, noise[keep] if isinstance(noise, np.ndarray) else noise, used


def _for_limits(noise: Noise, censored: Array | None) -> tuple[Noise, int]:
    """Catalogues leave the error of a limit blank, or zero."""
    if censored is None or not isinstance(noise, np.ndarray) or not (noise > 0).any():
        return noise, 0
    lacking = (censored != 0) & ~(noise > 0)
    return np.where(lacking, np.median(noise[noise > 0]), noise), int(lacking.sum())


def check_noise(noise: Noise, keep: Array, place: Callable[[int], str]) -> None:
    if isinstance(noise, np.ndarray) and (bad := np.flatnonzero(keep & (noise <= 0))).size:
        level = noise.flat[bad[0]]
        raise InputError(
            f"The noise {place(bad[0])} is {level:g}, but must be positive: "
            f"mend it, or leave such data out with mask= or missing={level:g}."
        )
