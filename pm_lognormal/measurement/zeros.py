"""Exact zeros, such as those of dry rain gauges.

exp(s) never reaches zero. Noise of an inferred level explains zeros best by vanishing, while s
plunges after them, and the variance of s runs away. So they are read as censored: the data are
max(s + noise, 0), which is Tobin's model, and the field is max(s, 0).
"""

from dataclasses import replace

import numpy as np

from ..arrays import frozen
from ..likelihoods.censored import Censored
from ..likelihoods.links import Rectified
from .measurement import Measurement

_LEAST_SHARE = 0.01  # of the data; fewer zeros cannot outweigh the others' scatter
_TRACE = 0.02  # of the median of the rest: a pile of equal values below this acts like zeros
_FAINT = 0.01  # of the largest datum


def with_zeros_censored(measurement: Measurement, keep_link: bool) -> Measurement:
    """The measurement as it is, unless its data pile up at zero or at a trace.

    `keep_link` is for a user who has said something of s as a logarithm. Censoring alone still
    stops the runaway, but exp(s) overshoots in gaps.
    """
    data = measurement.data
    if not (_can_run_away(measurement) and measurement.noise.inferred):
        return measurement
    floor = data[data >= 0].min(initial=np.inf)
    pile, above = np.count_nonzero(data == floor), data[data > floor]
    # Noise that was not clipped leaves more data below zero than at it.
    if pile < max(2, _LEAST_SHARE * data.size, 2 * int(np.sum(data < 0))) or not above.size:
        return measurement
    if floor > _TRACE * np.median(above):
        return measurement
    return _censored(measurement if keep_link else replace(measurement, link=Rectified()), floor)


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
    if isinstance(measurement.link, Rectified):
        then = ", and the map is max(s, 0) of a Gaussian field s in place of exp(s)"
    else:
        then = ""
    return (
        f"{count:,} of the {measurement.data.size:,} data {which}, which would make a log-normal "
        f"map run away: they were read as censored, at most {floor:g}{then}."
    )


def _can_run_away(measurement: Measurement) -> bool:
    likelihood = measurement.likelihood
    additive = not (likelihood.needs_positive_signal or isinstance(likelihood, Censored))
    return additive and measurement.is_local and measurement.link.name != "identity"


def _censored(measurement: Measurement, floor: float) -> Measurement:
    data = measurement.data
    limits = np.full(data.size, floor), np.full(data.size, np.inf)
    likelihood = Censored(measurement.likelihood, *limits, float(floor))
    likelihood = likelihood.centred_on(data[data > floor])
    return replace(measurement, likelihood=likelihood, data=frozen(data.clip(floor)))
