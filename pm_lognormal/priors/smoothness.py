"""The smoothness prior, as rows R of a least-squares penalty: the paper's T is R'R."""

import numpy as np

from ..arrays import Array


def slopes(k: Array) -> Array:
    """The matrix that takes log P to d log P / d log k between neighbouring bands."""
    return np.diff(np.eye(k.size), axis=0) / np.diff(np.log(k))[:, None]


def slope_rows(k: Array, variance: Array) -> Array:
    """|R p|^2 approximates the integral of (d p / d log k)^2 / variance over log k."""
    between = (variance[1:] * variance[:-1]) ** 0.5
    return slopes(k) * (np.diff(np.log(k)) / between)[:, None] ** 0.5


def curvature_rows(k: Array, variance: Array) -> Array:
    """|R p|^2 approximates the integral of (d^2 p / d log k^2)^2 / variance over log k."""
    widths = np.log(k[2:] / k[:-2]) / 2
    return np.diff(slopes(k), axis=0) / (widths * variance[1:-1])[:, None] ** 0.5
