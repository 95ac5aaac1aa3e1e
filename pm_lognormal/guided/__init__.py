"""Where the filter meets the PyMC model: it gives samplers their coordinates, and nothing else."""

import numpy as np
import pymc as pm

from ..errors import InputError
from ..estimate import Estimate
from ..filter.engine import solve
from ..filter.solution import Solution
from ..filter.stretch import settled
from ..problem import Problem
from ..progress import Report, silent
from ..resources import one_blas_thread
from ..sampling.build import user_model
from ..sampling.coordinates.from_gaussian import from_gaussian
from ..sampling.coordinates.gaussian import Coordinates
from ..sampling.coordinates.guess import guess_coordinates
from ..sampling.nuts.engine import nuts_estimate, plan
from ..settings import FilterSettings, NutsSettings
from ..spaces.scattered import Scattered
from .points import site_coordinates


def build_model(problem: Problem) -> pm.Model:
    """The problem as a plain PyMC model, in coordinates from the filter, which suit `pm.sample`.

    log_power ~ SmoothInverseGamma      the paper's prior on the spectrum
    modes     ~ StandardNormal
    log_field = offset + synthesis(sqrt(power / volume) * modes)
    data      ~ likelihood(response(link(log_field)))

    An inferred noise level adds `log_noise` and `noise_sd` (or `noise_scale`, `noise_dispersion`),
    and covariates add `coefficients`, in the user's units. Points that `read` fits through their
    own covariance are put on the grid of their map, since this model's field is a map.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"build_model needs a Problem, not {type(problem).__name__}.")
    problem = settled(problem).problem.on_grid()
    coordinates = _coordinates(problem, FilterSettings(), silent)
    with one_blas_thread():
        return user_model(problem, coordinates)


def sample(
    problem: Problem, solving: FilterSettings, nuts: NutsSettings, report: Report
) -> Estimate:
    plan(problem, nuts)  # refuse what NUTS cannot do before the filter runs
    find = site_coordinates if isinstance(problem.space, Scattered) else _coordinates
    coordinates = find(problem, solving, report)
    with one_blas_thread():
        return nuts_estimate(problem, coordinates, nuts, report)


def _coordinates(problem: Problem, solving: FilterSettings, report: Report) -> Coordinates:
    """The filter's, where it runs. Under an improper prior its bands may run off."""
    filters = problem.measurement.is_local or problem.measurement.has_gaussian_noise
    found = (
        solve(problem, solving, report, patient=True)
        if filters and problem.field_prior.proper
        else None
    )
    with one_blas_thread():
        if found is None:
            return guess_coordinates(problem).for_chains()
        return filter_coordinates(problem, found)


def filter_coordinates(problem: Problem, found: Solution) -> Coordinates:
    """They serve even if the filter has not converged."""
    latent = found.coefficients[: problem.space.n_modes]
    if found.of_covariates:
        latent = np.append(latent, found.of_covariates.mean)
    return from_gaussian(
        problem, found.hyper, found.hyper_cov, latent, found.resolved, found.curvature
    ).for_chains()
