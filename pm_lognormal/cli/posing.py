"""From a source to its problem, saying what was read and what is assumed of it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..io import warn
from ..problem import Problem
from ..progress import reporter
from ..spaces.grid import Grid
from ..spaces.sphere import Sphere
from .options import Model, Output
from .report import describe
from .sources.source import Source
from .sources.stretch import is_searched

_STRETCH_MEMO = ".stretch.npz"


def pose(source: Source, model: Model, out: Output) -> tuple[Source, Problem]:
    """The source, with the assumptions in its summary, and the problem. The folder must exist."""
    describe(source.summary)
    with reporter(not out.quiet) as report:
        problem = source.problem(model, out.output / _STRETCH_MEMO, report)
    assumed = list(_assumptions(source, model, problem))
    describe(assumed)
    return replace(source, summary=[*source.summary, *assumed]), problem


def _assumptions(source: Source, model: Model, problem: Problem) -> Iterator[tuple[str, str]]:
    space = problem.space
    if isinstance(space, Sphere) and space.remainder:
        yield "Remainder", "white, for detail finer than the harmonics (--no-remainder drops it)"
    elif space != source.space and isinstance(space, Sphere) and model.remainder:
        yield "Remainder", "none: without --noise, finer detail cannot be told from the noise"

    if isinstance(space, Grid) and space.stretch:
        ratio, angle = space.stretch
        text = f"structures are {ratio:g} times longer along {angle:g} degrees from x towards y"
        yield "Stretch", f"{text} (--stretch none undoes it)"
    elif model.stretch == "auto" and is_searched(problem):
        yield "Stretch", "none found: structures are alike in all directions"

    negative = np.count_nonzero(problem.data < 0) if np.isrealobj(problem.data) else 0
    if negative and problem.link == "exp":
        count = np.count_nonzero(np.isfinite(problem.data))
        advice = "for a signed field pass --link identity"
        share = f"{negative:,} of {count:,}"
        yield "Field", f"positive, so negative data ({share}) are put down to noise; {advice}"
        if 3 * negative > 2 * count:  # noise alone makes at most half of them negative
            warn(f"Most of the data are negative, but the field is taken to be positive: {advice}.")
