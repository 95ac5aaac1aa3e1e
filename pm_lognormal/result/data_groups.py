"""The groups of a result that run over the observed data."""

import math

import numpy as np
import xarray as xr
from scipy import linalg

from ..arrays import Array
from ..estimate import Estimate
from ..measurement.noise import Noise
from ..measurement.response import Points
from ..measurement.visibilities import Visibilities
from ..problem import Problem

_MOST_ENTRIES = 2**25  # draws times data; past it, the groups made of draws are left out


def data_groups(
    problem: Problem, estimate: Estimate, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], float]:
    """The groups, and the reduced chi-square: its mean over the posterior, which should be 1."""
    measurement, noise = problem._measurement, problem._measurement.noise
    draws = estimate.field_draws
    keep_draws = math.prod(draws.shape[:2]) * measurement.data.size <= _MOST_ENTRIES
    factor: Array | float = estimate.noise_factor
    if estimate.noise_factor_draws is not None and estimate.joint_draws and keep_draws:
        factor = estimate.noise_factor_draws[..., None]
    with np.errstate(over="ignore", invalid="ignore"):
        signal = _signals(problem, draws if keep_draws else draws[:1, :4])
        residual = noise.whiten(measurement.data - signal) / factor
        chi_square = float(np.mean(residual**2))
        groups = {
            "observed_data": xr.Dataset({"data": ("datum", measurement.data.copy())}),
            "constant_data": _constants(problem, estimate, signal),
        }
        if keep_draws:
            dims = ("chain", "draw", "datum")
            replica = signal + factor * noise.colour(rng.standard_normal(signal.shape))
            groups["posterior_predictive"] = xr.Dataset({"data": (dims, replica)})
            pointwise = _log_likelihood(noise, residual) - np.log(factor)
            groups["log_likelihood"] = xr.Dataset({"data": (dims, pointwise)})
    return groups, chi_square


def _signals(problem: Problem, draws: Array) -> Array:
    batch = max(1, 2**18 // draws.shape[-1])
    flat = draws.reshape(-1, draws.shape[-1])
    parts = [
        problem._measurement.signal(flat[first : first + batch].astype(float, copy=False))
        for first in range(0, len(flat), batch)
    ]
    return np.concatenate(parts).reshape(*draws.shape[:2], -1)


def _log_likelihood(noise: Noise, white: Array) -> Array:
    """Of each datum given all others, which is what leave-one-out needs if noise is correlated."""
    sd = noise.sd
    if noise.cholesky is not None:
        sd = np.diag(linalg.cho_solve((noise.cholesky, True), np.eye(sd.size))) ** -0.5
        white = noise.whiten_adjoint(white) * sd
    return -(white**2) / 2 - np.log(sd * math.sqrt(2 * math.pi))


def _constants(problem: Problem, estimate: Estimate, signal: Array) -> xr.Dataset:
    measurement = problem._measurement
    index = np.resize(measurement.index, measurement.data.size)  # twice over for visibilities
    last = problem.response.stages[-1] if problem.response else None
    if isinstance(problem.response, Points):  # interpolation acts on s, so go by the draws
        fitted = signal.mean(axis=(0, 1))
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
