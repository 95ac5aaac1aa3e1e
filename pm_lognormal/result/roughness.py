"""Wrong noise need not spoil the held-out intervals: a spectrum that turns white can take it up.

The predictions are then right, and the map and its error bars wrong. The sign is a field that is
as good as white at the finest scale that the data see, and far above the noise there.
"""

import math

import numpy as np
import xarray as xr
from scipy import special

from ..estimate import Estimate
from ..held_out.faults import FEWEST
from ..problem import Problem
from ..responses.response import Points
from ..spaces.sphere import Sphere

# Each for a stated noise level, and for an inferred one, whose collapse is a sign in itself.
_LEAST_MISS = 2.0, 5.0  # over the noise
_LEAST_RISE = 0.25, -0.25  # the slope of log(k^d P), which is 0 for equal variance at all scales
_MOST_EXPONENT = 0.3, 0.4  # an exponential covariance gives a half, and a white field none


def noise_taken_for_field(problem: Problem, estimate: Estimate, group: xr.Dataset) -> float | None:
    """If that seems so, the factor by which held-out data miss by more than the noise."""
    measurement, field = problem.measurement, problem.field_prior
    likelihood, noise, data = measurement.likelihood, measurement.noise, measurement.data
    if likelihood.is_discrete or not (measurement.is_local and field.spectrum):
        return None
    # A white s under the exp link is an error in proportion, which no inferred level can match.
    may_be_lognormal = measurement.has_gaussian_noise and problem.link == "exp" and data.min() > 0
    if (noise.inferred and not may_be_lognormal) or data.size < FEWEST or field.bands.has_remainder:
        return None
    misses = np.abs(data - group["mean"].data) / (noise.sd * estimate.noise_factor)
    factor, case = float(np.median(misses) / special.ndtri(0.75)), int(noise.inferred)
    if not factor > _LEAST_MISS[case]:
        return None
    if isinstance(problem.response, Points) and not isinstance(problem.space, Sphere):
        return factor if _exponent(problem, group) < _MOST_EXPONENT[case] else None
    rise, error = _rise(problem, estimate)
    return factor if rise > max(_LEAST_RISE[case], error - case) else None


def _rise(problem: Problem, estimate: Estimate) -> tuple[float, float]:
    """The slope of log(k^d P) over the last factor of three in k, and its error."""
    k = problem.field_prior.bands.k
    if (fine := np.flatnonzero(k > k[-1] / 3)).size < 2:
        return math.nan, math.nan
    lever = np.log(k[fine]) - np.log(k[fine]).mean()
    lever /= lever @ lever
    variance = lever @ estimate.log_power_cov[np.ix_(fine, fine)] @ lever
    return lever @ estimate.log_power[fine] + problem.space.ndim, math.sqrt(max(0, variance))


def _exponent(problem: Problem, group: xr.Dataset) -> float:
    """Of the held-out sd of s, as a power of the distance to the nearest other datum."""
    from scipy.spatial import KDTree

    assert isinstance(problem.response, Points)
    places = problem.space.check_points(problem.response.xy)[problem.measurement.index]
    distance = KDTree(places).query(places, k=2)[0][:, 1]
    apart = np.log(distance[distance > 0])
    if apart.size < FEWEST or apart.std() < 0.3:  # the places are too regular to tell
        return math.nan
    return float(np.polyfit(apart, np.log(group["log_sd"].data[distance > 0]), 1)[0])
