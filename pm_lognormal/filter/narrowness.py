"""Tell, without sampling, when the filter's error bars cannot be relied on.

The limits were set against NUTS on the paper's lines; docs/calibration.md has the rates on others.
"""

import numpy as np

from ..hyperparameters import NOISE, SPECTRUM
from ..likelihoods.censored import Censored
from ..problem import Problem
from .solution import Solution

_NARROW = "are likely too narrow"
_SKEWED_SD = 0.4  # of s at a typical site: exp(s) then has a skewness above 1.3
_SKEWED_SD_MIXED = 0.2  # where data mix pixels, the exp(D_xy) term bites sooner
_FEWEST_MODES = 5.0  # resolved; fewer cannot fix a level and a slope of the spectrum
_LOOSE_LOG_POWER = 1.5  # its sd, averaged over the resolved modes: a factor of two in amplitude
_LOOSE_LOG_NOISE = 0.5  # the sd of the log of the noise sd


def narrow_warning(problem: Problem, solution: Solution) -> str | None:
    measurement, spectrum = problem.measurement, problem.field_prior.spectrum
    resolved, hyper_sd = solution.resolved.clip(0), np.sqrt(np.diag(solution.hyper_cov))
    limit = _SKEWED_SD if measurement.is_local else _SKEWED_SD_MIXED
    likelihood, skew = measurement.likelihood, skewing_sd(problem, solution)
    white_twice = problem.field_prior.bands.has_remainder and measurement.noise.inferred
    if white_twice and measurement.link.is_linear:
        return (
            "The error bars are likely too narrow, because a sphere's remainder cannot be told "
            "from unknown noise: give the noise level, or drop the remainder."
        )
    # Where spectrum or noise is poorly known, its peak may lie to either side of its bulk.
    fault = "may be too narrow or too wide"
    if hyper_sd[NOISE] / 2 > _LOOSE_LOG_NOISE:
        cause = "the noise level is poorly known"
    elif spectrum and resolved.sum() < _FEWEST_MODES:
        fault = _NARROW
        cause = f"the data fix only {resolved.sum():.1f} modes, near the perception threshold"
    elif skew > limit:
        fault = _NARROW
        cause = f"the posterior is skewed where the field is faint (log sd {skew:.2f})"
    elif isinstance(likelihood, Censored) or likelihood.has_outliers:
        fault, cause = _NARROW, "limits or outliers give the posterior tails that a Gaussian lacks"
    elif resolved @ hyper_sd[SPECTRUM] > _LOOSE_LOG_POWER * resolved.sum():
        cause = "the spectrum is poorly known"
    else:
        return None
    remedy = 'method="marginal" or "nuts"'
    if not problem.field_prior.proper:
        remedy += " with the default, proper prior"
    return f"The error bars {fault}, because {cause}: run {remedy}."


def skewing_sd(problem: Problem, solution: Solution) -> float:
    """The sd of s at a typical site, if the link makes that a skew; else 0."""
    measurement = problem.measurement
    # Logarithms are Gaussian in s, and counts nearly so where each pixel's own are few.
    if measurement.link.is_linear or measurement.likelihood.needs_positive_signal:
        return 0.0
    return float(np.sqrt(np.median(solution.site_variance)))
