"""Run the descent on scattered places, and carry the answer to the map."""

import math
from functools import partial

import numpy as np

from ...arrays import Array
from ...estimate import Coefficients
from ...problem import Problem
from ...progress import Report
from ...resources import require_memory
from ...settings import FilterSettings
from ..conditional import SiteFactors
from ..dense.descent import Descent
from ..dense.free_energy import Iterate
from ..solution import Solution
from .free_energy import Gaussian, PointsEnergy

_TOLERANCE, _GOOD_ENOUGH = 0.005, 0.1  # in sd; the second where rounding stops the descent
_ROUNDING = 1e-7  # of G, per datum: the covariance of close places is ill-conditioned
_MOST_STEPS, _PATIENCE = 500, 12  # tens are usual
_MATRICES = 20  # of the sites with each other, alive at once


def descend(
    energy: PointsEnergy, settings: FilterSettings, report: Report, state: Iterate | None = None
) -> tuple[Iterate, int, bool]:
    """The last state, the steps taken, and whether it has converged."""
    size, descent = energy.white_data.size, Descent(energy)
    require_memory(
        8 * _MATRICES * size**2, f"The covariance of {size:,} data", 'use solver="matrix-free"'
    )
    descent.tolerance, descent.rounding = _TOLERANCE, max(descent.rounding, _ROUNDING * size)
    state = state or descent.start(energy.geometry.problem)
    error, least, steps, stalled = math.inf, math.inf, 0, 0
    while steps < (settings.max_iterations or _MOST_STEPS) and error > _TOLERANCE:
        previous, (state, error) = state, descent.step(state)
        steps += 1
        report(f"step {steps}: chi-square {state.chi_square / size:.3g}, {error:.1e} sd to go")
        gained = state.energy < previous.energy - descent.rounding or error < least
        least, stalled = min(least, error), 0 if gained else stalled + 1
        if stalled == _PATIENCE:
            break
    return state, steps, error < _GOOD_ENOUGH


def solve_points(problem: Problem, settings: FilterSettings, report: Report) -> Solution:
    energy = PointsEnergy(problem, settings.start, learns_stretch=False)
    state, steps, converged = descend(energy, settings, report)
    conditional = _Conditional(energy, state.gaussian, state.hyper)
    gaussian, (mean, variance) = conditional.gaussian, conditional.pixels()
    derivatives = energy.hyper_derivatives(gaussian, state.hyper, state.chi_square)
    return Solution(
        mean=problem.field_prior.offset + mean,
        variance=variance,
        coefficients=gaussian.score,
        curvature=gaussian.curvature,
        site_variance=gaussian.variance,
        hyper=state.hyper,
        hyper_cov=energy.hyper_prior.covariance(derivatives.fisher),
        resolved=derivatives.resolved,
        draw=conditional.draw,
        sites=SiteFactors(gaussian.curvature, gaussian.source),
        condition=partial(_condition, energy),
        converged=converged,
        diagnostics={"solver": "covariance", "iterations": steps, "free_energy": state.energy},
        of_covariates=conditional.coefficients(),
    )


def _condition(energy: PointsEnergy, sites: SiteFactors, hyper: Array) -> "_Conditional | None":
    gaussian = energy.gaussian(sites.curvature, sites.source, hyper)
    return None if gaussian is None else _Conditional(energy, gaussian, hyper)


class _Conditional:
    log_evidence: float | None

    def __init__(self, energy: PointsEnergy, gaussian: Gaussian, hyper: Array) -> None:
        self.energy, self.gaussian, self.hyper = energy, gaussian, hyper
        self.site_mean, self.site_variance = gaussian.mean, gaussian.variance
        self.log_evidence = -(gaussian.mean @ gaussian.score + gaussian.log_det) / 2
        self.domain = energy.geometry.domain

    def pixels(self) -> tuple[Array, Array]:
        return self.gaussian.moments(self.domain)

    def coefficients(self) -> Coefficients | None:
        gaussian, rows = self.gaussian, self.gaussian.sites.covariates
        if not len(rows):
            return None
        solved = gaussian.solve(rows)
        with_field = self.domain.places.covariates - self.domain.spread(gaussian.variances, solved)
        covariance = np.eye(len(rows)) - solved @ rows.T
        return Coefficients(rows @ gaussian.score, covariance, np.zeros(0), with_field)

    def derivatives(self, chi_square: float) -> tuple[Array, Array]:
        derivatives = self.energy.hyper_derivatives(self.gaussian, self.hyper, chi_square)
        return derivatives.gradient, derivatives.fisher

    def sharpen(self) -> bool:
        return True

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        gaussian = self.gaussian
        variances = np.tile(gaussian.variances, (count, 1))
        fields, at_sites, coefficients = self.energy.geometry.prior_draws(variances, rng)
        correction = gaussian.correction(at_sites, rng)
        fields += self.domain.spread(gaussian.variances, correction)
        return np.hstack([fields, coefficients + correction @ gaussian.sites.covariates.T])
