"""How intervals fail on held-out data, read from the PIT, which is uniform if the model is right.

A fault must be both beyond chance and large enough to matter, since many data show any small one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, rms
from .records import TAIL

FEWEST = 20  # data
_SURE = 2.75  # standard errors
_SURE_OF_TAILS = 4.0  # of Geary's ratio, whose own distribution has a long tail
_LEAST_COVERAGE = 0.92
_LEAST_SPREAD = 0.7  # of the normal scores
_MOST_GROWTH = 1.4  # of their size, from the lowest third of the predictions to the highest
# Geary's ratio, mean |z| over rms z: a Gaussian's, its error for one datum, and Student's of 4 dof.
_GAUSSIAN, _GEARY_ERROR, _HEAVY = math.sqrt(2 / math.pi), 0.212, 0.71
_FAR = 1e-12  # a PIT of 7 sd: further out the quadrature says no more


class Fault(NamedTuple):
    kind: str  # narrow, wide, growing, shrinking or outliers
    text: str


def faults(pit: Array, predicted: Array, groups: Array | None = None) -> list[Fault]:
    """The most telling comes first. The data of each of the `groups` may err together."""
    usable = np.isfinite(pit)
    if usable.sum() < FEWEST:
        return []
    z, predicted = special.ndtri(pit[usable].clip(_FAR, 1 - _FAR)), predicted[usable]
    count = z.size if groups is None else _independent(z**2, groups[usable])
    shape = _uneven(z, predicted, count) or _outlying(z, count)
    return [fault for fault in (shape, _width(z, count)) if fault]


def _width(z: Array, count: float) -> Fault | None:
    coverage, risk = float(np.mean(np.abs(z) < -special.ndtri(TAIL))), special.ndtr(-_SURE)
    missed = (1 - coverage) * count
    # The binomial's tail, for a count that need not be whole.
    if coverage < _LEAST_COVERAGE and special.betainc(missed, count - missed + 1, 2 * TAIL) < risk:
        return Fault("narrow", f"only {coverage:.0%} of the data lie inside their 95% intervals")
    if 0 < rms(z) < _LEAST_SPREAD and special.chdtr(count, count * rms(z) ** 2) < risk:
        return Fault("wide", f"the intervals are {1 / rms(z):.2g} times too wide")
    return None


def _uneven(z: Array, predicted: Array, count: float) -> Fault | None:
    sizes = np.abs(z)[np.argsort(predicted, kind="stable")]
    capped = sizes.clip(max=3)  # so that a few outliers make no trend
    if np.all(predicted == predicted[0]) or not np.ptp(capped) > 0:
        return None
    trend = np.corrcoef(np.arange(z.size), capped)[0, 1] * math.sqrt(count)
    low, _, high = (part.mean() + _FAR for part in np.array_split(sizes, 3))
    if trend > _SURE and high > _MOST_GROWTH * low:
        kind, ratio, where = "growing", high / low, "high"
    elif trend < -_SURE and low > _MOST_GROWTH * high:
        kind, ratio, where = "shrinking", low / high, "low"
    else:
        return None
    text = f"the errors are {ratio:.1f} times larger, for their intervals, where the signal is"
    return Fault(kind, f"{text} {where}")


def _outlying(z: Array, count: float) -> Fault | None:
    least = min(_HEAVY, _GAUSSIAN - _SURE_OF_TAILS * _GEARY_ERROR / math.sqrt(count))
    if not np.mean(np.abs(z)) < least * rms(z):
        return None
    far = np.count_nonzero(np.abs(z) > 3 * np.median(np.abs(z)) / special.ndtri(0.75))
    return Fault("outliers", f"{far:,} of the {z.size:,} data miss by far more than the rest")


def _independent(values: Array, groups: Array) -> float:
    """How many independent data would give their mean as well as these do (Kish 1965)."""
    sums = np.bincount(groups, values - values.mean())
    between = sums @ sums * sums.size / max(1, sums.size - 1)
    return values.size / max(1.0, between / (values.size * values.var() + _FAR))
