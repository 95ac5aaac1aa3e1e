"""One chain's steps on a compiled model: NUTS trajectories, and jumps between them.

nutpie's own loop lets nothing in between its trajectories, and PyMC's takes longer than a small
model's gradient. This NUTS (Hoffman and Gelman 2014) integrates a standard normal exactly, and
halves a step where it meets a wall (Bou-Rabee, Carpenter, Kleppe and Liu 2025).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from ..arrays import Array
from .compiling import compiled
from .jumps import Jumps, propose
from .metric import Metric

# By ArviZ's names. The counts add up over a stride. For the acceptance rate, a step that had to be
# halved was refused.
COUNTS = ("diverging", "n_steps", "jumps")
STATISTICS = (*COUNTS, "acceptance_rate", "energy", "lp", "tree_depth", "step_size")
_DIVERGING, _STEPS, _JUMPS, _ACCEPTANCE, _ENERGY, _LP, _DEPTH, _STEP = range(len(STATISTICS))
_LONGEST_STEP = 1.2  # three such make a standard normal turn
_MOST_DEPTH, _MOST_HALVINGS = 10, 10
_STEP_ERROR = 2.0  # of the energy: past it a step is halved
_DIVERGENCE = 1000.0  # of the energy, as in Stan, PyMC and nutpie
# A point in phase space is a matrix of these rows, with the log density in a last row of its own.
_POSITION, _MOMENTUM, _FORCE, _LOG_DENSITY = range(4)
_TAKEN, _IRREVERSIBLE, _DIVERGED = range(3)


class Target(NamedTuple):
    """A `Density` by its addresses. Trajectories move in the positions of the `metric`."""

    prepare: int
    evaluate: int
    slots: Array
    held: Array
    prepared: Array  # from `held`
    metric: Metric


@intrinsic
def _call(context: Any, function: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.IntType(64), [pointer] * 4).as_pointer()
        pointers = [builder.inttoptr(x, pointer) for x in unpack_tuple(builder, arguments[1])]
        return builder.call(builder.inttoptr(arguments[0], kind), pointers)

    return types.int64(types.int64, addresses), generate


@compiled
def _run(function: int, entries: Array, slots: Array, prepared: Array, output: Array) -> None:
    addresses = entries.ctypes.data, slots.ctypes.data, prepared.ctypes.data, output.ctypes.data
    if _call(function, addresses):
        output[:] = np.nan


@compiled
def _bend(metric: Metric, x: Array, undo: bool) -> None:
    for row, excess in enumerate(metric.excess):
        direction = metric.directions[row]
        amount = np.dot(direction, x) * (1 / (1 + excess) - 1 if undo else excess)
        for i in range(x.size):
            x[i] += amount * direction[i]


@compiled
def _to_entries(metric: Metric, position: Array, entries: Array) -> None:
    for i in range(position.size):
        entries[i] = position[i]
    _bend(metric, entries, False)
    for i in range(position.size):
        entries[i] = metric.centre[i] + metric.scale[i] * entries[i]


@compiled
def _evaluate(target: Target, point: Array, prepared: Array) -> None:
    """Fill in the log density, and the force beyond a standard normal's."""
    position, force, entries = point[_POSITION], point[_FORCE], point[_LOG_DENSITY]
    _to_entries(target.metric, position, entries)
    _run(target.evaluate, entries, target.slots, prepared, point[_FORCE:].ravel()[: force.size + 1])
    for i in range(force.size):
        force[i] *= target.metric.scale[i]
    _bend(target.metric, force, False)
    for i in range(force.size):
        force[i] += position[i]


@compiled
def _copy(source: Array, target: Array) -> None:
    """As many rows as `target` has. Numba takes seconds to compile an assignment of slices."""
    for row in range(len(target)):
        for i in range(target.shape[1]):
            target[row, i] = source[row, i]


@compiled
def _energy(point: Array) -> float:
    return float(np.dot(point[_MOMENTUM], point[_MOMENTUM]) / 2 - point[_LOG_DENSITY, 0])


