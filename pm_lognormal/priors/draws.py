"""Draws from the prior on the spectrum."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .prior import IMPROPER, BandPrior

_MOST_REJECTIONS = 100  # the default prior accepts about two draws in five
_MOST_NEWTON_STEPS = 500  # each moves log P by at most 1, and a float spans e^700
# A trajectory of about a quarter period forgets its start, and 40 of them cross the widest tail.
_TRAJECTORIES, _LEAPFROGS, _STRIDES = 40, 6, (0.05, 0.5)


def draw_log_power(prior: BandPrior, rng: np.random.Generator) -> Array:
    """Exact if no inverse-gamma band is tied to another, as by default; else by a short chain."""
    if not prior.proper:
        raise InputError(IMPROPER)
    alone = ~prior.precision.any(axis=1)
    if not prior.q[~alone].any():
        # The ceiling is a factor below 1 on the other terms, so it serves as a chance to accept.
        unbounded = replace(prior, ceiling=0 * prior.ceiling)
        mode, root = _laplace(unbounded)
        for _ in range(_MOST_REJECTIONS):
            log_power = mode + root @ rng.standard_normal(mode.size)
            log_power[alone] = np.log(prior.q[alone] / rng.gamma(prior.alpha[alone] - 1))
            if prior.ceiling_energy(log_power) <= rng.exponential():
                return log_power
    mode, root = _laplace(prior)
    return mode + root @ _hamiltonian_chain(prior, mode, root, rng.standard_normal(mode.size), rng)


def _laplace(prior: BandPrior) -> tuple[Array, Array]:
    """The mode, and a root of the covariance there."""
    mode = prior_mode(prior)
    values, vectors = np.linalg.eigh(prior.hessian(mode))
    floor = np.finfo(float).eps * values.max()  # below it an eigenvalue is rounding error
    return mode, (vectors / np.sqrt(values.clip(floor))) @ vectors.T


def prior_mode(prior: BandPrior) -> Array:
    """The energy is convex, so short Newton steps find its minimum."""
    mode = np.where(prior.q > 0, np.log(np.maximum(prior.q, 1e-300)), prior.centre)
    for _ in range(_MOST_NEWTON_STEPS):
        step = np.linalg.solve(prior.hessian(mode), prior.gradient(mode))
        mode = mode - step / max(
            1, np.abs(step[(prior.q > 0) | (prior.ceiling > 0)]).max(initial=0)
        )
        if np.abs(step).max() < 1e-6:  # far below any sd of log P
            break
    return mode


def _hamiltonian_chain(
    prior: BandPrior, mode: Array, root: Array, white: Array, rng: np.random.Generator
) -> Array:
    white = white / 4  # a start inside the wall of exp(-q / P)
    for _ in range(_TRAJECTORIES):
        momentum = rng.standard_normal(white.size)
        before = prior.energy(mode + root @ white) + momentum @ momentum / 2
        trial, stride = white, rng.uniform(*_STRIDES)
        with np.errstate(all="ignore"):
            for _ in range(_LEAPFROGS):
                trial = trial + stride / 2 * momentum
                momentum = momentum - stride * prior.gradient(mode + root @ trial) @ root
                trial = trial + stride / 2 * momentum
            after = prior.energy(mode + root @ trial) + momentum @ momentum / 2
        if after - before < rng.exponential():
            white = trial
    return white
