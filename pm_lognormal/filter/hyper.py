"""The prior of the hyperparameters, and Newton steps in them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..hyperparameters import NOISE, SPECTRUM, hyper_vector, noise_factor, noise_precision
from ..likelihoods.noise import LOG_LEVEL_SD
from ..problem import Problem

_NOISE_PRECISION = (2 * LOG_LEVEL_SD) ** -2  # of the prior on the log of the noise variance
# Noise-free data would drive the level down to rounding error, so this share of the prior's median
# is added to it in quadrature.
NOISE_FLOOR = 1e-5
_ROUNDING = 1e-14  # an eigenvalue of a matrix of unit diagonal that is smaller has no sign
_POWELL = 0.3  # a secant keeps at least this share of the modelled curvature, so it stays positive


@dataclass(frozen=True)
class HyperPrior:
    """Their prior. A known spectrum or noise level stays in the vector, but is not `free`."""

    problem: Problem

    @cached_property
    def free(self) -> Array:
        field = self.problem.field_prior
        bands = np.full(len(field.bands), field.spectrum is not None)
        return hyper_vector(bands, self.problem.measurement.noise.inferred)

    @property
    def centre(self) -> Array:
        return hyper_vector(self.problem.field_prior.log_power, 0.0)

    @cached_property
    def normalisation(self) -> Array:
        """The gradient of the likelihood's normalisation, which `energy` includes."""
        return hyper_vector(np.zeros(self.free.size - 1), self.problem.measurement.data.size / 2)

    def warm(self, start: Array | None, cold: Array) -> Array:
        """Those of an earlier fit, if it had as many bands; else `cold`."""
        usable = start is not None and start.shape == cold.shape and np.isfinite(start).all()
        return np.where(self.free, start, cold) if usable and start is not None else cold

    def energy(self, hyper: Array) -> Any:
        """Minus the log prior, with the likelihood's normalisation; for rows, of each."""
        spectrum, log_noise = self.problem.field_prior.spectrum, hyper[..., NOISE]
        noise = (self.problem.measurement.data.size + _NOISE_PRECISION * log_noise) * log_noise / 2
        return (
            noise
            + self._floor(hyper)
            + (spectrum.energy(hyper[..., SPECTRUM]) if spectrum else 0.0)
        )

    def gradient(self, hyper: Array) -> Array:
        """For rows, of each."""
        gradient = np.zeros(hyper.shape)
        noise = self.problem.measurement.data.size / 2 + _NOISE_PRECISION * hyper[..., NOISE]
        gradient[..., NOISE] = noise - self._floor(hyper)
        if spectrum := self.problem.field_prior.spectrum:
            gradient[..., SPECTRUM] = spectrum.gradient(hyper[..., SPECTRUM])
        return gradient

    def hessian(self, hyper: Array) -> Array:
        hessian = np.zeros((hyper.size, hyper.size))
        hessian[NOISE, NOISE] = _NOISE_PRECISION + self._floor(hyper)
        if spectrum := self.problem.field_prior.spectrum:
            hessian[SPECTRUM, SPECTRUM] = spectrum.hessian(hyper[SPECTRUM])
        return hessian

    def weighed(self, information: Array, hyper: Array) -> Array:
        """The data's part of a Hessian, from the one that Gaussian noise would give."""
        scale = hyper_vector(np.ones(hyper.size - 1), self.noise_weight(hyper))
        return information * np.outer(scale, scale)

    def noise_weight(self, hyper: Array) -> float:
        """How strongly the likelihood's parameter acts, next to the variance of Gaussian noise."""
        measurement = self.problem.measurement
        if measurement.has_gaussian_noise or not self.free[NOISE]:
            return 1.0
        likelihood, data = measurement.likelihood, measurement.data
        own = likelihood.parameter_information(
            data, likelihood.as_signal(data), noise_factor(hyper)
        )
        return float(np.sqrt(2 * own.mean()))

    def reweighting(self, start: Array, end: Array) -> Array | float:
        """The factor on the sites that keeps them in step with the likelihood's parameter."""
        measurement = self.problem.measurement
        return measurement.likelihood.reweighting(measurement.data, start[NOISE], end[NOISE])

    def covariance(self, hessian: Array) -> Array:
        """The inverse over the free parameters; zero for the others."""
        covariance, block = np.zeros_like(hessian), np.ix_(self.free, self.free)
        if self.free.any():
            covariance[block] = positive_inverse(hessian[block])
        return covariance

    def _floor(self, hyper: Array) -> float:
        n_data = self.problem.measurement.data.size
        return self.free[NOISE] * n_data / 2 * NOISE_FLOOR**2 * noise_precision(hyper)


def is_positive(matrix: Array) -> bool:
    return not linalg.lapack.dpotrf(matrix)[1]


def positive_inverse(matrix: Array) -> Array:
    """The inverse, with any negative curvature reflected so that Newton steps go downhill."""
    scale = (np.abs(np.diag(matrix)) + 1e-12) ** -0.5  # a collapsed band has no curvature
    scaling = np.outer(scale, scale)
    factor, failed = linalg.lapack.dpotrf(matrix * scaling, lower=True)
    if not failed and np.diag(factor).min() > _ROUNDING**0.5:
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        return root.T @ root * scaling
    values, vectors = np.linalg.eigh(matrix * scaling)
    return (vectors / np.maximum(np.abs(values), _ROUNDING)) @ vectors.T * scaling


def without_negative(matrix: Array) -> Array:
    """With any negative curvature reflected: a modelled Fisher matrix may have some by error."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1e-12)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)


def with_secants(hessian: Array, visited: Iterable[tuple[Array, Array]]) -> Array:
    """Correct a model of the Hessian by points and their gradients, with Powell's damped BFGS."""
    for (before, slope_before), (after, slope_after) in pairwise(visited):
        step, change = after - before, slope_after - slope_before
        predicted = hessian @ step
        modelled, measured = step @ predicted, step @ change
        if modelled <= 0:
            continue
        if measured < _POWELL * modelled:
            change = predicted + (change - predicted) * (1 - _POWELL) * modelled / (
                modelled - measured
            )
        hessian = hessian + np.outer(change, change) / (step @ change)
        hessian -= np.outer(predicted, predicted) / modelled
    return hessian


def bounded_step(hessian: Array, gradient: Array, reach: float) -> Array:
    """A Newton step, damped as Levenberg does until no entry moves more than `reach`."""
    damping = 0.0
    for _ in range(60):
        step = -positive_inverse(hessian + damping * np.eye(gradient.size)) @ gradient
        if np.abs(step).max() <= reach:
            break
        # A damping of |gradient| / reach would surely do: come up to it from well below.
        damping = max(4 * damping, 0.02 * np.abs(gradient).max() / reach)
    return step
