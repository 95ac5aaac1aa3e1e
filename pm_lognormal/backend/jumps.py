"""Jumps of the spectrum and the noise: many cheap steps on a model of their posterior, as one
proposal for the real one (Liu 2001, "Monte Carlo strategies in scientific computing", 9.4).

Most steps redraw every band finer than a random one from the prior, given the coarser. That crosses
between a regime where fine bands explain the scatter and one where noise does, which NUTS seldom
does. A poor model costs time, never accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array
from .compiling import compiled

_LEAST_STRIDE = 0.05  # strides are even in the log, up to a fresh draw
_GLIDES, _LEAPFROGS = 0.25, 5  # the share of steps that are short trajectories, and their length

# In `corrected`: the sd of a count, and of a slope, before any trials; and a loss that is hopeless.
_COUNT_SD, _SLOPE_SD, _HOPELESS = 2.0, 6.0, 4.0
_REWEIGHTINGS = 3


class Jumps(NamedTuple):
    """Over `hyper`: log P of each band, and then any inferred `log_noise`."""

    # hyper = origin + white @ root, in the sampler's coordinates
    origin: Array
    root: Array
    inverse_root: Array
    # hyper = mean + innovations @ colour is about the prior. Each innovation acts on later entries.
    mean: Array
    colour: Array
    inverse_colour: Array
    # The prior's energy: see `BandPrior`.
    precision: Array
    slope: Array
    q: Array
    ceiling: Array
    # Whittle's evidence: `counts` Gaussians of each variance, fixed + exp(exponents hyper) @ loads.
    counts: Array
    squares: Array
    fixed: Array
    exponents: Array
    loads: Array
    spread: Array  # a root of the covariance, roughly
    mimicry: Array  # the noise variance that each band's unit power passes for; empty if known


NO_JUMPS = Jumps(*(np.zeros((0,) * ndim) for ndim in (1, 2, 2, 1, 2, 2, 2, *[1] * 7, 2, 2, 1)))


class JumpNote(NamedTuple):
    """On a model's variable: the `names` of those that jump together, and how."""

    names: tuple[str, ...]
    make: Callable[[], Jumps]


@compiled
def energy(jumps: Jumps, hyper: Array) -> float:
    powers, pull = np.empty(hyper.size), np.dot(hyper, jumps.precision)
    total = excess = 0.0
    for i in range(hyper.size):
        powers[i] = math.exp(jumps.exponents[i] * hyper[i])
        total += hyper[i] * (pull[i] / 2 + jumps.slope[i])
        total += jumps.q[i] / powers[i] if jumps.q[i] else 0.0
        excess += jumps.ceiling[i] * powers[i]
    for i, part in enumerate(np.dot(powers, jumps.loads)):
        variance = jumps.fixed[i] + part
        total += (jumps.counts[i] * math.log(variance) + jumps.squares[i] / variance) / 2
    return total + math.log1p(excess**2)


@compiled
def _gradient(jumps: Jumps, hyper: Array) -> Array:
    powers, gradient = np.empty(hyper.size), np.dot(hyper, jumps.precision)
    for i in range(hyper.size):
        powers[i] = math.exp(jumps.exponents[i] * hyper[i])
        gradient[i] += jumps.slope[i] - (jumps.q[i] / powers[i] if jumps.q[i] else 0.0)
    in_variance, excess = np.dot(powers, jumps.loads), np.dot(jumps.ceiling, powers)
    for i, part in enumerate(in_variance):
        variance = jumps.fixed[i] + part
        in_variance[i] = (jumps.counts[i] - jumps.squares[i] / variance) / (2 * variance)
    for i, in_power in enumerate(np.dot(jumps.loads, in_variance)):
        in_ceiling = 2 * excess / (1 + excess**2) * jumps.ceiling[i]
        gradient[i] += jumps.exponents[i] * powers[i] * (in_power + in_ceiling)
    return gradient


@compiled
def _glided(jumps: Jumps, old: Array, stride: float, rng: Any) -> tuple[Array, float]:
    """A short Hamiltonian trajectory, and the kinetic energy that it loses."""
    new, momentum = old.copy(), np.empty(old.size)
    for i in range(old.size):
        momentum[i] = rng.standard_normal()
    before = np.dot(momentum, momentum)
    for step in range(_LEAPFROGS + 1):
        for i, drift in enumerate(np.dot(momentum, jumps.spread)):
            new[i] += (stride if 0 < step < _LEAPFROGS else stride / 2) * drift
        if step < _LEAPFROGS:
            for i, slope in enumerate(np.dot(jumps.spread, _gradient(jumps, new))):
                momentum[i] -= stride * slope
    return new, (before - np.dot(momentum, momentum)) / 2


