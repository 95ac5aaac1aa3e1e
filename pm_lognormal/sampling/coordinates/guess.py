"""A rough posterior from the data alone, without the filter."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from .gaussian import Coordinates, Linearised, bounded_inverse, from_gaussian
from .roots import matrix_power
from .whitening import DENSE_SIZE


def guess_coordinates(problem: Problem, rounds: int = 12) -> Coordinates:
    """Linearise about the most probable field, and fit the spectrum to that in `rounds` steps.

    With no rounds the spectrum and the noise stay at the centre of their prior.
    """
    hyper, mean = np.append(problem.field_prior.log_power, 0.0), np.zeros(problem.space.n_modes)
    for remaining in range(rounds, -1, -1):
        linear = Linearised(problem, hyper)
        mean = _most_probable(linear, mean)
        resolved = _resolved(linear, mean)
        step, covariance = _scoring_step(linear, hyper, mean, resolved)
        if not remaining or np.abs(step).max() < 0.1:
            break
        step /= max(1, np.abs(step).max() / 3)
        hyper, mean = hyper + step, mean * np.exp(-step[problem.field_prior.bands.of_mode] / 2)
    return from_gaussian(problem, hyper, covariance, mean, resolved, None)


def _residual(linear: Linearised, modes: Array) -> Array:
    measurement = linear.measurement
    return measurement.noise.whiten(measurement.data - measurement.record(linear.linked(modes)[0]))


def _most_probable(linear: Linearised, modes: Array) -> Array:
    """By damped Gauss-Newton steps."""

    def energy(modes: Array) -> float:
        with np.errstate(all="ignore"):
            return linear.weight * np.sum(_residual(linear, modes) ** 2) + modes @ modes

    for _ in range(50):
        pull = linear.linked(modes)[1] * linear.measurement.whitened.adjoint(
            _residual(linear, modes)
        )
        step = _solve(linear, modes, linear.to_modes(linear.weight * pull) - modes)
        before = energy(modes)
        trials = (modes + step / 2**halvings for halvings in range(40))
        modes = next((trial for trial in trials if energy(trial) < before), modes)
        if before - energy(modes) < 0.1:
            break
    return modes


def _solve(linear: Linearised, modes: Array, source: Array) -> Array:
    precision = partial(linear.precision, linear.gauss_newton(modes))
    operator = LinearOperator((modes.size,) * 2, precision, dtype=float)
    return cg(operator, source, rtol=0, atol=0.1, maxiter=500)[0]


def _resolved(linear: Linearised, modes: Array) -> Array:
    """Per band, how many modes the data fix: exactly if that is cheap, else from random probes."""
    bands = linear.problem.field_prior.bands
    if modes.size <= DENSE_SIZE:
        precision = linear.precision(linear.gauss_newton(modes), np.eye(modes.size))
        return bands.sum(1 - np.diag(matrix_power(precision, -1)))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, modes.size))
    variance = np.mean([probe * _solve(linear, modes, probe) for probe in probes], axis=0)
    return bands.sum(1 - variance).clip(0, 0.9999 * bands.modes)


def _scoring_step(
    linear: Linearised, hyper: Array, modes: Array, resolved: Array
) -> tuple[Array, Array]:
    """Fisher scoring that takes the bands as independent, and the covariance that it implies."""
    field, measurement = linear.problem.field_prior, linear.measurement
    step, covariance = np.zeros(hyper.size), np.zeros((hyper.size, hyper.size))
    if spectrum := field.spectrum:
        power = field.bands.sum(modes**2)
        information = resolved * np.maximum(power, resolved) / field.bands.modes / 2
        covariance[:-1, :-1] = bounded_inverse(np.diag(information) + spectrum.hessian(hyper[:-1]))
        gradient = (resolved - power) / 2 + spectrum.gradient(hyper[:-1])
        step[:-1] = -covariance[:-1, :-1] @ gradient
    if measurement.noise.inferred:
        freedom = max(measurement.data.size - resolved.sum(), 1)
        chi_square = linear.weight * np.sum(_residual(linear, modes) ** 2)
        prior = (2 * LOG_LEVEL_SD) ** -2
        covariance[-1, -1] = 1 / (freedom / 2 + prior)
        pull = (chi_square - freedom) / 2 - prior * hyper[-1]
        step[-1] = pull / (max(chi_square, freedom) / 2 + prior)
    return step, covariance
