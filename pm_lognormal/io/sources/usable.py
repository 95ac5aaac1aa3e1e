"""Which rows or pixels can be used, and an account of the others."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..companion import Companion
from ..keywords import Reading
from ..table import Column, Table
from .columns import read_noise, read_screens
from .uncertainty import Noise


def usable(
    data: Array,
    noise: Noise,
    what: str,
    needs: Mapping[str, Any],
    places: Array | None = None,
    left_out: Mapping[str, int] | None = None,
) -> tuple[Array, str]:
    """Which data have all that they need, and a phrase that accounts for the rest.

    `needs` has which data meet each, and `left_out` how many are already gone, both by reason.
    """
    needs = {
        **needs,
        "without a value": np.isfinite(data),
        "without a noise level": True if noise is None else ~np.isnan(noise),
        "of no weight": True if noise is None else np.isfinite(noise),
        "without a position": True if places is None else np.isfinite(places).all(axis=1),
    }
    keep, lost = np.ones(data.shape, bool), dict(left_out or {})
    for reason, met in needs.items():
        lost[reason] = int(np.count_nonzero(keep & np.logical_not(met)))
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
    noise, note = read_noise(table, reading, Companion(data, value.unit, value.name))
    noise, lent = _for_limits(noise, censored)
    needs = {**read_screens(table, reading, data), **(more or {})}
    keep, used = usable(data, noise, what, needs, places, table.left_out)
    check_noise(noise, keep, table.locate)
    used += f"; {note}" * bool(note)
    used += f"; {lent:,} limits state no error, and take the median one" * bool(lent)
    return keep, noise[keep] if isinstance(noise, np.ndarray) else noise, used


def _for_limits(noise: Noise, censored: Array | None) -> tuple[Noise, int]:
    """Catalogues leave the error of a limit blank, or zero."""
    if censored is None or not isinstance(noise, np.ndarray) or not (noise > 0).any():
        return noise, 0
    lacking = (censored != 0) & ~(noise > 0)
    typical = np.median(noise[(noise > 0) & (noise < np.inf)])
    return np.where(lacking, typical, noise), int(lacking.sum())


def check_noise(noise: Noise, keep: Array, place: Callable[[int], str]) -> None:
    if isinstance(noise, np.ndarray) and (bad := np.flatnonzero(keep & (noise <= 0))).size:
        level = noise.flat[bad[0]]
        raise InputError(
            f"The noise {place(bad[0])} is {level:g}, but must be positive: "
            f"mend it, or leave such data out with mask= or missing={level:g}."
        )
