"""The largest problems that NUTS samples in a few minutes, and ADVI in half of one."""

from ...problem import Problem
from ...spaces.scattered import Scattered

MOST_POINTS = 210  # fitted through their covariance
MOST_MODES = 4096  # of a grid or the sphere, padding included
MOST_MIXED_MODES = 1400  # behind an instrument, or with correlated noise
MOST_ADVI_MODES = 200  # of a grid or the sphere; it takes as many points as NUTS


def reach(problem: Problem) -> int:
    """The most modes, and also the most data."""
    if isinstance(problem.space, Scattered):
        return MOST_POINTS
    return MOST_MODES if problem.measurement.is_local else MOST_MIXED_MODES


def is_within_reach(problem: Problem) -> bool:
    return max(problem.space.n_modes, problem.measurement.index.size) <= reach(problem)


def is_quick_for_advi(problem: Problem) -> bool:
    return is_within_reach(problem) and problem.space.n_modes <= MOST_ADVI_MODES
