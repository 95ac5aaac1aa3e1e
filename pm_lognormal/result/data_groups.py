"""The groups of a result that run over the observed data."""

import math

import numpy as np
import xarray as xr

from ..arrays import Array
from ..estimate import Estimate
from ..problem import Problem
from ..responses.response import Points
from ..responses.visibilities import Visibilities

_MOST_ENTRIES = 2**25  # draws times data; past it, the groups made of draws are left out


def data_groups(
    problem: Problem, estimate: Estimate, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], float]:
    """The groups, and the reduced chi-square: its mean over the posterior, which should be 1."""
    measurement, likelihood = problem.measurement, problem.measurement.likelihood
    sample_shape, n_data = estimate.field_draws.shape[:2], measurement.data.size
    count = math.prod(sample_shape)
    keep_draws = count * n_data <= _MOST_ENTRIES
    fields = estimate.field_draws.reshape(count, -1)
    factors = np.full((count, 1), estimate.noise_factor)
    if estimate.noise_factor_draws is not None and estimate.joint_draws:
        factors = estimate.noise_factor_draws.reshape(count, 1)
    replica, pointwise = np.empty((2, count * keep_draws, n_data))
    chi_square, mean_signal, batch = 0.0, np.zeros(n_data), max(1, 2**18 // fields.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in (slice(first, first + batch) for first in range(0, count, batch)):
            signal, factor = measurement.signal(fields[rows]), factors[rows]
            white = likelihood.noise.whiten(measurement.data - signal) / factor
            chi_square += float(np.sum(white**2)) / (count * n_data)
            mean_signal += signal.sum(axis=0) / count
            if keep_draws:
                replica[rows] = likelihood.draw(signal, rng, factor)
                pointwise[rows] = likelihood.log_density(measurement.data, signal, factor)
        groups = {
            "observed_data": xr.Dataset({"data": ("datum", measurement.data.copy())}),
            "constant_data": _constants(problem, estimate, mean_signal),
        }
    if keep_draws:
        for name, values in (("posterior_predictive", replica), ("log_likelihood", pointwise)):
            shaped = values.reshape(*sample_shape, n_data)
            groups[name] = xr.Dataset({"data": (("chain", "draw", "datum"), shaped)})
    return groups, chi_square


def _constants(problem: Problem, estimate: Estimate, mean_signal: Array) -> xr.Dataset:
    measurement = problem.measurement
    index = np.resize(measurement.index, measurement.data.size)  # twice over for visibilities
    last = problem.response.stages[-1] if problem.response else None
    if isinstance(problem.response, Points):  # interpolation acts on s, so go by the draws
        fitted = mean_signal
    else:
        linked = estimate.linked_moments or measurement.link.moments(
            estimate.mean, estimate.variance
        )
        fitted = measurement.record(measurement.sites.forward(linked[0]))
    variables = {
        "index": (("datum",), index),
        "noise_sd": (("datum",), measurement.noise.sd * estimate.noise_factor),
        "fitted": (("datum",), np.array(fitted)),
    }
    constants = xr.Dataset(variables)
    if isinstance(last, Points):
        constants["points"] = ("datum", "axis"), problem.space.check_points(last.xy)[index]
    if isinstance(last, Visibilities):
        constants["uv"] = ("datum", "axis"), last.uv.reshape(-1, problem.space.ndim)[index]
    return constants
