"""Exact zeros, such as those of dry rain gauges.

exp(s) never reaches zero. Noise of an inferred level explains zeros best by vanishing, while s
plunges after them, and the variance of s runs away. Read as max(signal + noise, 0), a zero has a
chance of at most a half, so nothing is gained by that.
"""

from dataclasses import replace

import numpy as np

from ..arrays import frozen
from ..likelihoods.censored import Censored
from .measurement import Measurement

_LEAST_SHARE = 0.01  # of the data; fewer zeros cannot outweigh the others' scatter
_TRACE = 0.02  # of the median of the rest: a pile of equal values below this acts like zeros
_FAINT = 0.003  # of the largest datum


def with_zeros_censored(measurement: Measurement) -> Measurement:
    """The measurement as it is, unless its data pile up at zero or at a trace."""
    data = measurement.data
    if not (_can_run_away(measurement) and measurement.noise.inferred):
        return measurement
    floor = data[data >= 0].min(initial=np.inf)
    pile, above = np.count_nonzero(data == floor), data[data > floor]
    # Noise that was not clipped leaves more data below zero than at it.
    if pile < max(2, _LEAST_SHARE * data.size, 2 * int(np.sum(data < 0))) or not above.size:
        return measurement
    return _censored(measurement, floor) if floor <= _TRACE * np.median(above) else measurement


def with_faint_censored(measurement: Measurement) -> Measurement | None:
    """For a fit that has run away all the same, after data that are only nearly zero."""
    floor = float(f"{_FAINT * measurement.data.max():.1g}")
    if _can_run_away(measurement) and floor > 0 and (measurement.data <= floor).any():
        return _censored(measurement, floor)
    return None


def zeros_warning(measurement: Measurement) -> str | None:
    likelihood = measurement.likelihood
    if not isinstance(likelihood, Censored) or likelihood.floor is None:
        return None
    count, floor = np.count_nonzero(likelihood.side(measurement.data)), likelihood.floor
    which = "are zero" if floor == 0 else f"are {floor:g} or less"
    return (
        f"{count:,} of the {measurement.data.size:,} data {which}, which would make a log-normal "
        f"map run away: they were read as censored, at most {floor:g}."
    )


def _can_run_away(measurement: Measurement) -> bool:
    likelihood = measurement.likelihood
    additive = not (likelihood.needs_positive_signal or isinstance(likelihood, Censored))
    return additive and measurement.is_local and not measurement.link.is_linear


def _censored(measurement: Measurement, floor: float) -> Measurement:
    data = measurement.data
    limits = np.full(data.size, floor), np.full(data.size, np.inf)
    likelihood = Censored(measurement.likelihood, *limits, float(floor))
    likelihood = likelihood.centred_on(data[data > floor])
    return replace(measurement, likelihood=likelihood, data=frozen(data.clip(floor)))
