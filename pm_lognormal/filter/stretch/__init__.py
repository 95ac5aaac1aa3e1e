"""Learn the stretch of a grid from its data, before any engine runs."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...problem import Problem
from ...progress import Report, silent
from ...resources import one_blas_thread
from ...spaces.grid import Grid
from ...spaces.stretch import AUTO, LearnedStretch
from .sample import is_learnable, sample_of
from .search import search

__all__ = ["is_learnable", "learn_stretch", "with_learned_stretch"]

_FEWEST = 30  # data: fewer cannot tell


def learn_stretch(problem: Problem, report: Report = silent) -> LearnedStretch | None:
    """None if the data could not show one."""
    if not is_learnable(problem):
        raise InputError(
            "A stretch is learned from pixels, points or a blurred image, with independent noise: "
            "for other data give the stretch, or none."
        )
    if problem.measurement.index.size < _FEWEST:
        return None
    sample = sample_of(problem)
    if np.count_nonzero(np.ptp(sample.cells, axis=0)) < 2 or not sample.values.any():
        return None
    with one_blas_thread():
        return search(sample, report)


def with_learned_stretch(problem: Problem, report: Report = silent) -> tuple[Problem, dict[str, Any]]:
    """The problem with "auto" settled, and the attributes that tell a result what was found."""
    if not (isinstance(problem.space, Grid) and problem.space.stretch == AUTO):
        return problem, {}
    learned, frame = learn_stretch(problem, report), problem.provenance.frame
    if learned is None:
        return problem.with_stretch(None), {"stretch": "none: these data could not show one"}
    attributes = learned.attributes(frame.names, frame.factors.prod() < 0)
    return problem.with_stretch(learned.stretch), attributes
