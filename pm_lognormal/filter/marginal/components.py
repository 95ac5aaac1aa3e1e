"""Weighted draws of the spectrum and noise level, each with its own corrected Gaussian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array
from ...estimate import Cavities, Coefficients
from ...progress import Report
from ...spaces.scattered import Scattered
from ..conditional import SiteFactors
from ..engine import gaussian_draws
from .propagation import Propagation, Sweep

INFLATION = 1.15  # of the proposal's variance: the posterior has heavier tails than a Gaussian
_MOST_SHIFT = 1.5  # in sd: one Newton step on a noisy gradient is trusted no further
_PAIRS_TIMES_POINTS = 5000
_MOST_WEIGHT = 2.0  # times the mean, so that no single draw decides


@dataclass(frozen=True, eq=False)
class Component:
    """Over the domain: the Gaussian marginal, and the cavity at the observed pixels."""

    hyper: Array
    mean: Array
    variance: Array
    cavity: tuple[Array, Array]
    coefficients: Coefficients | None
    held_out: Cavities | None  # where it is exact
    sites: SiteFactors

    @classmethod
    def of(cls, sweep: Sweep) -> "Component":
        gaussian = sweep.gaussian
        held_out = None if gaussian.log_evidence is None else gaussian.cavities()
        moments = *gaussian.pixels(), sweep.cavity, gaussian.coefficients()
        return cls(sweep.hyper, *moments, held_out, sweep.sites)


def weighted_components(
    propagation: Propagation, centre: Sweep, hyper_cov: Array, report: Report
) -> tuple[list[Component], Array]:
    """Importance samples about the Laplace approximation: mirrored pairs, the same every time."""
    free = propagation.hyper_prior.free
    if not free.any():
        return [Component.of(centre)], np.ones(1)
    pairs = pair_count(propagation, centre)
    covariance = INFLATION * hyper_cov
    shift = _shift(propagation, centre, covariance, pairs // 2)
    precision = np.linalg.inv(covariance[free][:, free])
    components, log_weights = [], []
    for number, offset in enumerate(_mirrored(covariance, pairs, seed=0)):
        report(f"averaging, spectrum {number + 1} of {2 * pairs}")
        sweep = propagation.visit(centre, shift + offset, sweeps=8)
        if sweep is None:
            continue
        log_proposal = -offset[free] @ precision @ offset[free] / 2
        if sweep.log_posterior is not None:
            log_posterior = sweep.log_posterior
        elif propagation.tilts:  # the trapezium rule, from a centre where the gradient vanishes
            log_posterior = -abs(sweep.gradient() @ (shift + offset)) / 2
        else:
            log_posterior = INFLATION * log_proposal
        if np.isfinite(log_posterior):
            components.append(Component.of(sweep))
            log_weights.append(log_posterior - log_proposal)
    if not components:
        return [Component.of(centre)], np.ones(1)
    return components, bounded_weights(log_weights)


def pair_count(propagation: Propagation, centre: Sweep) -> int:
    """Without matrices a draw is dear, and the more data there are the less the draws differ."""
    exact = centre.log_posterior is not None
    if isinstance(propagation.problem.space, Scattered):  # each draw krigs the whole map
        return int(np.clip(_PAIRS_TIMES_POINTS // centre.cavity[0].size, 4, 24))
    return 24 if exact else 12 if propagation.solution.mean.size <= 2**15 else 4


def bounded_weights(log_weights: list[float]) -> Array:
    weights = special.softmax(log_weights).clip(max=_MOST_WEIGHT / len(log_weights))
    return weights / weights.sum()


def _shift(propagation: Propagation, centre: Sweep, covariance: Array, pairs: int) -> Array:
    """From the mode towards the mean: a Newton step on the gradient's average over the proposal."""
    offsets = _mirrored(covariance, pairs, seed=1) if propagation.tilts else ()
    scouts = (propagation.visit(centre, offset, sweeps=2) for offset in offsets)
    gradients = [scout.gradient() for scout in scouts if scout]
    if not gradients:
        return np.zeros(len(covariance))
    gradient = np.mean(gradients, axis=0)
    shift = -covariance @ gradient
    return shift / max(1, math.sqrt(abs(shift @ gradient)) / _MOST_SHIFT)


def _mirrored(covariance: Array, pairs: int, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    offsets = gaussian_draws(np.zeros(len(covariance)), covariance, pairs, rng)
    return np.vstack([offsets, -offsets])