@compiled
def _integrate(target: Target, point: Array, time: float, level: int, calls: Array) -> bool:
    """In 2^level steps. False as soon as the energy has ranged too far."""
    step, limit = time / 2**level, _STEP_ERROR if level < _MOST_HALVINGS else _DIVERGENCE
    position, momentum, force = point[_POSITION], point[_MOMENTUM], point[_FORCE]
    cos, sin, low = math.cos(step), math.sin(step), _energy(point)
    high = low
    for _ in range(2**level):
        for i in range(position.size):
            x, p = position[i], momentum[i] + step / 2 * force[i]
            position[i], momentum[i] = cos * x + sin * p, cos * p - sin * x
        _evaluate(target, point, target.prepared)
        calls[0] += 1
        for i in range(position.size):
            momentum[i] += step / 2 * force[i]
        energy = _energy(point)
        if not (energy - low <= limit and high - energy <= limit):
            return False
        low, high = min(low, energy), max(high, energy)
    return True


@compiled
def _step(target: Target, point: Array, spare: Array, time: float, calls: Array) -> int:
    """With the fewest halvings that keep the energy. The way back must need as many."""
    _copy(point, spare)
    for level in range(_MOST_HALVINGS + 1):
        if _integrate(target, point, time, level, calls):
            for coarser in range(level):
                _copy(point, spare)
                if _integrate(target, spare, -time, coarser, calls):
                    return _IRREVERSIBLE
            return _TAKEN
        _copy(spare, point)
    return _DIVERGED


@compiled
def _turns(first: Array, last: Array, direction: int) -> bool:
    at_first = at_last = 0.0
    for i in range(first.shape[1]):
        apart = direction * (last[_POSITION, i] - first[_POSITION, i])
        at_first += apart * first[_MOMENTUM, i]
        at_last += apart * last[_MOMENTUM, i]
    return at_first < 0 or at_last < 0


@compiled
def _merged_turns(earlier: Array, later: Array, direction: int) -> bool:
    """Join two stretches, each held as its first and last point, into `earlier`. Did they turn?

    The checks across the seam are Stan's: the ends alone would miss a whole period.
    """
    turns = (
        _turns(earlier[0], later[1], direction)
        or _turns(earlier[0], later[0], direction)
        or _turns(earlier[1], later[1], direction)
    )
    _copy(later[1], earlier[1])
    return turns


@compiled
def _trajectory(
    target: Target,
    point: Array,
    step: float,
    work: Array,
    trees: Array,
    rng: Any,
    statistics: Array,
) -> None:
    """Move `point`. `trees` is room for a stack of stretches, each half as long as the last."""
    for i in range(point.shape[1]):
        point[_MOMENTUM, i] = rng.standard_normal()
    ends, candidate, spare = work[:2], work[2], work[3]
    _copy(point, ends[0])
    _copy(point, ends[1])
    first, calls = _energy(point), np.zeros(1)
    weight, acceptance, leaves, depth, outcome, turned = 0.0, 0.0, 0, 0, _TAKEN, False
    while depth < _MOST_DEPTH and outcome == _TAKEN and not turned:
        side = int(rng.random() < 0.5)
        end, direction, added, top = ends[side], 2 * side - 1, -np.inf, 0
        _copy(ends[1 - side], trees[0, 0])
        _copy(end, trees[0, 1])
        for leaf in range(2**depth):
            before, leaves, top = calls[0], leaves + 1, top + 1
            outcome = _step(target, end, spare, direction * step, calls)
            gain = first - _energy(end)
            if outcome == _TAKEN and gain < -_DIVERGENCE:
                outcome = _DIVERGED
            if outcome != _TAKEN:
                break
            acceptance += math.exp(min(0.0, gain)) * (calls[0] == before + 1)
            added = np.logaddexp(added, gain)
            if rng.random() < math.exp(gain - added):
                _copy(end, candidate)
            _copy(end, trees[top, 0])
            _copy(end, trees[top, 1])
            carries = leaf  # as in counting in binary, each ends a stretch
            while carries % 2 and not turned:
                top, carries = top - 1, carries // 2
                turned = _merged_turns(trees[top], trees[top + 1], direction)
            if turned:
                break
        if outcome == _TAKEN and not turned:
            if rng.random() < math.exp(min(0.0, added - weight)):
                _copy(candidate, point)
            weight, depth = np.logaddexp(weight, added), depth + 1
            turned = _merged_turns(trees[0], trees[1], direction)
    statistics[_DIVERGING] += outcome == _DIVERGED
    statistics[_STEPS] += calls[0]
    statistics[_ACCEPTANCE], statistics[_DEPTH] = acceptance / leaves, depth
    statistics[_ENERGY], statistics[_LP] = _energy(point), point[_LOG_DENSITY, 0]


