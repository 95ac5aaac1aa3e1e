"""One-dimensional marginals: a Gaussian cavity times a datum's true likelihood, by quadrature."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...likelihoods.expectation import bounded
from ...problem import Problem

_ANGLES = np.linspace(-3.0, 3.0, 49)
NODES = np.sinh(_ANGLES)  # in sd: dense in the middle, and out to ten
LOG_WIDTHS = np.log(np.cosh(_ANGLES))
CHUNK = 2048  # sites at a time, so that their nodes stay in the CPU's cache
_LEAST_NARROWING = 0.01  # of the variance in one update: the nodes resolve no narrower peak


@dataclass(frozen=True, eq=False)
class Tilted:
    mean: Array
    variance: Array
    log_mass: Array  # of likelihood times exp(-(s - cavity mean)^2 / (2 cavity variance))
    chi_square: float  # see `ExpectedLikelihood`


def signals(problem: Problem, rows: Array | slice, s: Array) -> Array:
    """From a row of values of s less the offset at each site, with the sites last."""
    measurement = problem.measurement
    offset = measurement.at_sites(problem.field_prior.offset)[rows, None]
    return measurement.link(bounded(measurement.link, s) + offset).T


def tilt(
    problem: Problem,
    precision: float,
    cavity: tuple[Array, Array],
    around: tuple[Array, Array],
) -> Tilted:
    """`cavity` is a mean and a variance; the nodes follow `around`, the Gaussian marginal."""
    parts, measurement = [], problem.measurement
    for first in range(0, cavity[0].size, CHUNK):
        rows = slice(first, first + CHUNK)
        centre, sd = around[0][rows], np.sqrt(around[1][rows])
        s = centre[:, None] + sd[:, None] * NODES
        likelihood, data = measurement.likelihood.take(rows), measurement.data[rows]
        signal = signals(problem, rows, s)
        misfit = likelihood.deviance(data, signal, precision).T
        log_density = (
            LOG_WIDTHS - (misfit + (s - cavity[0][rows, None]) ** 2 / cavity[1][rows, None]) / 2
        )
        peak = log_density.max(axis=1)
        weights = np.exp(log_density - peak[:, None])
        mass = weights.sum(axis=1)
        shift = weights @ NODES / mass
        narrowing = np.maximum(weights @ NODES**2 / mass - shift**2, _LEAST_NARROWING)
        if measurement.noise.inferred and not measurement.has_gaussian_noise:
            misfit = 1 + 2 * likelihood.parameter_score(data, signal, precision**-0.5).T
        chi_square = np.einsum("ij,ij->i", weights, misfit) / mass
        parts.append([centre + sd * shift, sd**2 * narrowing, peak + np.log(mass * sd), chi_square])
    mean, variance, log_mass, chi_square = np.concatenate(parts, axis=1)
    return Tilted(mean, variance, log_mass, float(chi_square.sum()))
