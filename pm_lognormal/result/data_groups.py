"""The groups of a result that run over the observed data."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..arrays import Array
from ..estimate import Estimate
from ..measurement.measurement import Measurement
from ..problem import Problem
from ..responses.response import Points
from ..responses.visibilities import Visibilities
from . import scatter

_MOST_DOUBLES = 2**23  # draws times data; past it, they are kept in single precision
_MOST_ENTRIES = 2**25  # draws times data; past it, the groups made of draws are left out


@dataclass(frozen=True)
class DataFit:
    groups: dict[str, xr.Dataset]
    misfit: float  # the likelihood's measure of fit: its mean over the posterior, which should be 1
    signal_variance: Array


def data_groups(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> DataFit:
    measurement, likelihood = problem.measurement, problem.measurement.likelihood
    sample_shape, n_data = estimate.field_draws.shape[:2], measurement.data.size
    count = math.prod(sample_shape)
    keep_draws = count * n_data <= _MOST_ENTRIES
    fields = estimate.field_draws.reshape(count, -1)
    found = estimate.coefficients
    coefficients = found.draws.reshape(count, -1) if found else np.zeros((count, 0))
    factors = np.full((count, 1), estimate.noise_factor)
    if estimate.noise_factor_draws is not None and estimate.joint_draws:
        factors = estimate.noise_factor_draws.reshape(count, 1)
    precision = float if count * n_data <= _MOST_DOUBLES else np.float32
    replica, pointwise = np.empty((2, count * keep_draws, n_data), precision)
    # Correlated noise is partly foretold by that of the other data, which LOO-PIT must allow for.
    needs_more = measurement.noise.correlation is not None and not estimate.cavities
    given_others = np.empty((count * keep_draws * needs_more, n_data))
    misfit, (mean, square), batch = 0.0, np.zeros((2, n_data)), max(1, 2**18 // fields.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in (slice(first, first + batch) for first in range(0, count, batch)):
            signal, factor = problem.signal(fields[rows], coefficients[rows]), factors[rows]
            misfit += float(likelihood.misfit(measurement.data, signal, factor).sum())
            mean += signal.sum(axis=0) / count
            square += np.square(signal, dtype=float).sum(axis=0) / count
            if keep_draws:
                replica[rows] = likelihood.draw(signal, rng, factor)
                pointwise[rows] = likelihood.log_density(measurement.data, signal, factor)
            if given_others.size:
                given_others[rows] = _given_others(measurement, signal, factor, rng)
        groups = {
            "observed_data": xr.Dataset({"data": ("datum", measurement.data.copy())}),
            "constant_data": _constants(problem, estimate, mean),
        }
        variance = square - mean**2
    if keep_draws:
        drawn = {"posterior_predictive": replica, "log_likelihood": pointwise}
        drawn |= {"replica_given_others": given_others} if needs_more else {}
        for name, values in drawn.items():
            shaped = values.reshape(*sample_shape, n_data)
            groups[name] = xr.Dataset({"data": (("chain", "draw", "datum"), shaped)})
    return DataFit(groups, misfit / (count * n_data), variance)


def _given_others(
    measurement: Measurement, signal: Array, factor: Array, rng: np.random.Generator
) -> Array:
    likelihood, data = measurement.likelihood, measurement.data
    weight = likelihood.information(data, signal, factor)
    mean = data - likelihood.score(data, signal, factor) / weight
    return mean + rng.standard_normal(signal.shape) / np.sqrt(weight)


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
        "index": index,
        **scatter.per_datum(measurement, estimate.noise_factor),
        "fitted": measurement.likelihood.mean(fitted),
    }
    constants = xr.Dataset({name: ("datum", np.array(x)) for name, x in variables.items()})
    if isinstance(last, Points):
        constants["points"] = ("datum", "axis"), problem.space.check_points(last.xy)[index]
    if isinstance(last, Visibilities):
        constants["uv"] = ("datum", "axis"), last.uv.reshape(-1, problem.space.ndim)[index]
    return constants
