"""Equations can be solved by a map that no longer has anything to do with the data."""

import numpy as np

from ..arrays import Array
from ..estimate import Estimate
from ..problem import Problem

_MOST_RATIO = 100  # of the map's peak to the data's


def runaway(problem: Problem, estimate: Estimate) -> str | None:
    link = problem.measurement.link
    moments = estimate.linked_moments or link.moments(estimate.mean, estimate.variance)
    return map_runaway(problem, moments[0])


def map_runaway(problem: Problem, mean: Array) -> str | None:
    """Why the fit has failed, if its `mean` map is far off the scale of data that each see a place.

    Behind an instrument, or under a given spectrum, the data do not set the map's scale.
    """
    measurement = problem.measurement
    if measurement.instrument is not None or problem.field_prior.spectrum is None:
        return None
    link, seen = measurement.link, measurement.stand_in
    peak, largest = np.abs(problem.space.crop(mean)).max(), np.abs(seen.data).max()
    if peak <= _MOST_RATIO * max(largest, np.median(seen.noise.sd)):
        return None
    advice = "use the median map, or give a prior of smaller scale"
    if problem.covariates:
        advice = "check for covariates far outside their range at the data"
    elif not (link.is_linear or measurement.likelihood.needs_positive_signal):
        advice = 'mark values near zero as censored, raise the noise level, or use link="identity"'
    return f"the map ran away to {peak:.3g}, where the data reach {largest:.3g}; {advice}"
