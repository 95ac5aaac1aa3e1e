"""A rough posterior from the data alone, without the filter."""

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from .from_gaussian import from_gaussian
from .gauss_newton import CLOSE, GaussNewton, noise_share
from .gaussian import Coordinates, bounded_inverse
from .roots import matrix_power
from .whitening import DENSE_SIZE

_ROUNDS, _LONGEST_STEP = 12, 3.0  # together they move log P by up to 15 decades
_MOST_STEPS, _MOST_HALVINGS = 50, 40  # reached only if the guess is poor
_PROBES = 4  # a band's many modes average their noise


def guess_coordinates(problem: Problem, rounds: int = _ROUNDS) -> Coordinates:
    """Linearise about the most probable field, and fit the spectrum to that in `rounds` steps.

    With no rounds the spectrum and the noise stay at the centre of their prior, where ADVI starts.
    """
    field, size = problem.field_prior, problem.space.n_modes
    hyper, latent = hyper_vector(field.log_power, 0.0), np.zeros(size + len(problem.covariates))
    for remaining in range(rounds, -1, -1):
        linear = GaussNewton(problem, hyper)
        latent = _most_probable(linear, latent)
        resolved = _resolved(linear, latent)
        step, covariance = _scoring_step(linear, latent, resolved)
        if not remaining or np.abs(step).max() < CLOSE:
            break
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        hyper = hyper + step
        latent[:size] *= np.exp(-step[field.bands.of_mode] / 2)
    return from_gaussian(problem, hyper, covariance, latent, resolved, None, needs_root=not rounds)


def _most_probable(linear: GaussNewton, latent: Array) -> Array:
    """By damped Gauss-Newton steps."""
    for _ in range(_MOST_STEPS):
        step = linear.solve(linear.curvature(latent), linear.gradient(latent))
        before = linear.energy(latent)
        trials = (latent + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        latent = next((trial for trial in trials if linear.energy(trial) < before), latent)
        if before - linear.energy(latent) < CLOSE:
            break
    return latent


def _resolved(linear: GaussNewton, latent: Array) -> Array:
    """Per band, how many modes the data fix: exactly if that is cheap, else from random probes."""
    bands, curvature = linear.problem.field_prior.bands, linear.curvature(latent)
    modes = slice(bands.of_mode.size)
    if bands.of_mode.size <= DENSE_SIZE:
        precision = linear.precision(curvature, np.eye(latent.size))
        return bands.sum(1 - np.diag(matrix_power(precision, -1))[modes])
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, latent.size))
    variance = np.mean([probe * linear.solve(curvature, probe) for probe in probes], axis=0)
    most = 0.9999 * bands.modes  # the solves are too rough for more
    return bands.sum(1 - variance[modes]).clip(0, most)


def _scoring_step(linear: GaussNewton, latent: Array, resolved: Array) -> tuple[Array, Array]:
    """Fisher scoring that takes the bands as independent, and the covariance that it implies."""
    field, measurement, hyper = linear.problem.field_prior, linear.measurement, linear.hyper
    step, covariance = np.zeros(hyper.size), np.zeros((hyper.size, hyper.size))
    if spectrum := field.spectrum:
        power = field.bands.sum(latent[: field.space.n_modes] ** 2)
        information = resolved * np.maximum(power, resolved) / field.bands.modes / 2
        covariance[SPECTRUM, SPECTRUM] = bounded_inverse(
            np.diag(information) + spectrum.hessian(hyper[SPECTRUM])
        )
        gradient = (resolved - power) / 2 + spectrum.gradient(hyper[SPECTRUM])
        step[SPECTRUM] = -covariance[SPECTRUM, SPECTRUM] @ gradient
    if measurement.noise.inferred:
        data, prior = measurement.data, (2 * LOG_LEVEL_SD) ** -2
        freedom = max(data.size - resolved.sum(), 1)
        information = linear.noise_information(latent) * freedom / 2 + prior
        covariance[NOISE, NOISE] = 1 / information
        scores = measurement.likelihood.parameter_score(data, linear.signal(latent), linear.factor)
        score = scores.sum() + noise_share(linear.problem, hyper) * (data.size - freedom) / 2
        step[NOISE] = (score - prior * hyper[NOISE]) / (information + max(score, 0))
    return step, covariance
