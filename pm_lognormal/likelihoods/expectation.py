"""A log likelihood averaged over a Gaussian s, which is all that the filter needs of it."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from .links import Link

CHUNK = 1024  # data at a time, so that their nodes stay in the CPU's cache
_REACH = 9.0  # in sd; the nodes beyond it weigh less than rounding
_MOST_S = 100  # the outer nodes must neither overflow exp(s)^2 nor underflow it
_SHARP = 1e-4  # stands for a zero sd, in units of the likelihood's width


@dataclass(frozen=True, eq=False)
class ExpectedLikelihood:
    """For data that each see one site, the curvatures are diagonals."""

    deviance: float  # see `Likelihood.deviance`
    score: Array  # the gradient in the mean of s
    curvature: Array  # minus the second derivative in the mean, or twice that in the variance
    fisher: Array  # like the curvature, but never negative: mostly its average over data
    # Minus the derivative of the deviance in h, which for Gaussian noise is the deviance itself.
    # Where h is not inferred, any measure of fit will do.
    chi_square: float


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    kept = np.abs(nodes) < _REACH
    return nodes[kept], weights[kept] / weights[kept].sum()


def by_quadrature(
    likelihood: Any, data: Array, link: Link, mean: Array, variance: Array, precision: float
) -> ExpectedLikelihood:
    """The score and curvature are the exact derivatives of the sum over nodes, so that a descent
    can trust them even where the sum is a rough integral."""
    nodes, weights = gauss_hermite(likelihood.nodes)
    factor = precision**-0.5
    width = likelihood.noise.sd if link.is_linear else 1.0
    sd = np.where(variance > 0, np.sqrt(variance), _SHARP * width)
    score, curvature, fisher = np.empty((3, data.size))
    deviance = chi_square = 0.0
    for rows in (slice(first, first + CHUNK) for first in range(0, data.size, CHUNK)):
        part, values = likelihood.take(rows), data[rows]
        s = bounded(link, mean[rows] + sd[rows] * nodes[:, None])
        signal, centre = link(s), bounded(link, mean[rows])
        slopes = part.score(values, signal, factor) * link.slope(s)
        deviance += float(weights @ part.deviance(values, signal, precision).sum(axis=1))
        score[rows] = weights @ slopes
        curvature[rows] = -(weights * nodes) @ slopes / sd[rows]
        # An outlier, or a limit far away, holds the field far less than Fisher expects.
        usual = part.information(values, link(centre), factor) * link.slope(centre) ** 2
        fisher[rows] = np.maximum(curvature[rows], np.minimum(weights @ slopes**2, usual / 2))
        if likelihood.noise.inferred:
            chi_square += np.sum(1 + 2 * weights @ part.parameter_score(values, signal, factor))
        else:
            chi_square += np.sum(part.misfit(values, link(centre), factor))
    return ExpectedLikelihood(deviance, score, curvature, fisher, float(chi_square))


def bounded(link: Link, s: Array) -> Array:
    return s if link.is_linear else s.clip(-_MOST_S, _MOST_S)
