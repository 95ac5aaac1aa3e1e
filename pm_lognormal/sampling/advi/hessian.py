"""Error bars for ADVI's point estimates, from its own Gaussian."""

import numpy as np

from ...arrays import Array
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from ..coordinates.gaussian import bounded_inverse
from ..coordinates.roots import Diagonal, Root


def hyper_covariance(problem: Problem, hyper: Array, mean: Array, root: Root) -> Array:
    """The inverse of the paper's Hessian, in log P and the log factor on the noise variance.

    `mean` and `root` describe xi.
    """
    bands, spectrum = problem.field_prior.bands, problem.field_prior.spectrum
    if isinstance(root, Diagonal):
        covariance = root.variance()
        gain = 1 - covariance
        diagonal, squares, remains = gain, gain**2, covariance * mean
        coupling = np.diag(bands.sum(gain * (mean**2 - gain / 2)))
    else:
        factor = root(np.eye(mean.size))
        covariance = factor.T @ factor
        gain, member = np.eye(mean.size) - covariance, np.eye(len(bands))[bands.of_mode]
        diagonal, squares, remains = np.diag(gain), (gain**2).sum(axis=1), covariance @ mean
        coupling = member.T @ (gain * (np.outer(mean, mean) - gain / 2)) @ member

    hessian = np.zeros((hyper.size, hyper.size))
    if spectrum:
        hessian[:-1, :-1] = spectrum.hessian(hyper[:-1]) + coupling
        hessian[:-1, :-1] += np.diag(bands.sum(diagonal - mean**2)) / 2
    hessian[-1, :-1] = hessian[:-1, -1] = bands.sum(mean * remains - (diagonal - squares) / 2)
    # At the optimum the expected chi-square equals the number of data.
    freedom = problem.measurement.data.size - squares.sum()
    hessian[-1, -1] = freedom / 2 - mean @ remains + (2 * LOG_LEVEL_SD) ** -2

    free = np.append(np.full(len(bands), bool(spectrum)), problem.measurement.noise.inferred)
    inverse = np.zeros_like(hessian)
    if free.any():
        inverse[np.ix_(free, free)] = bounded_inverse(hessian[np.ix_(free, free)], widest=30.0)
    return inverse
