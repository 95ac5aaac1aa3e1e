"""The names of the hyperparameters, which every engine keeps in one vector.

They index it, its gradient and each axis of its covariance: `hyper[NOISE]`,
`covariance[SPECTRUM, SPECTRUM]`. Checkpoints store the vector in this order.
"""

from typing import Any

import numpy as np

from .arrays import Array

SPECTRUM = slice(None, -1)  # log P of each band
NOISE = -1  # the likelihood's own parameter: h, the log of a factor on the noise variance


def hyper_vector(spectrum: Array, noise: Array | float) -> Array:
    return np.append(spectrum, noise)


def hyper_matrix(spectrum: Array, mixed: Array, noise: float) -> Array:
    """A symmetric matrix over the hyperparameters, from its blocks."""
    matrix = np.full((mixed.size + 1,) * 2, noise)
    matrix[SPECTRUM, SPECTRUM] = spectrum
    matrix[SPECTRUM, NOISE] = matrix[NOISE, SPECTRUM] = mixed
    return matrix


def noise_factor(hyper: Array) -> Array:
    """The noise sd over the problem's own, for one vector or a batch of them."""
    return np.exp(hyper[..., NOISE] / 2)


def noise_precision(hyper: Array) -> Any:
    """The factor on the problem's own N^-1."""
    return np.exp(-hyper[..., NOISE])
