"""The spectrum and the noise as one point with error bars, as ADVI's default family has them."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..hyperparameters import NOISE, SPECTRUM, hyper_vector, noise_factor
from ..problem import Problem
from .coordinates.gaussian import bounded_inverse

_WIDEST = 30.0  # sd of log P: finite for a band that nothing bounds, yet far beyond any that counts


def free_inverse(problem: Problem, hessian: Array) -> Array:
    """Over the hyperparameters that are inferred; zero for the others."""
    field = problem.field_prior
    bands = np.full(len(field.bands), bool(field.spectrum))
    free, inverse = hyper_vector(bands, problem.measurement.noise.inferred), np.zeros_like(hessian)
    if free.any():
        inverse[np.ix_(free, free)] = bounded_inverse(hessian[np.ix_(free, free)], _WIDEST)
    return inverse


def hyper_parts(
    hyper: Array, covariance: Array, draws: int, rng: np.random.Generator
) -> dict[str, Any]:
    """Of an `Estimate`. As in the filter, they are drawn apart from the field."""
    hypers = rng.multivariate_normal(hyper, covariance, (1, draws), check_valid="ignore")
    return {
        "log_power": hyper[SPECTRUM],
        "log_power_cov": covariance[SPECTRUM, SPECTRUM],
        "log_power_draws": hypers[..., SPECTRUM],
        "noise_factor": float(noise_factor(hyper)),
        "noise_factor_draws": noise_factor(hypers) if covariance[NOISE, NOISE] else None,
        "joint_draws": False,
    }
