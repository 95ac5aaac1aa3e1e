"""Tell, without sampling, when the filter's error bars are likely too narrow.

The limits were set against NUTS on the paper's lines; docs/calibration.md has the rates on others.
"""

import numpy as np

from ..hyperparameters import NOISE, SPECTRUM
from ..likelihoods.censored import Censored
from ..problem import Problem
from .solution import Solution

_SKEWED_SD = 0.4  # of s at a typical site: exp(s) then has a skewness above 1.3
_SKEWED_SD_MIXED = 0.2  # where data mix pixels, the exp(D_xy) term bites sooner
_FEWEST_MODES = 5.0  # resolved; fewer cannot fix a level and a slope of the spectrum
_LOOSE_LOG_POWER = 1.5  # its sd, averaged over the resolved modes: a factor of two in amplitude
_LOOSE_LOG_NOISE = 0.5  # the sd of the log of the noise sd


def narrow_warning(problem: Problem, solution: Solution) -> str | None:
    measurement, spectrum = problem.measurement, problem.field_prior.spectrum
    resolved, hyper_sd = solution.resolved.clip(0), np.sqrt(np.diag(solution.hyper_cov))
    typical_sd = float(np.sqrt(np.median(solution.site_variance)))
    limit = _SKEWED_SD if measurement.is_local else _SKEWED_SD_MIXED
    likelihood = measurement.likelihood
    # Logarithms are Gaussian in s, and counts nearly so where each pixel's own are few.
    is_skewed = not (measurement.link.is_linear or likelihood.needs_positive_signal)
    white_twice = problem.field_prior.bands.has_remainder and measurement.noise.inferred
    if white_twice and measurement.link.is_linear:
        return (
            "The error bars are likely too narrow, because a sphere's remainder cannot be told "
            "from unknown noise: give the noise level, or drop the remainder."
        )
    if spectrum and resolved.sum() < _FEWEST_MODES:
        cause = f"the data fix only {resolved.sum():.1f} modes, near the perception threshold"
    elif is_skewed and typical_sd > limit:
        cause = f"the posterior is skewed where the field is faint (log sd {typical_sd:.2f})"
    elif isinstance(likelihood, Censored) or likelihood.has_outliers:
        cause = "limits or outliers give the posterior tails that a Gaussian lacks"
    elif resolved @ hyper_sd[SPECTRUM] > _LOOSE_LOG_POWER * resolved.sum():
        cause = "the spectrum is poorly known"
    elif hyper_sd[NOISE] / 2 > _LOOSE_LOG_NOISE:
        cause = "the noise level is poorly known"
    else:
        return None
    remedy = 'method="marginal" or "nuts"'
    if not problem.field_prior.proper:
        remedy += " with the default, proper prior"
    return f"The error bars are likely too narrow, because {cause}: run {remedy}."
