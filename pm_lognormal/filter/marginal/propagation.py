"""Expectation propagation: give each site the mean and variance of its tilted marginal.

The filter's Gaussian must stay inside the posterior, so where the field is faint it is too narrow,
and it rates high power too low. Matching moments has neither fault. It needs a local response;
otherwise the filter's sites stay as they are, which is exact for a linear, Gaussian measurement.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, rms
from ...hyperparameters import NOISE, noise_precision
from ...problem import Problem
from ..conditional import Conditional, SiteFactors
from ..hyper import HyperPrior
from ..solution import Solution
from .tilted import tilt

# Of the last update, in sd. What it leaves is a few times less, and a visit is one of many.
_TOLERANCE, _VISIT_TOLERANCE = 0.02, 0.05
# The share of an update that is taken. All sites move at once, so whole updates oscillate.
_DAMPING, _LEAST_DAMPING = 0.9, 0.1
_STAGE = 2.5  # the most by which the log of the noise variance falls between two updates
_LEAST_CAVITY = 1e-6  # of a site's precision; a smaller difference would be rounding


class Match(NamedTuple):
    wanted: SiteFactors  # what would match the tilted moments
    chi_square: float
    log_fit: float  # what the true likelihood adds to the Gaussian's `log_evidence`


@dataclass(frozen=True, eq=False)
class Sweep:
    propagation: "Propagation"
    hyper: Array
    sites: SiteFactors
    gaussian: Conditional

    @cached_property
    def cavity(self) -> tuple[Array, Array]:
        mean, variance = self.gaussian.site_mean, self.gaussian.site_variance
        if not self.propagation.tilts:
            return mean, variance
        wider = variance / np.maximum(1 - self.sites.curvature * variance, _LEAST_CAVITY)
        return mean - wider * self._score, wider

    @property
    def log_posterior(self) -> float | None:
        """Of the hyperparameters, up to a constant."""
        if (log_evidence := self.gaussian.log_evidence) is None:
            return None
        return float(
            log_evidence + self.match.log_fit - self.propagation.hyper_prior.energy(self.hyper)
        )

    def gradient(self) -> Array:
        return self.gaussian.gradient(self.match.chi_square)

    @cached_property
    def match(self) -> Match:
        problem, sites, precision = (
            self.propagation.problem,
            self.sites,
            noise_precision(self.hyper),
        )
        mean, variance = self.gaussian.site_mean, self.gaussian.site_variance
        if not self.propagation.tilts:
            measurement = problem.measurement
            offset = measurement.at_sites(problem.field_prior.offset)
            field = measurement.link.moments(offset + mean, variance)[0]
            residual = measurement.noise.whiten(measurement.data - measurement.record(field))
            misfit = precision * residual @ residual
            return Match(sites, misfit + self.gaussian.resolved(), -misfit / 2)
        tilted = tilt(problem, precision, self.cavity, (mean, variance))
        change, shift = 1 / tilted.variance - 1 / variance, tilted.mean - mean
        source = sites.source + change * mean + shift / tilted.variance
        log_fit = tilted.log_mass - np.log(variance) / 2 + self.cavity[1] * self._score**2 / 2
        return Match(
            SiteFactors(sites.curvature + change, source), tilted.chi_square, log_fit.sum()
        )

    @property
    def _score(self) -> Array:
        return self.sites.source - self.sites.curvature * self.gaussian.site_mean


class Propagation:
    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.solution, self.hyper_prior = problem, solution, HyperPrior(problem)
        self.tilts = problem.measurement.is_local and not problem.measurement.is_linear
        coefficients = solution.of_covariates.mean if solution.of_covariates else None
        self.anchor = problem.at_sites(solution.mean - problem.field_prior.offset, coefficients)

    def sweep(self, sites: SiteFactors, hyper: Array) -> Sweep | None:
        """None if the Gaussian stays improper."""
        gaussian = self.solution.condition(sites, hyper)
        for keep in (0.7, 0.5, 0.0) if self.tilts else ():
            if gaussian is None:  # more power than the negative curvature can bear
                lift = np.maximum((keep - 1) * sites.curvature, 0)
                sites = SiteFactors(sites.curvature + lift, sites.source + lift * self.anchor)
                gaussian = self.solution.condition(sites, hyper)
        return None if gaussian is None else Sweep(self, hyper, sites, gaussian)

    def advance(self, sweep: Sweep, hyper: Array, damping: float) -> Sweep | None:
        """Move the sites `damping` of the way to what they want, and go to `hyper`."""
        old, new = sweep.sites, sweep.match.wanted if damping else sweep.sites
        curvature = old.curvature + damping * (new.curvature - old.curvature)
        sites = SiteFactors(curvature, old.source + damping * (new.source - old.source))
        return self.sweep(sites.scaled(self.hyper_prior.reweighting(sweep.hyper, hyper)), hyper)

    def visit(self, centre: Sweep, offset: Array, sweeps: int) -> Sweep | None:
        """Other hyperparameters, with at most `sweeps` updates of the sites. None if they are then
        still far from rest."""
        if not (self.tilts and sweeps):
            return self.advance(centre, centre.hyper + offset, 0.0)
        # The nodes would miss a likelihood that had become far narrower in one go.
        sweep, stages = centre, max(1, math.ceil(-offset[NOISE] / _STAGE))
        for stage in range(1, stages + 1):
            hyper = centre.hyper + offset * (stage / stages)
            if (following := self.advance(sweep, hyper, _DAMPING * (stage > 1))) is None:
                return None
            sweep = following
        sweep, calm = self.settled(sweep, sweeps, _VISIT_TOLERANCE)
        return sweep if calm else None

    def settled(
        self, sweep: Sweep, sweeps: int, tolerance: float = _TOLERANCE
    ) -> tuple[Sweep, bool]:
        """After at most `sweeps` updates of the sites; and whether they have come to rest."""
        damping, moved = _DAMPING, math.inf if self.tilts else 0.0
        for _ in range(sweeps if self.tilts else 0):
            following = self.advance(sweep, sweep.hyper, damping)
            previous, moved = moved, distance(sweep, following) / damping if following else math.inf
            sweep = following or sweep
            if moved < tolerance:
                break
            if moved >= previous:
                damping = max(_LEAST_DAMPING, 0.7 * damping)
        return sweep, moved < 5 * tolerance


def distance(before: Sweep, after: Sweep) -> float:
    """How far the marginals moved, in sd. Each site's own mismatch hides what many do together."""
    old, new = before.gaussian, after.gaussian
    shift = rms((new.site_mean - old.site_mean) / np.sqrt(new.site_variance))
    return math.hypot(shift, rms(np.log(new.site_variance / old.site_variance)) / 2)
