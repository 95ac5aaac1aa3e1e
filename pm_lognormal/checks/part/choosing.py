"""Which of the data to keep, and on how many pixels."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...spaces.grid import Grid

FEWEST = 30  # data or places, below which a window tells too little
CANDIDATES = 400  # windows that are looked at
_BINS = 10


def at_most(rows: Array, count: int) -> Array:
    """A random subset, the same every time."""
    if rows.size <= count:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, count, replace=False))


def most_typical(values: Array, windows: Sequence[Array]) -> int:
    """Of these sets of rows, that whose values have the histogram most like that of all."""
    # The first bin holds the least value alone, which may be a pile of zeros.
    bins = np.searchsorted(np.quantile(values, np.arange(_BINS) / _BINS), values)
    whole, *shares = (
        np.bincount(x, minlength=_BINS + 1) / x.size for x in (bins, *(bins[r] for r in windows))
    )
    # Hellinger's distance, which minds a rare kind of value that is missing altogether.
    return int(np.argmax(np.sqrt(shares) @ np.sqrt(whole)))


def typical_neighbours(positions: Array, values: Array, count: int) -> Array:
    """The rows of the `count` positions in a box about one of them."""
    if len(positions) <= count:
        return np.arange(len(positions))
    centres = positions[at_most(np.arange(len(positions)), CANDIDATES)]
    windows = KDTree(positions).query(centres, count, p=np.inf)[1]
    return np.sort(windows[most_typical(values, windows)])


def modes_of(shape: Any) -> int:
    """Of a grid that is not periodic."""
    return math.prod(Grid(shape, periodic=False).domain_shape) if max(shape) > 1 else 1


def largest(shape_for: Callable[[int], Array], most: int) -> Array:
    """Of the shapes for ever longer sides, the last with at most so many modes."""
    sides = range(1, most)
    return shape_for(bisect.bisect(sides, most, key=lambda side: modes_of(shape_for(side))))


def coarser(shape: Any, most: int) -> Array:
    """In the same proportions."""
    longest = max(shape)
    return largest(lambda side: -(-np.array(shape) * min(side, longest) // longest), most)
