"""Whether scattered data are more alike along one direction than across it.

A stretch is the point log(ratio) exp(2i angle) of the complex plane, where 0 is isotropy. It is
judged by the filter's free energy on a coarse grid, which approximates minus the log evidence.
"""

import cmath
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ... import __version__
from ...errors import InputError
from ...filter.checkpoint import Checkpoint
from ...filter.engine import solve
from ...problem import Problem
from ...progress import Report, silent
from ...responses.response import Points
from ...settings import FilterSettings
from ...spaces.grid import Grid
from .gridding import LONGEST_ON_SQUARES

_FEWEST, _MOST = 30, 300  # points: fewer cannot tell, and more make the search slow
_PIXELS = 32  # along the coarse grid's longer axis
_FIRST_STEP, _LARGEST = math.log(2), math.log(LONGEST_ON_SQUARES)
_TURN = 0.4
_EVIDENCE = 3.0  # the drop in free energy that two more parameters must earn


Stretch = tuple[float, float] | None
ProblemOn = Callable[[Grid], Problem]


def settle_stretch(
    flag: str, grid: Grid, problem_on: ProblemOn, memo: Path | None, report: Report
) -> Stretch:
    """What the keyword comes to. A search is not repeated for a problem that `memo` knows."""
    if flag != "auto":
        return None if flag == "none" else _parse(flag)
    isotropic = problem_on(grid)
    if not is_searched(isotropic):
        return None
    store = Checkpoint(memo, memo is not None, isotropic, {"version": __version__})
    with suppress(InputError):  # it is of another problem, or damaged
        if saved := store.load():
            return tuple(saved["stretch"].tolist()) or None
    stretch = likeliest_stretch(grid, problem_on, report)
    store.offer({"stretch": np.array(stretch or ())})
    store.flush()
    return stretch


def is_searched(problem: Problem) -> bool:
    """Whether stretch='auto' looks for a stretch in these data."""
    planar = isinstance(problem.space, Grid) and problem.space.ndim == 2
    return planar and isinstance(problem.response, Points) and _FEWEST <= problem.data.size <= _MOST


def _parse(text: str) -> Stretch:
    try:
        ratio, angle = map(float, text.split(","))
    except ValueError:
        raise InputError(f"stretch= is auto, none or RATIO,ANGLE, not {text!r}.") from None
    return ratio, angle


def likeliest_stretch(grid: Grid, problem_on: ProblemOn, report: Report = silent) -> Stretch:
    """The ratio and the angle in degrees, or None if the data do not ask for a stretch."""
    shrink = min(1.0, _PIXELS / max(grid.shape))
    elongation = math.log(grid.extent[0] / grid.extent[1])
    is_strip = abs(elongation) > _LARGEST
    fewest = _PIXELS // 2 if is_strip else 4
    coarse = replace(
        grid, shape=tuple(max(min(n, fewest), round(n * shrink), 4) for n in grid.shape)
    )

    def cost(point: complex) -> float:
        report("looking for a stretch, which stretch='none' skips")
        problem = problem_on(replace(coarse, stretch=_ratio_and_angle(point)))
        solution = solve(problem, FilterSettings("exact", max_iterations=20))
        return solution.diagnostics["free_energy"] + abs(point) ** 2 / 2  # a standard normal prior

    isotropic = cost(0j)
    if is_strip:
        length, lowest = _lowest_along(cost, elongation)
        if abs(length) > _LARGEST and lowest < isotropic - _EVIDENCE:
            return _ratio_and_angle(length)
    around = _FIRST_STEP * np.exp(2j * np.pi * np.arange(3) / 3)
    downhill = -np.array([cost(point) for point in around]) @ around
    best, lowest = 0j, isotropic
    for length in np.arange(_FIRST_STEP / 1.5, _LARGEST, _FIRST_STEP / 1.5):
        point = cmath.rect(length, cmath.phase(downhill))
        if (found := cost(point)) >= lowest:
            break
        best, lowest = point, found
    if lowest > isotropic - _EVIDENCE:
        return None
    # Three points give only a rough direction: turn to the lowest point of a parabola.
    left, right = (cost(best * cmath.rect(1, turn)) for turn in (-_TURN, _TURN))
    while min(left, right) < lowest:  # walk round until the lowest point lies between the two
        if left < right:
            best, lowest, right = best * cmath.rect(1, -_TURN), left, lowest
            left = cost(best * cmath.rect(1, -_TURN))
        else:
            best, lowest, left = best * cmath.rect(1, _TURN), right, lowest
            right = cost(best * cmath.rect(1, _TURN))
    turn = _TURN * (left - right) / max(2 * (left + right - 2 * lowest), 1e-9)
    return _ratio_and_angle(best * cmath.rect(1, turn))


def _lowest_along(cost: Callable[[complex], float], start: float) -> tuple[float, float]:
    """A survey is often a strip because the field changes far faster across it, as by a road.

    So the walk starts from the stretch that would make the strip a square.
    """
    lowest = cost(start)
    for step in (-_FIRST_STEP, _FIRST_STEP):
        while (found := cost(start + step)) < lowest:
            start, lowest = start + step, found
    return start, lowest


def _ratio_and_angle(point: complex) -> tuple[float, float]:
    return round(math.exp(abs(point)), 1), round(math.degrees(cmath.phase(point)) / 2 % 180)
