"""The dense solver's descent, on the free energy of scattered places."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...progress import Report
from ...resources import require_memory
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..dense.descent import Descent
from ..dense.free_energy import Iterate
from ..hyper import with_secants
from .free_energy import PointsEnergy

_TOLERANCE, _GOOD_ENOUGH = 0.02, 0.1  # in sd; the second where rounding stops the descent
_ROUNDING = 1e-7  # of G, per datum: the covariance of close places is ill-conditioned
MOST_STEPS, _PATIENCE, _SECANTS = 500, 12, 2  # tens are usual
_MATRICES = 20  # of the sites with each other, alive at once
_SAMPLE = 800  # data: a step on them takes a tenth of a second


class Descended(NamedTuple):
    state: Iterate
    steps: int
    converged: bool


class _Descent(Descent):
    def __init__(self, energy: PointsEnergy) -> None:
        super().__init__(energy)
        self.visited: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)

    def corrected(self, hessian: Array, hyper: Array, gradient: Array) -> Array:
        """The average information can be half the true curvature, and steps then go to and fro."""
        if self.visited and np.array_equal(self.visited[-1][0], hyper):
            self.visited.pop()  # the field has since come closer to its best
        self.visited.append((hyper, gradient))
        return with_secants(hessian, self.visited)

    def distance(self, gradient: Array, move: Array, stiffness: Array) -> float:
        """Newton's decrement. Many stiff bands can drift together while each looks settled."""
        return math.sqrt(abs(gradient @ move))


def descend(
    energy: PointsEnergy, settings: FilterSettings, report: Report, store: Checkpoint | None = None
) -> Descended:
    size, descent = energy.white_data.size, _Descent(energy)
    require_memory(
        8 * _MATRICES * size**2, f"The covariance of {size:,} data", 'use solver="matrix-free"'
    )
    descent.tolerance, descent.rounding = _TOLERANCE, max(descent.rounding, _ROUNDING * size)
    # Under names of their own, so that they are not taken for the state of a grid.
    saved = {name.removeprefix("site_"): x for name, x in (store and store.load() or {}).items()}
    state = descent.restore(saved) if saved else descent.start(energy.geometry.problem)
    error, least, steps, stalled = math.inf, math.inf, int(saved.get("iteration", 0)), 0
    while steps < (settings.max_iterations or MOST_STEPS) and error > _TOLERANCE:
        if store:
            snapshot = {**descent.snapshot(state), "iteration": np.array(steps)}
            store.offer({f"site_{name}": x for name, x in snapshot.items()})
        previous, (state, error) = state, descent.step(state)
        steps += 1
        report(f"step {steps}: chi-square {state.chi_square / size:.3g}, {error:.1e} sd to go")
        gained = state.energy < previous.energy - descent.rounding or error < least
        least, stalled = min(least, error), 0 if gained else stalled + 1
        if stalled == _PATIENCE:
            break
    return Descended(state, steps, error < _GOOD_ENOUGH)


def sample_of(problem: Problem) -> Problem:
    """A random part of many data, the same every time. Few data are their own sample."""
    size = problem.measurement.data.size
    if size < 1.5 * _SAMPLE:
        return problem
    return problem.without(np.random.default_rng(0).permutation(size) >= _SAMPLE)
