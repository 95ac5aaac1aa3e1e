"""Cut a problem that `read` has posed down to a part that NUTS can sample."""

from typing import NamedTuple

from ...errors import InputError
from ...problem import Problem
from ...responses.lines_of_sight import LinesOfSight
from ...responses.visibilities import Visibilities
from ...spaces.scattered import Scattered
from ...spaces.sphere import Sphere
from . import instruments, skies, windows
from .cut import Cut, last_stage, posed
from .reach import is_within_reach

__all__ = ["Part", "part_within_reach"]


class Part(NamedTuple):
    problem: Problem
    description: str  # in the user's terms; empty for the whole


def part_within_reach(problem: Problem) -> Part:
    """The whole if NUTS can take it. The part depends on the data alone, and on no seed."""
    if is_within_reach(problem):
        return Part(problem, "")
    cut = _cut(problem)
    try:
        part, dropped = posed(problem, cut)
    except InputError as error:
        raise InputError(
            f"The part that NUTS could check ({cut.text}) cannot be fitted by itself, "
            f"so give a smaller file or --whole: {error}"
        ) from None
    kept, total = (x.measurement.index.size for x in (part, problem))
    text = f"{f'{kept:,} of the' if kept < total else 'all'} {total:,} data, {cut.text}"
    if dropped:
        text += f"; without {', '.join(map(repr, dropped))}, whose effect these data cannot tell"
    return Part(part, text)


def _cut(problem: Problem) -> Cut:
    if isinstance(problem.space, Sphere):
        return skies.of_sky(problem)
    if isinstance(problem.space, Scattered):
        return windows.of_places(problem)
    if isinstance(last_stage(problem), Visibilities):
        return instruments.short_baselines(problem)
    if isinstance(last_stage(problem), LinesOfSight):
        return instruments.short_lines(problem)
    return windows.of_grid(problem)
