"""Where the filter meets the PyMC model: it gives samplers their coordinates, and nothing else."""

import pymc as pm

from .errors import InputError
from .estimate import Estimate
from .filter.engine import solve
from .filter.solution import Solution
from .problem import Problem
from .progress import Report
from .resources import one_blas_thread
from .sampling.build import user_model
from .sampling.coordinates.gaussian import Coordinates, from_gaussian
from .sampling.coordinates.guess import guess_coordinates
from .sampling.nuts.engine import nuts_estimate, plan
from .settings import FilterSettings, NutsSettings


def build_model(problem: Problem) -> pm.Model:
    """The problem as a plain PyMC model, in coordinates from the filter, which suit `pm.sample`.

    log_power ~ SmoothInverseGamma      the paper's prior on the spectrum
    modes     ~ StandardNormal
    log_field = offset + synthesis(sqrt(power / volume) * modes)
    data      ~ Normal(response(link(log_field)), noise)

    An inferred noise level adds `log_noise` and `noise_sd`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"build_model needs a Problem, not {type(problem).__name__}.")
    # Under an improper prior the filter's bands may run off, and make no coordinates.
    found = solve(problem) if problem.field_prior.proper else None
    with one_blas_thread():
        coordinates = filter_coordinates(problem, found) if found else guess_coordinates(problem)
        return user_model(problem, coordinates)


def sample(
    problem: Problem, solving: FilterSettings, nuts: NutsSettings, report: Report
) -> Estimate:
    plan(problem, nuts)  # refuse what NUTS cannot do before the filter runs
    found = solve(problem, solving, report)
    with one_blas_thread():
        coordinates = filter_coordinates(problem, found)
        return nuts_estimate(problem, coordinates, nuts, report)


def filter_coordinates(problem: Problem, found: Solution) -> Coordinates:
    """They serve even if the filter has not converged."""
    return from_gaussian(
        problem, found.hyper, found.hyper_cov, found.coefficients, found.resolved, found.curvature
    ).for_chains()
