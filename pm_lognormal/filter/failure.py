"""Why a fit has not converged, as far as its data and its last state tell."""

import numpy as np

from ..hyperparameters import NOISE
from ..problem import Problem
from ..spaces.sphere import Sphere
from .solution import Solution

_NEGATIVE_SHARE, _WIDE_VARIANCE = 0.05, 1.0  # of the data, and of s at a typical datum
_OUTLYING = 30.0  # in units of the range of the middle four fifths of the data
_FEWEST_FREE = 0.05  # of the data: the share that the field leaves to the noise
_LOOSE_NOISE = 1.0  # the sd of the log of its variance


def failure_of(problem: Problem, solution: Solution) -> str:
    steps, reason = solution.diagnostics["iterations"], _likely_reason(problem, solution)
    if solution.stalled:
        return f"the filter came no nearer, and stopped after {steps} iterations; {reason}"
    return f"the filter stopped after {steps} iterations; raise max_iterations, or {reason}"


def _likely_reason(problem: Problem, solution: Solution) -> str:
    measurement = problem.measurement
    data, is_linear = measurement.data, measurement.link.is_linear
    if measurement.is_local and not measurement.likelihood.is_discrete:
        low, middle, high = np.quantile(data, [0.1, 0.5, 0.9])
        farthest = data[np.abs(data - middle).argmax()]
        if (is_linear or farthest < middle) and abs(farthest - middle) > _OUTLYING * (
            high - low
        ) > 0:
            return f"mask values such as {farthest:.3g}, or use a Student-t likelihood for them"
        if not is_linear and (negative := np.mean(data <= 0)) > _NEGATIVE_SHARE:
            return f'use link="identity", since {negative:.0%} of the data are not positive'
    if isinstance(space := problem.space, Sphere) and not space.remainder:
        return "give the sphere a remainder, since its harmonics cannot follow single pixels"
    if not is_linear and np.median(solution.site_variance) > _WIDE_VARIANCE:
        return 'use link="identity" or larger pixels, since most are too faint for a logarithm'
    if solution.resolved.sum() > (1 - _FEWEST_FREE) * data.size:
        return "give a larger noise level, since the field follows the data as if they had none"
    if solution.hyper_cov[NOISE, NOISE] > _LOOSE_NOISE**2:
        return "give the noise level, since the data cannot tell it from power on small scales"
    return "check the noise level and the link"
