"""The filter engine: pick a solver, and turn its solution into an estimate."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..estimate import Estimate, SiteMixture
from ..hyperparameters import SPECTRUM, noise_factor
from ..problem import Problem
from ..progress import Report, silent
from ..resources import one_blas_thread
from ..settings import FilterSettings
from ..spaces.scattered import Scattered
from .checkpoint import Checkpoint
from .choice import solver_for
from .dense.solve import solve_exact
from .failure import failure_of
from .hyper import NOISE_FLOOR
from .matrix_free.solve import solve_matrix_free
from .narrowness import narrow_warning
from .points.solve import solve_points
from .solution import Solution

_COLLAPSED = 1e-6  # resolved modes in a band: far below what any power that stays finite leaves
_ABSORBED = 0.99  # resolved modes per datum, at which nothing is left over to show the noise


def solve(
    problem: Problem,
    settings: FilterSettings | None = None,
    report: Report = silent,
    patient: bool = False,
) -> Solution:
    settings = settings or FilterSettings()
    if not (problem.measurement.is_local or problem.measurement.has_gaussian_noise):
        other = "nuts" if problem.measurement.link.is_linear else "marginal"
        raise InputError(
            "Where data mix pixels, the filter takes only Gaussian noise without censoring: "
            f'use method="{other}", with a proper prior.'
        )
    solver = solver_for(problem, settings, patient)
    identity = {"solver": solver, "seed": settings.seed, "probes": settings.probes}
    store = Checkpoint(settings.checkpoint, settings.resume, problem, identity)
    with store, one_blas_thread():
        if solver == "covariance":
            return solve_points(problem, settings, report, store)
        if solver == "exact":
            return solve_exact(problem, settings, report, store)
        solution = solve_matrix_free(problem, settings, report, store)
    afresh = replace(settings, resume=False)
    if solution.stalled and solver_for(problem, afresh, patient=True) == "exact":
        return solve(problem, afresh, report, patient=True)  # the slow way is the surer one
    return solution


def gaussian_estimate(
    problem: Problem,
    mean: Array,
    variance: Array,
    fields: Array,
    hyper: Array,
    hyper_cov: Array,
    converged: bool,
    rng: np.random.Generator,
) -> Estimate:
    """An estimate whose hyperparameters are drawn from a Gaussian, apart from the `fields`."""
    hypers = gaussian_draws(hyper, hyper_cov, len(fields), rng)[None]
    inferred = problem.measurement.noise.inferred
    return Estimate(
        mean=mean,
        variance=variance,
        log_power=hyper[SPECTRUM],
        log_power_cov=hyper_cov[SPECTRUM, SPECTRUM],
        field_draws=fields[None],
        log_power_draws=hypers[..., SPECTRUM],
        converged=converged,
        noise_factor=float(noise_factor(hyper)),
        noise_factor_draws=noise_factor(hypers) if inferred else None,
        joint_draws=False,
    )


def filter_estimate(
    problem: Problem, solution: Solution, draws: int, rng: np.random.Generator
) -> Estimate:
    fields, drawn = np.split(solution.draw(draws, rng), [solution.mean.size], axis=1)
    fields += solution.mean
    moments = solution.mean, solution.variance, fields, solution.hyper, solution.hyper_cov
    estimate = gaussian_estimate(problem, *moments, solution.converged, rng)
    estimate.diagnostics = dict(solution.diagnostics)
    estimate.failure = "" if solution.converged else failure_of(problem, solution)
    if found := solution.of_covariates:
        estimate.coefficients = replace(found, draws=(found.mean + drawn)[None])
    estimate.cavities = solution.cavities() if solution.cavities else None
    if isinstance(problem.space, Scattered):
        parts = 1.0, solution.hyper[SPECTRUM], solution.sites.curvature, solution.sites.source
        estimate.mixture = SiteMixture(*(np.array([part]) for part in parts))
    improper = not problem.field_prior.proper
    estimate.collapsed = collapsed = (np.abs(solution.resolved) < _COLLAPSED) & improper
    if collapsed.any():
        estimate.warnings.append(
            f"{collapsed.sum()} of {collapsed.size} bands fell below the perception threshold: "
            "their power ran to zero, and spectrum.collapsed marks them."
        )
    estimate.warnings += noise_warnings(
        problem, solution.resolved, solution.hyper, solution.noise_held
    )
    narrow = narrow_warning(problem, solution)
    estimate.diagnostics["narrow_warning"] = int(narrow is not None)
    if narrow:
        estimate.warnings.append(narrow)
    return estimate


def noise_warnings(
    problem: Problem, resolved: Array, hyper: Array, held: bool = False
) -> list[str]:
    measurement = problem.measurement
    absorbed = resolved.sum() > _ABSORBED * measurement.data.size
    is_floored = held or noise_factor(hyper) < 3 * NOISE_FLOOR
    if not (measurement.noise.inferred and (absorbed or is_floored)):
        return []
    why = " (the level was held as low as the solver can go)" if held else ""
    return [
        "The data look free of noise, so its inferred level, and the error bars at the data, "
        f"mean little{why}: give the noise level if you know it."
    ]


def gaussian_draws(mean: Array, covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """The covariance may be singular, and its variances may differ by many decades."""
    sd = np.sqrt(np.diag(covariance))
    safe = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return mean + sd * (rng.standard_normal((count, mean.size)) @ root)
