"""Importance sampling for ADVI's draws.

Where s is uncertain, the mean of exp(2 s) in the likelihood rests on rare draws. So half of the
draws are shifted to where one site's exp(2 s) has its mass, and all are weighted to stay unbiased.
"""

import numpy as np
from scipy import special

from ...arrays import Array
from ...problem import Problem
from ..coordinates.gaussian import Coordinates, Linearised

_MOST_SITES = 512


def site_shifts(problem: Problem, coordinates: Coordinates) -> Array:
    """For each of the most uncertain sites, the gradient of 2 s in the white modes."""
    linear = Linearised(problem, np.append(coordinates.log_power, 0.0))
    shifts = 2 * linear.to_sites(coordinates.root(np.eye(coordinates.mean.size))).T
    return shifts[np.argsort(np.sum(shifts**2, axis=1))[-_MOST_SITES:]]


def weighted_normals(
    shape: tuple[int, int], shifts: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws, and the weights under which they are standard normal."""
    draws, half = rng.standard_normal(shape), shape[0] // 2
    if shifts is None:
        return draws, np.ones(shape[0])
    squares = np.sum(shifts**2, axis=1)
    shares = special.softmax(np.minimum(squares, 12) / 2)  # about the sd of exp(2 s) over its mean
    draws[:half] += shifts[rng.choice(len(shifts), half, p=shares)]
    return draws, 2 / (1 + np.exp(draws @ shifts.T - squares / 2) @ shares)
