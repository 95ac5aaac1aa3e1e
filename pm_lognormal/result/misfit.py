"""A fit can converge and still not describe the data."""

import math

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..responses.lines_of_sight import LinesOfSight
from ..responses.visibilities import Visibilities
from ..spaces.sphere import Sphere


def misfit_warning(problem: Problem, misfit: float, fitted: Array) -> str | None:
    likelihood = problem.measurement.likelihood
    # The variance of one datum's term: a single count where few are expected makes a large one.
    variance = 2 + (np.mean(1 / fitted) if likelihood.is_discrete else 0)
    if not misfit > 1.5 + 5 * math.sqrt(variance / fitted.size):
        return None
    measure = f"the {likelihood.misfit_name} is {misfit:.3g}"
    return f"The model does not fit: {measure}; {_advice(problem)}."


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
    if problem.measurement.likelihood.is_discrete:
        advice = "check the exposure, the background and the response"
    if problem.measurement.likelihood.name == "poisson":
        wider = "'negative-binomial'" if was_read else "pml.NegativeBinomial()"
        advice += f", or let the counts scatter more with likelihood={wider}"
    if isinstance(last, LinesOfSight):
        advice += ", and allow in the noise for structure smaller than a pixel"
    if isinstance(problem.space, Sphere) and not problem.space.remainder:
        advice += ", and for sharp sources give the sphere a remainder"
    return advice
