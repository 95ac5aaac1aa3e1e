"""Run the descent on scattered places, and carry the answer to the map."""

from functools import partial
from typing import cast

import numpy as np

from ...arrays import Array
from ...estimate import Cavities, Coefficients
from ...hyperparameters import SPECTRUM
from ...problem import Problem
from ...progress import Report
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..conditional import SiteFactors
from ..equations import hyper_gradient
from ..solution import Solution
from ..variates import Variates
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

    def resolved(self) -> float:
        return float(np.sum(1 - self.gaussian.kept))

    def gradient(self, chi_square: float) -> Array:
        gaussian = self.gaussian
        power = gaussian.sites.band_sums(np.outer(gaussian.score, gaussian.score))
        own = hyper_gradient(power * gaussian.variances, gaussian.resolved, chi_square)
        return own + self.energy.hyper_prior.gradient(self.hyper)

    def variates(self) -> Variates:
        sites, variances = self.gaussian.sites, self.gaussian.variances
        root = np.sqrt(self.gaussian.curvature.clip(0))

        def in_bands(rows: Array) -> Array:
            rows, columns = rows * root, (sites.kernels.table * variances).T
            return np.column_stack([np.vecdot(rows @ sites.pairs.values(x), rows) for x in columns])

        signal = sites.covariance(variances) * np.outer(root, root)
        return Variates.along_axes(signal, in_bands, root.size)

    def sharpen(self) -> bool:
        return True

    def seeds(self, hypers: Array, rng: np.random.Generator) -> Array:
        """Draws from the prior, which share their waves."""
        geometry = self.energy.geometry
        return np.hstack(self.domain.places.draw(geometry.variances(hypers[:, SPECTRUM]), rng))

    def drawn(self, seeds: Array, rng: np.random.Generator) -> Array:
        gaussian, prior = self.gaussian, np.split(seeds, [len(self.domain.places)], axis=1)
        correction = gaussian.correction(self.energy.geometry.problem.at_sites(*prior), rng)
        fields = self.domain.spread(gaussian.variances, correction)
        return seeds + np.hstack([fields, correction @ gaussian.sites.covariates.T])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.drawn(self.seeds(np.tile(self.hyper, (count, 1)), rng), rng)
