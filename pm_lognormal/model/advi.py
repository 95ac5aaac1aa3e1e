"""The ADVI engine. It starts from the data and the prior alone, and never sees the filter.

After each stage the Gaussian found so far becomes the model's coordinates. The next stage then
starts at a standard normal, is well conditioned, and measures its own progress in sds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..estimate import Estimate
from ..problem import Problem
from ..progress import Report
from ..resources import require_memory
from .coordinates import Coordinates
from .draws import Draws
from .guess import guess_coordinates
from .hessian import hyper_covariance
from .optimiser import Optimiser, optimiser_for
from .prior_draws import IMPROPER
from .roots import Root

MOST_MODES = 1024  # of a full-rank Gaussian: the steps needed grow with them, as does their cost
_TOLERANCE = 0.03  # sds moved in a stage
_MOST_STEPS = 5000


def advi_estimate(
    problem: Problem, family: str, steps: int | None, draws: int, seed: int, report: Report
) -> Estimate:
    _check(problem, family)
    rng, pace = np.random.default_rng(seed), _Pace(steps or _MOST_STEPS, report)
    coordinates = _fit_with_point(problem, family == "mean-field", pace, rng)
    if family == "joint":
        estimate = _fit_joint(problem, coordinates, pace, draws, rng)
    else:
        estimate = _point_estimate(problem, coordinates, draws, rng)
    estimate.converged = pace.converged
    estimate.failure = (
        f"after {pace.taken:,} steps ADVI was still moving by {pace.moved:.2g} sd a stage; "
        'raise max_iterations, or use method="filter"'
    )
    estimate.diagnostics = {"family": family, "iterations": pace.taken, "elbo": pace.elbo}
    return estimate


def _check(problem: Problem, family: str) -> None:
    spectrum, modes = problem._field.spectrum, problem.space.n_modes
    if family == "joint" and spectrum and not spectrum.proper:
        raise InputError(IMPROPER)
    if family != "mean-field" and modes > MOST_MODES:
        raise InputError(
            f"Full-rank ADVI takes at most {MOST_MODES:,} modes, and this field has {modes:,}: "
            'use method="filter", which finds the same optimum.'
        )
    require_memory(20_000 * modes, "ADVI", 'use method="filter"')


@dataclass
class _Pace:
    """Short, bold stages while the fit travels, then ever longer and finer ones."""

    budget: int
    report: Report
    taken: int = 0
    moved: float = math.inf
    elbo: float = math.nan
    converged: bool = False

    def run(self, optimiser: Optimiser, accept: Callable[[], float]) -> None:
        """`accept` takes over the result of a stage, and says how far that has moved."""
        steps, rate, self.converged = 30, 0.5, False
        while self.taken < self.budget and not self.converged:
            count = min(steps, self.budget - self.taken)
            elbo, self.taken = optimiser.stage(count, rate), self.taken + count
            if math.isnan(elbo):  # an overflow
                optimiser.restart()
                rate /= 2
                continue
            self.elbo, self.moved = elbo, accept()
            self.report(f"step {self.taken:,}: ELBO {elbo:.6g}, moved {self.moved:.2g} sd")
            # A stage too short to have gone far proves nothing by standing still.
            self.converged = self.moved < _TOLERANCE and count * rate > 10
            if self.moved < rate:
                steps, rate = round(1.5 * steps), rate / 1.4


def _fit_with_point(
    problem: Problem, diagonal: bool, pace: _Pace, rng: np.random.Generator
) -> Coordinates:
    """A Gaussian on the field, and a point for the spectrum and the noise."""
    coordinates = _start(problem, diagonal)

    def accept() -> float:
        nonlocal coordinates
        means, roots = zip(*(group.gaussian() for group in optimiser.groups), strict=True)
        coordinates = _absorb(problem, coordinates, optimiser.by_variable(*means), roots[-1])
        optimiser.move_to(problem, coordinates)
        return float(np.abs(np.hstack([*means, np.log(roots[-1].variance()) / 2])).max())

    family = "mean-field" if diagonal else "full-rank"
    with optimiser_for(problem, coordinates, family, rng) as optimiser:
        pace.run(optimiser, accept)
    return coordinates


def _start(problem: Problem, diagonal: bool) -> Coordinates:
    """The spectrum at the centre of its prior, and a narrow Gaussian, which cannot overflow."""
    guess = guess_coordinates(problem, rounds=0)
    if diagonal:
        return replace(guess, root=Root.diagonal(np.sqrt(guess.variance) / 4), covariance=None)
    root = Root.dense(guess.root(np.eye(guess.mean.size)).T)
    return replace(guess, root=Root.dense(root.right.T / 2), covariance=root.squared())


def _absorb(problem: Problem, old: Coordinates, white: dict[str, Array], root: Root) -> Coordinates:
    """Coordinates in which the Gaussian of mean `white` and root `root` is a standard normal."""
    of_mode = problem._field.bands.of_mode
    log_power, log_noise, mean = old.decode(white, of_mode)
    spread = old.conditional(log_power, log_noise, of_mode)[1]
    if root.scale is None:
        root = Root.dense((spread * old.root(root.right)).T)
    else:
        root = Root.diagonal(spread * old.root(root.scale))
    hyper = np.append(log_power, 2 * log_noise)
    covariance = hyper_covariance(problem, hyper, mean, root)
    return Coordinates.around(problem, hyper, covariance, mean, root.variance(), root)


def _point_estimate(
    problem: Problem, fitted: Coordinates, draws: int, rng: np.random.Generator
) -> Estimate:
    """As in the filter, the hyperparameters are drawn on their own, from the inverse Hessian."""
    field, space, size = problem._field, problem.space, fitted.mean.size
    amplitude = field.amplitude(fitted.log_power)
    hyper = np.append(fitted.log_power, 2 * fitted.log_noise)
    covariance = hyper_covariance(problem, hyper, fitted.mean, fitted.root)
    hypers = rng.multivariate_normal(hyper, covariance, (1, draws), check_valid="ignore")
    mean = field.offset + space.synthesize(amplitude * fitted.mean)
    deviations = space.synthesize(amplitude * fitted.root(rng.standard_normal((draws, size))))
    if size <= MOST_MODES:
        variance = np.sum(space.synthesize(amplitude * fitted.root(np.eye(size))) ** 2, axis=0)
    else:
        variance = np.mean(deviations**2, axis=0)
    return Estimate(
        mean=mean,
        variance=variance,
        log_power=fitted.log_power,
        log_power_cov=covariance[:-1, :-1],
        field_draws=(mean + deviations)[None],
        log_power_draws=hypers[..., :-1],
        converged=False,
        noise_factor=math.exp(fitted.log_noise),
        noise_factor_draws=np.exp(hypers[..., -1] / 2) if covariance[-1, -1] else None,
    )


def _fit_joint(
    problem: Problem, coordinates: Coordinates, pace: _Pace, draws: int, rng: np.random.Generator
) -> Estimate:
    """One Gaussian over all coordinates. They bend, so the field's marginals are not Gaussian."""
    before: Array | float = 0.0

    def accept() -> float:
        nonlocal before
        mean, root = optimiser.groups[0].gaussian()
        sd = np.sqrt(root.variance())
        now = np.array([mean, np.log(sd)])
        change, before = now - before, now
        return float(np.abs([change[0] / sd, change[1]]).max())

    with optimiser_for(problem, coordinates, "joint", rng) as optimiser:
        pace.run(optimiser, accept)
        mean, root = optimiser.groups[0].gaussian()
    white = mean + root(rng.standard_normal((1, max(draws, 4000), mean.size)))
    sample = Draws.decode(problem, coordinates, optimiser.by_variable(white))
    return sample.estimate(problem, np.s_[:, :draws])
