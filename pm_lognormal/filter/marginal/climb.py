"""The most probable hyperparameters, where the sites must settle before each step in them."""

import math
from collections import deque

import numpy as np

from ...arrays import Array
from ..hyper import bounded_step, with_secants
from .propagation import Propagation, Sweep, distance

_MOST_STEPS, _MOST_SWEEPS, _SECANTS = 40, 20, 5
# In sd. The gradient is a small difference, so the sites need more than the spectrum does.
_TOLERANCE, _SITE_TOLERANCE = 0.15, 0.005


def _climb(propagation: Propagation, sweep: Sweep, free: Array) -> tuple[Sweep, bool]:
    """Newton steps in the `free` hyperparameters."""
    visited: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)
    (sweep, calm), move, reach = _settle_sites(propagation, sweep), np.zeros(free.size), 1.0
    for _ in range(_MOST_STEPS if free.any() else 0):
        gradient, fisher = sweep.gaussian.derivatives(sweep.chi_square)
        hessian = (fisher + np.diag(np.abs(gradient)))[free][:, free]
        visited.append((sweep.hyper[free], gradient[free]))
        last, move = move, np.zeros(free.size)
        move[free] = bounded_step(with_secants(hessian, visited), gradient[free], 1.0)
        if abs(move @ gradient) < _TOLERANCE**2:
            return sweep, calm
        reach = max(0.1, reach / 2) if move @ last < 0 else min(1.0, 1.5 * reach)
        if following := propagation.advance(sweep, sweep.hyper + reach * move, 0.5):
            sweep, calm = _settle_sites(propagation, following)
    return sweep, not free.any()


def probed_climb(propagation: Propagation, sweep: Sweep, free: Array) -> tuple[Sweep, bool]:
    """Without matrices the slope along the ridge is right only near where the probes ran."""
    sweep, settled = _climb(propagation, sweep, free)
    if sweep.log_posterior is not None:
        return sweep, settled
    sweep.gaussian.sharpen()
    return _climb(propagation, sweep, free)


def _settle_sites(propagation: Propagation, sweep: Sweep) -> tuple[Sweep, bool]:
    damping, moved = 0.8, math.inf
    for _ in range(_MOST_SWEEPS):
        following = propagation.advance(sweep, sweep.hyper, damping)
        previous, moved = moved, distance(sweep, following) / damping if following else math.inf
        sweep = following or sweep
        if moved < _SITE_TOLERANCE:
            break
        if moved >= previous:
            damping = max(0.1, 0.7 * damping)
    return sweep, moved < 10 * _SITE_TOLERANCE
