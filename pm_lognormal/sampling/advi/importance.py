"""Importance sampling for ADVI's draws.

Where s is uncertain, the mean of exp(2 s) in the likelihood rests on rare draws. So half of the
draws are shifted to where one site's exp(2 s) has its mass, and all are weighted to stay unbiased.
"""

import numpy as np
from scipy import special

from ...arrays import Array
from ...hyperparameters import hyper_vector
from ...problem import Problem
from ..build import AnyCoordinates
from ..coordinates.gauss_newton import GaussNewton
from ..points.coordinates import SiteCoordinates

_MOST_SITES = 512  # each costs a product with every draw
_MOST_VARIANCE = 12  # of 2 s: a site beyond it would take all the shifted draws


def site_shifts(problem: Problem, coordinates: AnyCoordinates) -> Array:
    """For each of the most uncertain sites, the gradient of 2 s in the white variables."""
    if isinstance(coordinates, SiteCoordinates):
        assert coordinates.root is not None
        parameters = coordinates.parameters(coordinates.log_power, coordinates.log_noise)
        shifts = 2 * (coordinates.root.matrix @ coordinates.whitening.gaussian(parameters)[1]).T
    else:
        linear = GaussNewton(problem, hyper_vector(coordinates.log_power, 0.0))
        shifts = 2 * linear.to_sites(coordinates.deviations(np.eye(coordinates.latent.size))).T
    return shifts[np.argsort(np.sum(shifts**2, axis=1))[-_MOST_SITES:]]


def weighted_normals(
    shape: tuple[int, int], shifts: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws, and the weights under which they are standard normal."""
    draws, half = rng.standard_normal(shape), shape[0] // 2
    if shifts is None:
        return draws, np.ones(shape[0])
    squares = np.sum(shifts**2, axis=1)
    # About the sd of exp(2 s) over its mean.
    shares = special.softmax(np.minimum(squares, _MOST_VARIANCE) / 2)
    draws[:half] += shifts[rng.choice(len(shifts), half, p=shares)]
    return draws, 2 / (1 + np.exp(draws @ shifts.T - squares / 2) @ shares)
