"""What the linear model's covariance C = 1 - J' K^-1 J comes to: exactly, or from random probes."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...spaces.bands import Bands
from .batches import in_batches
from .data_space import Factor
from .linear_model import LinearModel, squares


@dataclass(frozen=True, eq=False)
class Moments:
    variance: Array  # diag(D) over the domain
    resolved: Array  # per band, the sum of 1 - C_ii


def exact_moments(factor: Factor, bands: Bands) -> Moments:
    model, solver = factor.centre, factor.solver

    def removed(rows: slice) -> tuple[Array, Array]:
        root = solver.adjoint(model, factor.whitener[rows])
        return squares(model.to_field(root)), squares(root)

    pixels, modes = np.zeros(model.gain.size), np.zeros(model.amplitude.size)
    for in_pixels, in_modes in in_batches(removed, solver.rank, solver.batch):
        pixels, modes = pixels + in_pixels, modes + in_modes
    prior = model.prior_variance()
    return Moments(np.maximum(prior - pixels, 1e-14 * prior), bands.sum(modes))


def exact_variance_slopes(
    factor: Factor, bands: Bands, weight: Array, of_data: Array | None = None
) -> Array:
    """The derivative of weight . diag(D) in each log P: the bands' sums of C B' weight B C.

    `of_data` adds such a weight on the variance of the whitened signal.
    """
    model = factor.centre
    root = factor.solver.adjoint(model, factor.whitener)  # C = 1 - root' root
    weighted = model.to_modes(weight * model.to_field(root))
    diagonal = np.einsum("ij,ij->j", root, weighted @ root.T @ root - 2 * weighted)
    if of_data is not None:
        diagonal += of_data @ (factor.whitener.T @ root) ** 2
    # The harmonics of one k have squares that add up to the same at every pixel.
    return bands.sum(diagonal + model.amplitude**2 * weight.sum())


def probed_moments(model: LinearModel, bands: Bands, prior: Array, posterior: Array) -> Moments:
    """From draws of the `prior` modes, and the centred `posterior` draws that they lead to."""
    fixed, unfixed = (bands.sum(squares(x)) / len(x) for x in (prior - posterior, posterior))
    # Each estimate is the sharper where its own value is small: weigh them by inverse variance.
    trust = unfixed**2 / (unfixed**2 + fixed**2)
    resolved = trust * fixed + (1 - trust) * (bands.modes - unfixed)
    return Moments(squares(model.to_field(posterior)) / len(prior), resolved.clip(0))
