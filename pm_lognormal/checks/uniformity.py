"""Whether ranks are uniform: their cumulative counts, with a band that holds at all points at once.

The band's pointwise level is found by simulation, as Säilynoja, Bürkner and Vehtari (2022) propose.
"""

from functools import lru_cache

import numpy as np
from scipy import stats

from ..arrays import Array

GRID = np.arange(1, 40) / 40
_SIMULATIONS = 20_000


def counts_below(ranks: Array) -> Array:
    return np.sum(ranks[:, None] < GRID, axis=0)


def p_value(ranks: Array) -> float:
    """The chance that as many independent uniform ranks stray as far somewhere."""
    rarest = _tails(ranks.size)[counts_below(ranks), np.arange(GRID.size)].min()
    return float((1 + np.sum(_null(ranks.size) <= rarest)) / (1 + _SIMULATIONS))


def band(runs: int, risk: float) -> tuple[Array, Array]:
    """The least and most counts between which uniform ranks stay, but for a chance of `risk`."""
    inside = _tails(runs) >= np.quantile(_null(runs), risk, method="lower")
    return inside.argmax(axis=0), runs - inside[::-1].argmax(axis=0)


@lru_cache(8)
def _tails(runs: int) -> Array:
    """The smaller binomial tail of each count, at each point of the grid."""
    count = np.arange(runs + 1)[:, None]
    return np.minimum(stats.binom.cdf(count, runs, GRID), stats.binom.sf(count - 1, runs, GRID))


@lru_cache(8)
def _null(runs: int) -> Array:
    cells = np.diff(GRID, prepend=0, append=1)
    counts = np.random.default_rng(0).multinomial(runs, cells, _SIMULATIONS).cumsum(axis=1)
    return _tails(runs)[counts[:, :-1], np.arange(GRID.size)].min(axis=1)
