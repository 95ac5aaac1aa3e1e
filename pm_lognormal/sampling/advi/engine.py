"""The ADVI engine. It starts from the data and the prior alone, and never sees the filter.

After each stage the Gaussian found so far becomes the model's coordinates. The next stage then
starts at a standard normal, is well conditioned, and measures its own progress in sds.
"""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimate import Coefficients, Estimate
from ...problem import Problem
from ...progress import Report
from ...resources import require_memory
from ...settings import AdviSettings
from ...spaces.scattered import Scattered
from ..coordinates.gaussian import Coordinates
from ..draws import Draws
from ..point_estimate import hyper_parts
from ..points.gaussian import SiteGaussian
from .gaussian import MOST_MODES, Gaussian
from .optimiser import optimiser_for
from .schedule import Schedule

_MOST_STEPS = 5000  # several times what the paper's cases take
_BYTES_PER_MODE = 150_000  # a step's graph holds about 150 arrays of 128 draws
# The sds that a converged fit may move in a stage. `compare` asks for 0.1, but a mean-field q is
# never near the posterior, so its gradient stays noisy.
_TOLERANCE = {"full-rank": 0.07, "joint": 0.07, "mean-field": 0.15}
_JOINT_DRAWS = 4000  # behind the joint family's summaries, for errors of 0.02 sd


def advi_estimate(problem: Problem, settings: AdviSettings, draws: int, report: Report) -> Estimate:
    family, steps, seed = settings.family, settings.max_iterations, settings.seed
    _check(problem, family)
    schedule = Schedule(steps or _MOST_STEPS, _TOLERANCE[family], report)
    rng = np.random.default_rng(seed)
    fitted = _fit_with_point(problem, family == "mean-field", schedule, rng)
    if family == "joint":
        estimate = _fit_joint(problem, fitted.coordinates(), schedule, draws, rng)
    elif isinstance(fitted, SiteGaussian):
        estimate = fitted.estimate(draws, rng)
    else:
        estimate = _point_estimate(fitted, draws, rng)
    estimate.converged = schedule.converged
    estimate.failure = (
        f"after {schedule.taken:,} steps ADVI was still moving by {schedule.moved:.2g} sd a stage; "
        'raise max_iterations, or use method="filter"'
    )
    estimate.diagnostics = {"family": family, "iterations": schedule.taken, "elbo": schedule.elbo}
    return estimate


def _check(problem: Problem, family: str) -> None:
    is_scattered = isinstance(problem.space, Scattered)
    modes = problem.measurement.data.size if is_scattered else problem.space.n_modes
    if family != "mean-field" and modes > MOST_MODES:
        kind = "points" if is_scattered else "modes"
        raise InputError(
            f"Full-rank ADVI takes at most {MOST_MODES:,} {kind}, and this field has {modes:,}: "
            'use method="filter", which finds the same optimum.'
        )
    require_memory(_BYTES_PER_MODE * modes, "ADVI", 'use method="filter"')


def _fit_with_point(
    problem: Problem, diagonal: bool, schedule: Schedule, rng: np.random.Generator
) -> Any:
    """A Gaussian on the field, and a point for the spectrum and the noise."""
    is_scattered = isinstance(problem.space, Scattered)
    start: Any = SiteGaussian.cold(problem) if is_scattered else Gaussian.cold(problem, diagonal)
    fitted, coordinates = start

    def accept() -> float:
        nonlocal fitted, coordinates
        means, roots = zip(*optimiser.gaussians(), strict=True)
        old_mean, old_sd = fitted.moments
        fitted = fitted.moved(coordinates, optimiser.ascent.by_variable(*means), roots[-1])
        optimiser.move_to(problem, coordinates := fitted.coordinates())
        mean, sd = fitted.moments
        changes = [*means, (mean - old_mean) / sd, 2 * np.log(sd / old_sd)]
        return float(np.abs(np.hstack(changes)).max())

    family = "mean-field" if diagonal else "full-rank"
    with optimiser_for(problem, coordinates, family, rng) as optimiser:
        schedule.run(optimiser, accept)
    return fitted


def _point_estimate(fitted: Gaussian, draws: int, rng: np.random.Generator) -> Estimate:
    problem, of_hyper = fitted.problem, hyper_parts(fitted.hyper, fitted.hyper_cov, draws, rng)
    latent = fitted.mean + fitted.root(rng.standard_normal((1, draws, fitted.mean.size)))
    fields, size = problem.offset + fitted.to_map(latent), problem.space.n_modes
    mean, sd = (x[: fields.shape[-1]] for x in fitted.moments)
    coefficients = None
    if problem.covariates:
        rows = fitted.covariance_of_coefficients()
        coefficients = Coefficients(
            fitted.mean[size:], rows[:, size:], latent[..., size:], fitted.to_map(rows)
        )
    return Estimate(
        mean=mean,
        variance=sd**2,
        field_draws=fields,
        converged=False,
        coefficients=coefficients,
        **of_hyper,
    )


def _fit_joint(
    problem: Problem,
    coordinates: Coordinates,
    schedule: Schedule,
    draws: int,
    rng: np.random.Generator,
) -> Estimate:
    """One Gaussian over all coordinates. They are curved, so s is not Gaussian."""
    before: Array | float = 0.0

    def accept() -> float:
        nonlocal before
        mean, root = optimiser.gaussians()[0]
        sd = np.sqrt(root.variance())
        now = np.array([mean, np.log(sd)])
        change, before = now - before, now
        return float(np.abs([change[0] / sd, change[1]]).max())

    with optimiser_for(problem, coordinates, "joint", rng) as optimiser:
        schedule.run(optimiser, accept)
        mean, root = optimiser.gaussians()[0]
    white = mean + root(rng.standard_normal((1, max(draws, _JOINT_DRAWS), mean.size)))
    sample = Draws.decode(problem, coordinates, optimiser.ascent.by_variable(white))
    return sample.estimate(problem, np.s_[:, :draws])
