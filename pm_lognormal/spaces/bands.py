"""Bands: groups of modes that share one value of the power spectrum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, as_array, frozen, whole_number
from ..errors import InputError
from .scattered import Scattered
from .space import Space

MAX_BANDS = 4096
_MOST_UNBINNED = 64
_BINS_PER_E_FOLD = 12  # steps in P ring across gaps: half as many bins cost 2% in a map's error


@dataclass(frozen=True, eq=False)
class Bands:
    """The monopole, then bands of rising k, then a sphere's remainder if it has one."""

    of_mode: Array
    k: Array
    modes: Array  # the paper's rho
    has_remainder: bool

    def __len__(self) -> int:
        return self.k.size

    @property
    def n_harmonic(self) -> int:
        return len(self) - self.has_remainder

    def sum(self, per_mode: Array) -> Array:
        return np.bincount(self.of_mode, per_mode, len(self))

    def total_log_power(self, log_power: Array) -> Array:
        """The spectrum of the whole field: the remainder is white, so it adds to every band."""
        if not self.has_remainder:
            return log_power
        return np.logaddexp(log_power[..., :-1], log_power[..., -1:])


def make_bands(space: Space, rule: Any = "auto") -> Bands:
    """Group modes by `rule`: "auto", "all", a number of logarithmic bins, or bin edges."""
    if isinstance(space, Scattered):  # it has bands, and no modes to group
        return Bands(frozen(np.arange(space.k.size)), space.k, space.modes_in_band, False)
    k = space.k[1 : space.n_harmonics]
    # Rounding the ratio makes the grouping the same in any unit of length.
    log_k = np.round(np.log(k / k.min()), 9)
    if isinstance(rule, str):
        if rule not in ("auto", "all"):
            raise InputError(f'bands must be "auto", "all", a number or bin edges, not {rule!r}.')
        unbinned = rule == "all" or np.unique(log_k).size <= _MOST_UNBINNED
        labels = log_k if unbinned else _bins(log_k, math.ceil(_BINS_PER_E_FOLD * log_k.max()))
    elif np.ndim(rule) == 0:
        labels = _bins(log_k, whole_number(rule, "The number of bands"))
    else:
        labels = _between_edges(k, as_array(rule, "band edges"))
    index = np.unique(labels, return_inverse=True)[1] + 1
    if index.max() > MAX_BANDS:
        raise InputError(f"{index.max():,} bands are more than {MAX_BANDS:,}: use bands='auto'.")
    remainder = np.full(space.n_modes - space.n_harmonics, index.max() + 1)
    of_mode = np.concatenate([[0], index, remainder])
    modes = np.bincount(of_mode)
    member = np.zeros(modes.size)
    member[of_mode] = space.k  # as the reference, it keeps a band of one k at exactly that k
    spread = np.bincount(of_mode[1:], np.log(space.k[1:] / member[of_mode[1:]]))
    centres = member * np.exp(spread / modes)
    return Bands(frozen(of_mode), frozen(centres), frozen(modes), bool(remainder.size))


def _bins(log_k: Array, count: int) -> Array:
    return np.minimum(np.floor(count * log_k / (log_k.max() or 1.0) + 1e-6), count - 1)


def _between_edges(k: Array, edges: Array) -> Array:
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
        raise InputError("Band edges must be two or more rising numbers.")
    if edges[0] > k.min() * (1 + 1e-9) or edges[-1] < k.max() * (1 - 1e-9):
        raise InputError(f"Band edges must cover every k from {k.min():.6g} to {k.max():.6g}.")
    return np.searchsorted(edges[1:-1], k * (1 + 1e-9), side="right")
