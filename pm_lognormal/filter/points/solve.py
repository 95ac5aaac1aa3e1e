"""Run the descent on scattered places, and carry the answer to the map."""

from functools import partial
from typing import cast

import numpy as np

from ...arrays import Array
from ...estimate import Cavities, Coefficients
from ...problem import Problem
from ...progress import Report
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..conditional import SiteFactors
from ..solution import Solution
from .cavities import point_cavities
from .descent import MOST_STEPS, descend, sample_of
from .free_energy import Gaussian, PointsEnergy


def solve_points(
    problem: Problem, settings: FilterSettings, report: Report, store: Checkpoint
) -> Solution:
    start = settings.start
    if start is None and (sample := sample_of(problem)) is not problem:
        start = descend(PointsEnergy(sample, None), settings, report).state.hyper
    energy = PointsEnergy(problem, start)
    state, steps, converged = descend(energy, settings, report, store)
    conditional = _Conditional(energy, cast(Gaussian, state.gaussian), state.hyper)
    gaussian, (mean, variance) = conditional.gaussian, conditional.pixels()
    derivatives = energy.hyper_derivatives(gaussian, state.hyper, state.chi_square)
    hyper_cov = energy.hyper_prior.covariance(derivatives.fisher)
    return Solution(
        mean=problem.field_prior.offset + mean,
        variance=variance,
        coefficients=gaussian.score,
        curvature=gaussian.curvature,
        site_variance=gaussian.variance,
        hyper=state.hyper,
        hyper_cov=hyper_cov,
        resolved=derivatives.resolved,
        draw=conditional.draw,
        sites=SiteFactors(gaussian.curvature, gaussian.source),
        condition=partial(_condition, energy),
        converged=converged,
        stalled=steps < (settings.max_iterations or MOST_STEPS),
        diagnostics={"solver": "covariance", "iterations": steps, "free_energy": state.energy},
        of_covariates=conditional.coefficients(),
        cavities=partial(conditional.cavities, hyper_cov),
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
        return self.gaussian.coefficients(self.domain)

    def cavities(self, hyper_cov: Array | None = None) -> Cavities:
        return point_cavities(self.energy, self.gaussian, self.hyper, hyper_cov)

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