@compiled
def _redrawn(jumps: Jumps, old: Array, stride: float, rng: Any) -> tuple[Array, float]:
    """A Crank-Nicolson step in the innovations past a cut, and the log of its Hastings ratio."""
    cut, follows = int(old.size * rng.random()), jumps.mimicry.size > 0 and rng.random() < 0.5
    innovations, log_ratio = np.dot(old - jumps.mean, jumps.inverse_colour), 0.0
    change = np.zeros(old.size)
    for i in range(cut, old.size - follows):
        fresh = math.sqrt(1 - stride**2) * innovations[i] + stride * rng.standard_normal()
        change[i] = fresh - innovations[i]
        log_ratio += (fresh**2 - innovations[i] ** 2) / 2
    new = old + np.dot(change, jumps.colour)
    if follows:  # the noise makes up for what the bands give up, or gives way to them
        exponent = jumps.exponents[-1]
        variance = math.exp(exponent * old[-1])
        for band in range(cut, old.size - 1):
            variance += jumps.mimicry[band] * (math.exp(old[band]) - math.exp(new[band]))
        new[-1] = np.log(variance) / exponent  # NaN, and so refused, if it cannot
        log_ratio += exponent * (old[-1] - new[-1])
    return new, log_ratio


@compiled
def propose(jumps: Jumps, white: Array, most_steps: int, rng: Any) -> tuple[Array, float]:
    """The proposal and the log of its Hastings ratio, which is NaN if nothing has moved."""
    hyper = jumps.origin + np.dot(white, jumps.root)
    first = last = energy(jumps, hyper)
    for _ in range(int((most_steps + 1) ** rng.random())):
        stride = min(1.0, _LEAST_STRIDE ** (1.3 * rng.random() - 0.3))
        if rng.random() < _GLIDES:
            trial, log_ratio = _glided(jumps, hyper, stride / 2, rng)
        else:
            trial, log_ratio = _redrawn(jumps, hyper, stride, rng)
        trial_energy = energy(jumps, trial)
        if np.log(rng.random()) < last - trial_energy + log_ratio:
            hyper, last = trial, trial_energy
    proposal = np.dot(hyper - jumps.origin, jumps.inverse_root)
    return proposal, np.nan if last == first else last - first


@compiled
def _gains(jumps: Jumps, pairs: Array) -> Array:
    gains = np.empty(len(pairs))
    for i in range(gains.size):
        gains[i] = energy(jumps, pairs[i, 0]) - energy(jumps, pairs[i, 1])
    return gains


def corrected(jumps: Jumps, trials: Array) -> Jumps:
    """With the evidence fitted to `trials`: rows of white before, white after, and the true gain.

    The energy is linear in the counts and the squares, which stay positive, and in the slope.
    """
    trials = trials[np.isfinite(trials[:, -1])]
    if not trials.size:
        return jumps
    hyper = jumps.origin + trials[:, :-1].reshape(len(trials), 2, -1) @ jumps.root
    variances = jumps.fixed + np.exp(jumps.exponents * hyper) @ jumps.loads
    unit, tilts = np.median(variances, axis=(0, 1)), np.zeros(2 * jumps.slope.size)
    terms = np.dstack([np.log(variances) / 2, unit / variances / 2, hyper, -hyper])
    design = terms[:, 0] - terms[:, 1]
    errors = trials[:, -1] - _gains(jumps, hyper)
    start = np.concatenate([jumps.counts, jumps.squares / unit, tilts])
    prior = np.append(np.tile(_COUNT_SD**2 * jumps.counts, 2), tilts + _SLOPE_SD**2)
    fitted, remoteness = start, (trials[:, -1].clip(max=0) / _HOPELESS) ** 2
    for _ in range(_REWEIGHTINGS):
        weights = 1 / (1 + remoteness + (errors - design @ (fitted - start)) ** 2)
        factor = linalg.cholesky((design.T * weights) @ design + np.diag(1 / prior))
        source = linalg.solve_triangular(factor, (weights * errors) @ design, "T")
        fitted = optimize.nnls(factor, source + factor @ start, maxiter=30 * start.size)[0]
    counts, squares, tilts = np.split(fitted, [unit.size, 2 * unit.size])
    slope = jumps.slope + np.subtract(*tilts.reshape(2, -1))
    return jumps._replace(counts=counts, squares=squares * unit, slope=slope)
