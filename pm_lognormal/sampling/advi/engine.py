"""The ADVI engine. It starts from the data and the prior alone, and never sees the filter.

After each stage the Gaussian found so far becomes the model's coordinates. The next stage then
starts at a standard normal, is well conditioned, and measures its own progress in sds.
"""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimate import Estimate
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector, noise_factor
from ...problem import Problem
from ...progress import Report
from ...resources import require_memory
from ...settings import AdviSettings
from ..coordinates.gaussian import Coordinates
from ..coordinates.guess import guess_coordinates
from ..coordinates.roots import Dense, Diagonal
from ..draws import Draws
from .hessian import hyper_covariance
from .optimiser import optimiser_for
from .schedule import Schedule

MOST_MODES = 1024  # of a full-rank Gaussian: the steps needed grow with them, as does their cost
_MOST_STEPS = 5000  # several times what the paper's cases take
_PROBES = 512  # draws behind the sd of a large mean-field fit, for an error of 3%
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
    coordinates = _fit_with_point(problem, family == "mean-field", schedule, rng)
    if family == "joint":
        estimate = _fit_joint(problem, coordinates, schedule, draws, rng)
    else:
        estimate = _point_estimate(problem, coordinates, draws, rng)
    estimate.converged = schedule.converged
    estimate.failure = (
        f"after {schedule.taken:,} steps ADVI was still moving by {schedule.moved:.2g} sd a stage; "
        'raise max_iterations, or use method="filter"'
    )
    estimate.diagnostics = {"family": family, "iterations": schedule.taken, "elbo": schedule.elbo}
    return estimate


def _check(problem: Problem, family: str) -> None:
    modes = problem.space.n_modes
    if family != "mean-field" and modes > MOST_MODES:
        raise InputError(
            f"Full-rank ADVI takes at most {MOST_MODES:,} modes, and this field has {modes:,}: "
            'use method="filter", which finds the same optimum.'
        )
    require_memory(_BYTES_PER_MODE * modes, "ADVI", 'use method="filter"')


def _fit_with_point(
    problem: Problem, diagonal: bool, schedule: Schedule, rng: np.random.Generator
) -> Coordinates:
    """A Gaussian on the field, and a point for the spectrum and the noise."""
    coordinates = _start(problem, diagonal)

    def accept() -> float:
        nonlocal coordinates
        means, roots = zip(*optimiser.gaussians(), strict=True)
        old_mean, old_sd = _pixel_moments(problem, coordinates)
        coordinates = _absorb(problem, coordinates, optimiser.ascent.by_variable(*means), roots[-1])
        optimiser.move_to(problem, coordinates)
        mean, sd = _pixel_moments(problem, coordinates)
        changes = [*means, (mean - old_mean) / sd, 2 * np.log(sd / old_sd)]
        return float(np.abs(np.hstack(changes)).max())

    family = "mean-field" if diagonal else "full-rank"
    with optimiser_for(problem, coordinates, family, rng) as optimiser:
        schedule.run(optimiser, accept)
    return coordinates


def _start(problem: Problem, diagonal: bool) -> Coordinates:
    """The spectrum at the centre of its prior, and a narrow Gaussian, which cannot overflow."""
    guess = replace(guess_coordinates(problem, rounds=0), pseudo_data=None, shear=None)
    if diagonal:
        sd = np.sqrt(guess.variance)[problem.field_prior.bands.of_mode]
        return replace(guess, root=Diagonal(sd / 4), covariance=None)
    root, hyper = Dense(guess.root(np.eye(guess.mean.size))), hyper_vector(guess.log_power, 0.0)
    dense = Coordinates.around(
        problem, hyper, np.eye(hyper.size), guess.mean, root.variance(), root
    )
    return replace(guess, root=Dense(root.matrix / 2), covariance=dense.covariance)


def _absorb(
    problem: Problem, old: Coordinates, white: dict[str, Array], root: Dense | Diagonal
) -> Coordinates:
    """Coordinates in which the Gaussian of mean `white` and root `root` is a standard normal."""
    of_mode = problem.field_prior.bands.of_mode
    log_power, log_noise, mean = old.decode(white, of_mode)
    scale = old.conditional(log_power, log_noise, of_mode)[1][of_mode]
    if isinstance(root, Dense):
        root = Dense(scale * old.root(root.matrix))
    else:
        root = Diagonal(scale * old.root(root.scale))
    hyper = hyper_vector(log_power, 2 * log_noise)
    covariance = hyper_covariance(problem, hyper, mean, root)
    return Coordinates.around(problem, hyper, covariance, mean, root.variance(), root)


def _pixel_moments(problem: Problem, fitted: Coordinates) -> tuple[Array, Array]:
    """The mean and sd of s. Only a large mean-field fit has to estimate the sd from draws."""
    space, size = problem.space, fitted.mean.size
    amplitude = problem.field_prior.amplitude(fitted.log_power)
    if size <= MOST_MODES:
        white = np.eye(size)
    else:
        white = np.random.default_rng(0).standard_normal((_PROBES, size)) / math.sqrt(_PROBES)
    sd = np.linalg.norm(space.synthesize(amplitude * fitted.root(white)), axis=0)
    return problem.offset + space.synthesize(amplitude * fitted.mean), sd


def _point_estimate(
    problem: Problem, fitted: Coordinates, draws: int, rng: np.random.Generator
) -> Estimate:
    """As in the filter, the hyperparameters are drawn on their own, from the inverse Hessian."""
    field, space, size = problem.field_prior, problem.space, fitted.mean.size
    amplitude = field.amplitude(fitted.log_power)
    hyper = hyper_vector(fitted.log_power, 2 * fitted.log_noise)
    covariance = hyper_covariance(problem, hyper, fitted.mean, fitted.root)
    hypers = rng.multivariate_normal(hyper, covariance, (1, draws), check_valid="ignore")
    mean, sd = _pixel_moments(problem, fitted)
    deviations = space.synthesize(amplitude * fitted.root(rng.standard_normal((draws, size))))
    return Estimate(
        mean=mean,
        variance=sd**2,
        log_power=fitted.log_power,
        log_power_cov=covariance[SPECTRUM, SPECTRUM],
        field_draws=(mean + deviations)[None],
        log_power_draws=hypers[..., SPECTRUM],
        converged=False,
        noise_factor=math.exp(fitted.log_noise),
        noise_factor_draws=noise_factor(hypers) if covariance[NOISE, NOISE] else None,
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
