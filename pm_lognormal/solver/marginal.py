"""The filter, corrected for the spectrum's uncertainty and for skew."""

import numpy as np

from ..errors import InputError
from ..estimate import Estimate
from ..problem import Problem
from ..progress import Report
from .solution import Solution


def marginal_estimate(
    problem: Problem, solution: Solution, draws: int, rng: np.random.Generator, report: Report
) -> Estimate:
    raise InputError('method="marginal" is not available yet.')
