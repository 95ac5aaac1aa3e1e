"""A prior on the spectrum whose parameters are variables: its normalisation and coordinates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special
from scipy.stats import qmc

from ...backend.evaluation import variables_behind
from ...errors import InputError
from ...priors.prior import IMPROPER, BandPrior
from ..coordinates.gaussian import Coordinates
from ..coordinates.roots import matrix_power

_POINTS = 256  # of the quadrature over the ceiling: good to a few per cent
_NARROWING = 3.0  # chains start a unit from the origin, and the prior's tails are absurd powers


def log_normaliser(model: pm.Model, tensors: BandPrior, typical: BandPrior) -> Any:
    """What makes the density of log P integrate to a constant, as the parameters vary.

    Without it the user's variables would not have the priors that the user gave them.
    """
    if not variables_behind(
        model, [tensors.alpha, tensors.q, tensors.smoothness, tensors.centre]
    ):  # only `pm.Data`
        return 0.0
    if not typical.proper:
        raise InputError(IMPROPER)
    tied = np.flatnonzero(typical.precision.any(axis=1))
    if (typical.alpha[tied] > 1).any() or typical.q[tied].any():
        raise InputError(
            "Inverse-gamma bands that smoothness or anchors tie together have no known "
            "normalisation, so that prior cannot depend on variables: leave alpha and q alone, "
            "or give curvature_variance=None and anchored=False."
        )
    alone = np.flatnonzero(~typical.precision.any(axis=1))
    shape, q, centre = tensors.alpha[alone] - 1, tensors.q[alone], tensors.centre[alone]
    log_norm = pt.sum(shape * (pt.log(q) - centre) - pt.gammaln(shape))
    # The Gaussian part and the ceiling only shift with the scale.
    if tied.size and variables_behind(model, [tensors.smoothness]):
        log_norm += _log_gaussian_normaliser(tensors, tied)
    return log_norm


def _log_gaussian_normaliser(prior: BandPrior, tied: Any) -> Any:
    smoothness, anchors, centre = (
        prior.smoothness[:, tied],
        prior.anchors[:, tied],
        prior.centre[tied],
    )
    factor = pt.linalg.cholesky(smoothness.T @ smoothness + anchors.T @ anchors)
    mean = _solve(factor, anchors @ centre @ anchors)
    least_energy = (pt.sum((smoothness @ mean) ** 2) + pt.sum((anchors @ (mean - centre)) ** 2)) / 2
    white = special.ndtri(qmc.Sobol(tied.size, seed=0).random(_POINTS)).T
    powers = mean[:, None] + pt.linalg.solve_triangular(factor.T, white, lower=False)
    # At e^100 the ceiling's factor is nothing, and its square is still a number.
    variance = prior.ceiling[tied] @ pt.exp(pt.minimum(powers, centre[:, None] + 100))
    below_ceiling = pt.mean(1 / (1 + variance**2))
    return pt.log(pt.diagonal(factor)).sum() + least_energy - pt.log(below_ceiling)


def conditional_spectrum(
    tensors: BandPrior, typical: BandPrior, guess: Coordinates
) -> tuple[Any, Any]:
    """The centre of log P and a root of its precision, given the prior's variables.

    What the data say, which is the guess less the typical prior, stays as it is.
    """
    best = guess.log_power
    kept = slice(best.size - tensors.q.type.shape[0], None)  # type: ignore[attr-defined]
    data = np.linalg.inv(guess.power_root.squared().matrix) - typical.hessian(best)
    data = matrix_power(data, 1)
    source = (data @ best + typical.gradient(best))[kept]

    alone = (~typical.precision.any(axis=1) & (typical.q > 0) & (typical.alpha > 1))[kept]
    shape, q = (pt.where(alone, x, 1.0) for x in (tensors.alpha - 1, tensors.q))
    precision = data[kept, kept] + tensors.precision + pt.diag(alone * shape)
    source = source + tensors.anchors @ tensors.centre @ tensors.anchors + shape * pt.log(q / shape)
    factor = pt.linalg.cholesky(precision)
    return _solve(factor, source), _NARROWING * factor


def _solve(factor: Any, source: Any) -> Any:
    """PyTensor 2 has no gradient for `cho_solve`."""
    half = pt.linalg.solve_triangular(factor, source, lower=True)
    return pt.linalg.solve_triangular(factor.T, half, lower=False)