@compiled
def _jump(target: Target, point: Array, spare: Array, white: Array, least: float) -> float:
    """To other leading entries, if the log density gains more than `least`. Returns that gain."""
    _copy(point, spare)
    prepared = np.empty(target.prepared.size)
    if target.held.size:
        _run(target.prepare, white, target.slots, prepared, prepared)
    else:
        metric, position = target.metric, spare[_POSITION]
        _bend(metric, position, False)
        for i in range(white.size):
            position[i] = (white[i] - metric.centre[i]) / metric.scale[i]
        _bend(metric, position, True)
    _evaluate(target, spare, prepared)
    gain = spare[_LOG_DENSITY, 0] - point[_LOG_DENSITY, 0]
    if gain > least:
        _copy(spare, point)
        for i in range(target.held.size):
            target.held[i] = white[i]
        for i in range(prepared.size):
            target.prepared[i] = prepared[i]
    return float(gain)


@compiled
def _entries(target: Target, point: Array, entries: Array) -> None:
    """All of the model's, which begin with the held ones."""
    for i in range(target.held.size):
        entries[i] = target.held[i]
    _to_entries(target.metric, point[_POSITION], entries[target.held.size :])


@compiled
def point_at(target: Target, position: Array) -> Array:
    """In phase space, for the held entries as they stand."""
    point = np.empty((4, position.size))
    for i in range(position.size):
        point[_POSITION, i] = position[i]
    if target.held.size:
        _run(target.prepare, target.held, target.slots, target.prepared, target.prepared)
    _evaluate(target, point, target.prepared)
    return point


def log_density(target: Target, position: Array) -> float:
    return float(point_at(target, position)[_LOG_DENSITY, 0])


class Pace(NamedTuple):
    target_accept: float
    jumps: int  # before each trajectory
    most_steps: int  # of a jump
    stride: int  # trajectories for each draw


@compiled
def advance(
    target: Target, position: Array, pace: Pace, jumps: Jumps, step: float, gains: Array, rng: Any
) -> tuple[Array, Array, Array, Array]:
    """Move `position`, by one draw for each of the `gains` with which the step is then tuned.

    Returns each draw's entries of the model, the gradient in those that are not held, the
    `STATISTICS`, and the latest trials as `corrected` takes them.
    """
    count, point = gains.size, point_at(target, position)
    work = np.empty((4, *point.shape))
    trees = np.empty((_MOST_DEPTH + 2, 2, _FORCE, position.size))
    draws = np.empty((count, target.held.size + position.size))
    slopes, statistics = np.empty((count, position.size)), np.zeros((count, len(STATISTICS)))
    trials = np.empty((count, pace.jumps, 2 * jumps.origin.size + 1))
    for row, found in enumerate(statistics):
        for _ in range(pace.stride):
            for trial in trials[row]:
                _entries(target, point, draws[row])
                old, trial[-1] = draws[row, : jumps.origin.size], np.nan
                new, log_ratio = propose(jumps, old, pace.most_steps, rng)
                if not np.isnan(log_ratio):
                    least = np.log(rng.random()) - log_ratio
                    trial[-1] = _jump(target, point, work[0], new, least)
                    found[_JUMPS] += trial[-1] > least
                for i in range(old.size):
                    trial[i], trial[old.size + i] = old[i], new[i]
            _trajectory(target, point, step, work, trees, rng, found)
        step *= math.exp(gains[row] * (found[_ACCEPTANCE] - pace.target_accept))
        step = found[_STEP] = min(step, _LONGEST_STEP)
        _entries(target, point, draws[row])
        for i in range(position.size):
            position[i] = point[_POSITION, i]
            slopes[row, i] = point[_FORCE, i] - position[i]
        _bend(target.metric, slopes[row], True)
    return draws, slopes / target.metric.scale, statistics, trials
