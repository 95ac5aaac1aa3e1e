"""A fit can converge and still not describe the data."""

import math

from ..problem import Problem
from ..spaces.sphere import Sphere


def misfit_warning(problem: Problem, reduced_chi_square: float) -> str | None:
    scatter = math.sqrt(2 / problem.measurement.data.size)
    if not reduced_chi_square > 1.5 + 5 * scatter:
        return None
    advice = "check the noise level, the link and the response"
    if isinstance(problem.space, Sphere) and not problem.space.remainder:
        advice += ", and for sharp sources give the sphere a remainder"
    return f"The model does not fit: the reduced chi-square is {reduced_chi_square:.3g}; {advice}."
