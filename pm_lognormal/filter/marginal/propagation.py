"""Expectation propagation: give each site the mean and variance of its tilted marginal.

The filter's Gaussian must stay inside the posterior, so where the field is faint it is too narrow,
and it rates high power too low. Matching moments has neither fault. It needs a local response;
otherwise the filter's sites stay as they are, which is exact for a linear, Gaussian measurement.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...hyperparameters import noise_precision
from ...problem import Problem
from ...progress import Report
from ..conditional import Conditional, SiteFactors
from ..hyper import HyperPrior, bounded_step, positive_inverse
from ..solution import Solution
from .tilted import tilt

_MOST_SWEEPS = 300  # tens are usual
_TOLERANCE = 0.01  # in sd: far below what averaging over a few dozen spectra leaves
# The share of an update that is taken. All sites move at once, so whole updates oscillate.
_DAMPING, _LEAST_DAMPING = 0.7, 0.03
_VISIT_DAMPING = 0.9  # a visit starts close to its answer
_POWER_FLOOR = 0.02  # log P is never asked to be sharper than this
_LEAST_CAVITY = 1e-6  # of a site's precision; a smaller difference would be rounding


@dataclass(frozen=True, eq=False)
class Sweep:
    hyper: Array
    sites: SiteFactors
    gaussian: Conditional
    cavity: tuple[Array, Array]
    wanted: SiteFactors  # what would match the tilted moments
    chi_square: float
    log_posterior: float | None  # of the hyperparameters, up to a constant

    def gradient(self) -> Array:
        return self.gaussian.derivatives(self.chi_square)[0]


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
        if gaussian is None:
            return None
        mean, variance, precision = (
            gaussian.site_mean,
            gaussian.site_variance,
            noise_precision(hyper),
        )
        if self.tilts:
            score = sites.source - sites.curvature * mean
            cavity_variance = variance / np.maximum(1 - sites.curvature * variance, _LEAST_CAVITY)
            cavity = (mean - cavity_variance * score, cavity_variance)
            tilted = tilt(self.problem, precision, cavity, (mean, variance))
            change, shift = 1 / tilted.variance - 1 / variance, tilted.mean - mean
            source = sites.source + change * mean + shift / tilted.variance
            wanted, chi_square = SiteFactors(sites.curvature + change, source), tilted.chi_square
            log_fit = np.sum(
                tilted.log_mass - np.log(variance) / 2 + cavity_variance * score**2 / 2
            )
        else:
            measurement = self.problem.measurement
            offset = measurement.at_sites(self.problem.field_prior.offset)
            field = measurement.link.moments(offset + mean, variance)[0]
            residual = measurement.noise.whiten(measurement.data - measurement.record(field))
            cavity, wanted, chi_square = (mean, variance), sites, math.nan
            log_fit = -precision * residual @ residual / 2
        log_posterior = gaussian.log_evidence
        if log_posterior is not None:
            log_posterior += float(log_fit) - self.hyper_prior.energy(hyper)
        return Sweep(hyper, sites, gaussian, cavity, wanted, chi_square, log_posterior)

    def advance(self, sweep: Sweep, hyper: Array, damping: float) -> Sweep | None:
        """Move the sites `damping` of the way to what they want, and go to `hyper`."""
        old, new = sweep.sites, sweep.wanted
        curvature = old.curvature + damping * (new.curvature - old.curvature)
        sites = SiteFactors(curvature, old.source + damping * (new.source - old.source))
        return self.sweep(sites.scaled(self.hyper_prior.reweighting(sweep.hyper, hyper)), hyper)

    def visit(self, centre: Sweep, offset: Array, sweeps: int) -> Sweep | None:
        """Other hyperparameters, with at most `sweeps` updates of the sites."""
        sweep = self.advance(centre, centre.hyper + offset, 0.0)
        for _ in range(sweeps if self.tilts else 0):
            if sweep is None:
                break
            previous, sweep = sweep, self.advance(sweep, sweep.hyper, _VISIT_DAMPING) or sweep
            if distance(previous, sweep) < 2 * _TOLERANCE:
                break
        return sweep

    def settle(self, report: Report) -> tuple[Sweep, Array, bool]:
        """The most probable hyperparameters, their covariance, and whether that converged."""
        solution, free = self.solution, self.hyper_prior.free
        sweep = self.sweep(solution.sites, solution.hyper)
        assert sweep is not None
        if not self.tilts:
            return sweep, solution.hyper_cov, True
        damping, previous, sharp, moved = _DAMPING, math.inf, False, 1.0
        for number in range(_MOST_SWEEPS):
            gradient, fisher = sweep.gaussian.derivatives(sweep.chi_square)
            move, error = np.zeros(free.size), moved
            if free.any():
                hessian = (fisher + np.diag(np.abs(gradient)))[free][:, free]
                move[free] = bounded_step(hessian, gradient[free], 1.0)
                sd = np.sqrt(np.diag(positive_inverse(hessian)))
                # The spectra will be averaged over, so their centre needs a quarter the precision.
                error = max(error, float(np.max(np.abs(move[free]) / (sd + _POWER_FLOOR))) / 4)
            report(f"matching moments, sweep {number + 1}: {error:.2g} sd to go")
            if error < _TOLERANCE and sharp:
                break
            if error < _TOLERANCE:
                sharp, error = sweep.gaussian.sharpen(), math.inf
            # Back off fast when the error grows, and recover slowly.
            damping = (
                max(_LEAST_DAMPING, damping * 0.7)
                if error > previous or moved == math.inf
                else min(_DAMPING, damping * 1.05)
            )
            previous = error
            following = self.advance(sweep, sweep.hyper + damping * move, damping)
            moved = distance(sweep, following) / damping if following else math.inf
            sweep = following or sweep
        return sweep, self.hyper_prior.covariance(fisher), error < 5 * _TOLERANCE


def distance(before: Sweep, after: Sweep) -> float:
    """How far the marginals moved, in sd. Each site's own mismatch hides what many do together."""
    old, new = before.gaussian, after.gaussian
    shift = rms((new.site_mean - old.site_mean) / np.sqrt(new.site_variance))
    return math.hypot(shift, rms(np.log(new.site_variance / old.site_variance)) / 2)
