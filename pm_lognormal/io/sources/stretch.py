"""What the keyword `stretch` comes to."""

from ...errors import InputError
from ...problem import Problem
from ...responses.response import Points
from ...spaces.grid import Grid
from ...spaces.stretch import AUTO, GAPS, Stretch

WORDS = (GAPS, AUTO, "none")
_GAPPY = 0.05  # the share of an image's pixels that are missing


def parse_stretch(text: str, ndim: int) -> Stretch:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        values = ()
    if len(values) != ndim:
        form = "RATIO,ANGLE" if ndim == 2 else "three relative lengths"
        raise InputError(f"stretch= is {', '.join(WORDS)} or {form}, not {text!r}.")
    return values


def learns_stretch(word: str, problem: Problem) -> bool:
    """A stretch changes the meaning of k, so unasked it must have gaps to fill for that.

    Skewed pixels have a stretch already.
    """
    space = problem.space
    if not isinstance(space, Grid) or space.ndim == 1 or space.stretch:
        return False
    if word != GAPS:
        return word == AUTO and problem.can_show_stretch
    is_gappy = problem.measurement.index.size <= (1 - _GAPPY) * problem.data.size
    has_gaps = isinstance(problem.response, Points) or (problem.response is None and is_gappy)
    return has_gaps and problem.can_show_stretch
