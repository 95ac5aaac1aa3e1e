"""Error bars for ADVI's point estimates, from its own Gaussian."""

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from ..coordinates.gauss_newton import GaussNewton
from ..coordinates.roots import Diagonal, Root
from ..point_estimate import free_inverse


def hyper_covariance(problem: Problem, hyper: Array, mean: Array, root: Root) -> Array:
    """The inverse of the paper's Hessian, in log P and the log factor on the noise variance.

    `mean` and `root` describe xi, and then any coefficients.
    """
    bands, spectrum = problem.field_prior.bands, problem.field_prior.spectrum
    modes = slice(bands.of_mode.size)
    if isinstance(root, Diagonal):
        covariance = root.variance()
        gain = 1 - covariance
        diagonal, squares, remains = gain, gain**2, covariance * mean
        coupling = np.diag(bands.sum((gain * (mean**2 - gain / 2))[modes]))
    else:
        factor = root(np.eye(mean.size))
        covariance = factor.T @ factor
        gain, member = np.eye(mean.size) - covariance, np.eye(len(bands))[bands.of_mode]
        diagonal, squares, remains = np.diag(gain), (gain**2).sum(axis=1), covariance @ mean
        coupling = member.T @ (gain * (np.outer(mean, mean) - gain / 2))[modes, modes] @ member

    hessian = np.zeros((hyper.size, hyper.size))
    if spectrum:
        hessian[SPECTRUM, SPECTRUM] = spectrum.hessian(hyper[SPECTRUM]) + coupling
        hessian[SPECTRUM, SPECTRUM] += np.diag(bands.sum((diagonal - mean**2)[modes])) / 2
    # The terms are those of Gaussian noise, scaled to what this likelihood tells of its parameter.
    telling = GaussNewton(problem, hyper).noise_information(mean)
    mixed = bands.sum((mean * remains - (diagonal - squares) / 2)[modes])
    hessian[NOISE, SPECTRUM] = hessian[SPECTRUM, NOISE] = np.sqrt(telling) * mixed
    # At the optimum the expected chi-square equals the number of data.
    freedom = problem.measurement.data.size - squares.sum()
    hessian[NOISE, NOISE] = telling * (freedom / 2 - mean @ remains) + (2 * LOG_LEVEL_SD) ** -2
    return free_inverse(problem, hessian)
