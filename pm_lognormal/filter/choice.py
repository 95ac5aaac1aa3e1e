"""Which solver runs: the quicker one, by a model of their costs and never by the clock.

The constants are fitted to `python validation/solvers.py costs`. Only their ratios matter.
"""

import math

from ..problem import Problem
from ..settings import FilterSettings
from ..spaces.grid import Grid
from ..spaces.scattered import Scattered
from .checkpoint import solver_of
from .dense.solve import work

_EXACT_SECONDS, _PER_WORK = 0.05, 1.8e-8
_FREE_SECONDS, _PER_PIXEL = 0.2, 4e-5
_INDIRECT = 3.0  # how much dearer conjugate gradients are on a sphere, or behind a response
_WORTH = 1.5  # the exact answer may take this many times as long
# Where the matrix-free solver gives a lesser answer, the exact one is worth seconds, or minutes.
_PATIENT_WORK, _MIXED_WORK = 5e8, 2.5e9


def solver_for(problem: Problem, settings: FilterSettings, patient: bool = False) -> str:
    """For a `patient` caller the exact answer is worth some seconds."""
    if isinstance(problem.space, Scattered):
        return "covariance"
    if settings.solver != "auto":
        return settings.solver
    if settings.resume and (interrupted := solver_of(settings.checkpoint)):
        return interrupted  # whatever a fresh start would choose
    if problem.measurement.mixes_nonlinearly:  # exp(D_xy) is only approximated without matrices
        is_exact = work(problem) <= _MIXED_WORK
    else:
        exact, free = seconds(problem)
        patient = patient or not problem.field_prior.proper  # only it can tell a collapsed band
        is_exact = exact <= _WORTH * free or (patient and work(problem) <= _PATIENT_WORK)
    return "exact" if is_exact else "matrix-free"


def seconds(problem: Problem) -> tuple[float, float]:
    """That the exact and the matrix-free solver should take, on one core."""
    is_direct = isinstance(problem.space, Grid) and problem.response is None
    free = _FREE_SECONDS + _PER_PIXEL * math.prod(problem.space.domain_shape)
    return _EXACT_SECONDS + _PER_WORK * work(problem), free * (1 if is_direct else _INDIRECT)
