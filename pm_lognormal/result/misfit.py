"""A fit can converge and still not describe the data."""

import math

from ..problem import Problem
from ..responses.lines_of_sight import LinesOfSight
from ..responses.visibilities import Visibilities
from ..spaces.sphere import Sphere


def misfit_warning(problem: Problem, reduced_chi_square: float) -> str | None:
    scatter = math.sqrt(2 / problem.measurement.data.size)
    if not reduced_chi_square > 1.5 + 5 * scatter:
        return None
    misfit = f"The model does not fit: the reduced chi-square is {reduced_chi_square:.3g}"
    return f"{misfit}; {_advice(problem)}."


def _advice(problem: Problem) -> str:
    last = problem.response.stages[-1] if problem.response else None
    was_read = problem.provenance.was_read  # else the keywords of `read` are no help
    if isinstance(last, Visibilities):
        wider, larger = ("field_of_view=", "systematic=0.02") if was_read else ("the grid", "them")
        return (
            f"the likely cause is flux outside the field of view, so widen {wider}; "
            f"else the errors leave out those of calibration, so "
            f"{'try' if was_read else 'enlarge'} {larger}"
        )
    advice = "check the noise level, the link and the response"
    if isinstance(last, LinesOfSight):
        advice += ", and allow in the noise for structure smaller than a pixel"
    if isinstance(problem.space, Sphere) and not problem.space.remainder:
        advice += ", and for sharp sources give the sphere a remainder"
    return advice
