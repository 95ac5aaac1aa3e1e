"""A rough posterior from the data alone, without the filter."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from .gaussian import Coordinates, GaussNewton, bounded_inverse, from_gaussian
from .roots import matrix_power
from .whitening import DENSE_SIZE

_ROUNDS, _LONGEST_STEP = 12, 3.0  # together they move log P by up to 15 decades
_CLOSE = 0.1  # in log P, in sds or in chi-square: coordinates need be no better than this
_MOST_STEPS, _MOST_HALVINGS, _MOST_CG_STEPS = 50, 40, 500  # reached only if the guess is poor
_PROBES = 4  # a band's many modes average their noise


def guess_coordinates(problem: Problem, rounds: int = _ROUNDS) -> Coordinates:
    """Linearise about the most probable field, and fit the spectrum to that in `rounds` steps.

    With no rounds the spectrum and the noise stay at the centre of their prior.
    """
    hyper, mean = hyper_vector(problem.field_prior.log_power, 0.0), np.zeros(problem.space.n_modes)
    for remaining in range(rounds, -1, -1):
        linear = GaussNewton(problem, hyper)
        mean = _most_probable(linear, mean)
        resolved = _resolved(linear, mean)
        step, covariance = _scoring_step(linear, hyper, mean, resolved)
        if not remaining or np.abs(step).max() < _CLOSE:
            break
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        hyper, mean = hyper + step, mean * np.exp(-step[problem.field_prior.bands.of_mode] / 2)
    return from_gaussian(problem, hyper, covariance, mean, resolved, None)


def with_drift(problem: Problem, coordinates: Coordinates, directions: Array) -> Coordinates:
    """Coordinates that follow linear data as they move along the rows `directions`."""
    if pseudo_data := coordinates.pseudo_data:
        pseudo_data = replace(pseudo_data, drift=pseudo_data.weight * directions)
        return replace(coordinates, pseudo_data=pseudo_data)
    linear = GaussNewton(problem, hyper_vector(coordinates.log_power, 0.0))
    sources = linear.to_modes(linear.curvature(coordinates.mean)(directions))
    drift = [_solve(linear, coordinates.mean, source) for source in sources]
    return replace(coordinates, drift=np.array(drift))


def _residual(linear: GaussNewton, modes: Array) -> Array:
    measurement = linear.measurement
    return measurement.noise.whiten(measurement.data - measurement.record(linear.linked(modes)[0]))


def _most_probable(linear: GaussNewton, modes: Array) -> Array:
    """By damped Gauss-Newton steps."""

    def energy(modes: Array) -> float:
        with np.errstate(all="ignore"):
            return linear.weight * np.sum(_residual(linear, modes) ** 2) + modes @ modes

    for _ in range(_MOST_STEPS):
        source = linear.linked(modes)[1] * linear.measurement.whitened.adjoint(
            _residual(linear, modes)
        )
        step = _solve(linear, modes, linear.to_modes(linear.weight * source) - modes)
        before = energy(modes)
        trials = (modes + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        modes = next((trial for trial in trials if energy(trial) < before), modes)
        if before - energy(modes) < _CLOSE:
            break
    return modes


def _solve(linear: GaussNewton, modes: Array, source: Array) -> Array:
    precision = partial(linear.precision, linear.curvature(modes))
    operator = LinearOperator((modes.size,) * 2, precision, dtype=float)
    return cg(operator, source, rtol=0, atol=_CLOSE, maxiter=_MOST_CG_STEPS)[0]


def _resolved(linear: GaussNewton, modes: Array) -> Array:
    """Per band, how many modes the data fix: exactly if that is cheap, else from random probes."""
    bands = linear.problem.field_prior.bands
    if modes.size <= DENSE_SIZE:
        precision = linear.precision(linear.curvature(modes), np.eye(modes.size))
        return bands.sum(1 - np.diag(matrix_power(precision, -1)))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, modes.size))
    variance = np.mean([probe * _solve(linear, modes, probe) for probe in probes], axis=0)
    return bands.sum(1 - variance).clip(
        0, 0.9999 * bands.modes
    )  # the solves are too rough for more


def _scoring_step(
    linear: GaussNewton, hyper: Array, modes: Array, resolved: Array
) -> tuple[Array, Array]:
    """Fisher scoring that takes the bands as independent, and the covariance that it implies."""
    field, measurement = linear.problem.field_prior, linear.measurement
    step, covariance = np.zeros(hyper.size), np.zeros((hyper.size, hyper.size))
    if spectrum := field.spectrum:
        power = field.bands.sum(modes**2)
        information = resolved * np.maximum(power, resolved) / field.bands.modes / 2
        covariance[SPECTRUM, SPECTRUM] = bounded_inverse(
            np.diag(information) + spectrum.hessian(hyper[SPECTRUM])
        )
        gradient = (resolved - power) / 2 + spectrum.gradient(hyper[SPECTRUM])
        step[SPECTRUM] = -covariance[SPECTRUM, SPECTRUM] @ gradient
    if measurement.noise.inferred:
        freedom = max(measurement.data.size - resolved.sum(), 1)
        chi_square = linear.weight * np.sum(_residual(linear, modes) ** 2)
        prior = (2 * LOG_LEVEL_SD) ** -2
        covariance[NOISE, NOISE] = 1 / (freedom / 2 + prior)
        score = (chi_square - freedom) / 2 - prior * hyper[NOISE]
        step[NOISE] = score / (max(chi_square, freedom) / 2 + prior)
    return step, covariance
