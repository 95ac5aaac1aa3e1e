"""Settle stretch="auto" from the data, before any engine runs."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...problem import Problem
from ...progress import Report, silent
from ...resources import one_blas_thread
from ...settings import FilterSettings
from ...spaces.scattered import Scattered
from ...spaces.stretch import AUTO, LearnedStretch
from ..checkpoint import is_of_first_format
from ..points.stretch import learn_stretch as learn_of_places
from .sample import sample_of
from .search import search

__all__ = ["Settled", "learn_stretch", "settled"]

_FEWEST = 30  # data: fewer cannot tell


class Settled(NamedTuple):
    problem: Problem
    settings: FilterSettings  # with a warm start, if the search gave one
    attributes: dict[str, Any]  # that tell a result what was found


def settled(
    problem: Problem, settings: FilterSettings | None = None, report: Report = silent
) -> Settled:
    """The problem with the stretch that its data ask for, if it was left to them."""
    settings = settings or FilterSettings()
    if getattr(problem.space, "stretch", None) != AUTO:
        return Settled(problem, settings, {})
    if settings.resume and is_of_first_format(settings.checkpoint):
        note = "none, as when the checkpoint was written"
        return Settled(problem.with_stretch(None), settings, {"stretch": note})
    with one_blas_thread():
        if isinstance(problem.space, Scattered):
            problem, learned, start = learn_of_places(problem, settings, report)
            settings = replace(settings, start=start)
        else:
            learned = learn_stretch(problem, report)
            problem = problem.with_stretch(learned and learned.stretch)
    if learned is None:
        return Settled(problem, settings, {"stretch": "none: these data could not show one"})
    frame = problem.provenance.frame
    return Settled(problem, settings, learned.attributes(frame.names, frame.factors.prod() < 0))


def learn_stretch(problem: Problem, report: Report = silent) -> LearnedStretch | None:
    """On a grid of any size. None if the data could not show one."""
    if not problem.can_show_stretch:
        raise InputError(
            "A stretch is learned from pixels, points or a blurred image, with independent noise: "
            "for other data give the stretch, or none."
        )
    if problem.measurement.index.size < _FEWEST:
        return None
    sample = sample_of(problem)
    if np.count_nonzero(np.ptp(sample.cells, axis=0)) < 2 or not sample.values.any():
        return None
    return search(sample, report)
