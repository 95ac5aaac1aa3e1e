"""Solve the filter equations with D taken from the effective medium, as the probes corrected it."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, rms
from ...hyperparameters import SPECTRUM, hyper_vector, noise_precision
from ...problem import Problem
from ...progress import Report
from ...resources import cores
from .. import equations
from ..hyper import HyperPrior, bounded_step, positive_inverse, with_secants
from .absorption import Absorption
from .footprint import Footprint
from .internal_energy import Curvature, EnergyTerms, InternalEnergy
from .medium import Medium, effective_medium
from .newton import NewtonStep
from .state import State
from .system import System, Transforms

POWER_FLOOR = 0.02  # log P is never asked to be sharper than this, however many modes a band has
_MOST_VARIANCE = 6.0  # of s at a site, under the exp link; the data hold exp(variance) down anyway
_THREADED_PIXELS = 2**15  # below this, starting threads costs more than a transform
_SECANTS = 5  # older gradients belong to another curvature
_REACH = 1.5  # the most that one step changes any log P: the medium is only a local model
_NEWTON_TOLERANCE = 0.07  # of a step's solve; the next step mends what it leaves
_ARMIJO = 0.25  # the share of its predicted gain that a step must deliver
_ENERGY_ROUNDING = 1e-6


class FieldStep(NamedTuple):
    state: State
    terms: EnergyTerms
    medium: Medium
    size: float  # in sd


class Relaxation:
    """The steps for one problem. Each takes a `State` and returns another."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.field = problem, problem.field_prior
        self.measurement, self.hyper_prior = problem.measurement, HyperPrior(problem)
        self.footprint, self.transforms = Footprint(problem), Transforms()
        self.site_offset = self.measurement.at_sites(self.field.offset)
        self.threads = cores() if self.footprint.n_pixels >= _THREADED_PIXELS else 1
        bands, k = self.field.bands, problem.space.k
        per_mode = np.broadcast_to(self.footprint.transfer, k.shape)
        self.band_transfer = bands.sum(per_mode) / bands.modes
        # The preconditioner needs a transfer that is smooth in k, or its filters are not local.
        self.transfer: Array | float = 1.0
        if not self.measurement.is_local:  # 1e-30 is still a normal number in single precision
            self.transfer = np.exp(np.interp(k, bands.k, np.log(self.band_transfer + 1e-30)))

    def relax(
        self, state: State, tolerance: float, steps: int, report: Report
    ) -> tuple[State, int, bool]:
        """Iterate until a step is under `tolerance` sd. Also returns the steps, and success."""
        free = self.hyper_prior.free
        visited: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)
        for step in range(1, steps + 1):
            state, terms, medium, moved = self.settle_field(state)
            gradient, hessian = self.derivatives(state, terms, medium)
            change, error = np.zeros(free.size), 0.0
            if free.any():
                hessian = (hessian + np.diag(np.abs(gradient)))[np.ix_(free, free)]
                sd = np.sqrt(np.diag(positive_inverse(hessian)))
                visited.append((state.hyper[free], gradient[free]))
                change[free] = bounded_step(with_secants(hessian, visited), gradient[free], _REACH)
                error = float(np.max(np.abs(change[free]) / (sd + POWER_FLOOR)))
            reduced = terms.chi_square / self.measurement.data.size
            report(f"step {step}: chi-square {reduced:.3g}, last move {max(error, moved):.2g} sd")
            if max(error, moved) < tolerance:
                return state, step, True
            state = self.hyper_step(state, change)
        return state, steps, False

    def settle_field(self, state: State) -> FieldStep:
        """The spectrum's gradient is a small difference, so the field must catch up first."""
        step = self.field_step(state)
        enough = max(step.size / 8, 1e-4)  # in sd; single precision resolves no less
        for _ in range(4):
            step = self.field_step(step.state)
            if step.size < enough:
                break
        return step

    def field_step(self, state: State) -> FieldStep:
        """Update diag(D), then take a Newton step in m."""
        mean = self.site_mean(state)
        medium = self.medium(state, self.energy(state).terms(mean))
        state = self._variance_step(state, medium)
        energy = self.energy(state)
        terms = energy.terms(mean)
        system = self.system(state, terms, terms.fisher, self.threads)
        absorption = self.absorption(state, system, terms.fisher)
        step = self.newton(state, system, absorption, terms.score, _NEWTON_TOLERANCE)
        share = 1.0
        if not self.measurement.is_linear:
            whole = np.append(state.coefficients, state.of_covariates)
            before, slope, bend = (
                energy.value(mean),
                whole @ step.modes,
                step.modes @ step.modes / 2,
            )
            for _ in range(30):  # halvings, down to a step of no account
                change = energy.value(mean + share * step.sites) - before
                change += share * (slope + share * bend)
                if change <= _ENERGY_ROUNDING - _ARMIJO * share * step.decrement:
                    break
                share /= 2
        per_mode = math.sqrt(abs(step.decrement) / (1 + medium.resolved.sum()))
        size = max(per_mode, rms(step.pixels / state.pixel_sd))
        terms = energy.terms(mean + share * step.sites)
        return FieldStep(step.taken(state, share), terms, medium, size)

    def newton(
        self,
        state: State,
        system: System,
        absorption: Absorption | None,
        score: Array,
        tolerance: float,
    ) -> NewtonStep:
        downhill = self.to_modes(state, score) - state.coefficients
        slope = self.problem.covariates.at_sites @ score - state.of_covariates
        return NewtonStep.solve(system, absorption, downhill, slope, tolerance)

    def absorption(self, state: State, system: System, curvature: Curvature) -> Absorption | None:
        if not self.problem.covariates:
            return None
        amplitude = self.field.amplitude(state.hyper[SPECTRUM])
        return Absorption.solve(self.problem, system, amplitude, curvature, state.mimics)

    def hyper_step(self, state: State, change: Array) -> State:
        """Keep the mean field as it is."""
        rescale = np.exp(-change[SPECTRUM] / 2)[self.field.bands.of_mode]
        modes, mimics = state.coefficients * rescale, state.mimics * rescale
        return replace(state, coefficients=modes, mimics=mimics, hyper=state.hyper + change)

    def _variance_step(self, state: State, medium: Medium) -> State:
        variance, resolution = medium.site_variance * state.variance_ratio, state.resolution
        if not self.measurement.link.is_linear:
            # A larger variance raises the curvature, which lowers it again: damp that.
            variance = np.minimum(variance, _MOST_VARIANCE)
            variance = state.variance + (variance - state.variance) / (1 + variance)
        if not self.measurement.is_local:
            total = self.resolved(state, medium).sum() + len(self.problem.covariates)
            resolution = medium.site_resolution * total / medium.site_resolution.sum()
        return replace(state, variance=variance, level=medium.level, resolution=resolution)

    def energy(self, state: State) -> InternalEnergy:
        moments = state.variance, state.second_order, state.resolution
        precision = noise_precision(state.hyper)
        return InternalEnergy(self.measurement, self.footprint.weight, precision, *moments)

    def terms(self, state: State) -> EnergyTerms:
        return self.energy(state).terms(self.site_mean(state))

    def fluctuation(self, state: State) -> Array:
        """m less the offset, over the domain."""
        scaled = self.field.amplitude(state.hyper[SPECTRUM]) * state.coefficients
        field, covariates = (
            self.transforms(self.problem.space, scaled, False, self.threads),
            self.problem.covariates,
        )
        return field + state.of_covariates @ covariates.maps if covariates else field

    def at_sites(self, state: State, fluctuation: Array) -> Array:
        return self.problem.at_sites(fluctuation, state.of_covariates)

    def site_mean(self, state: State) -> Array:
        return self.site_offset + self.at_sites(state, self.fluctuation(state))

    def to_modes(self, state: State, at_sites: Array) -> Array:
        pixels = self.measurement.sites.adjoint(at_sites)
        modes = self.transforms(self.problem.space, pixels, True, self.threads)
        return self.field.amplitude(state.hyper[SPECTRUM]) * modes

    def medium(self, state: State, terms: EnergyTerms) -> Medium:
        transfer, strength = self.band_transfer + terms.excess_share, terms.fisher.strength
        return effective_medium(
            self.field, self.footprint, state.hyper[SPECTRUM], strength, transfer, state.level
        )

    def system(
        self, state: State, terms: EnergyTerms, curvature: Curvature, threads: int
    ) -> System:
        amplitude = self.field.amplitude(state.hyper[SPECTRUM])
        transfer = self.transfer + terms.excess_share
        return System(self.footprint, amplitude, curvature, transfer, self.transforms, threads)

    def resolved(self, state: State, medium: Medium) -> Array:
        modes = self.field.bands.modes
        odds = odds_of(medium.resolved, modes) * state.resolved_ratio
        return modes * odds / (1 + odds)

    def derivatives(self, state: State, terms: EnergyTerms, medium: Medium) -> tuple[Array, Array]:
        """The gradient of G in the hyperparameters, and the Hessian that the medium expects."""
        power, resolved = self.field.bands.sum(state.coefficients**2), self.resolved(state, medium)
        gradient = equations.hyper_gradient(power, resolved, terms.chi_square)
        # Where a band is well measured, its Hessian is half the power that it actually holds.
        scale = hyper_vector(np.sqrt(np.maximum(power, resolved) / (medium.resolved + TINY)), 1.0)
        hessian = self.hyper_prior.weighed(medium.fisher * np.outer(scale, scale), state.hyper)
        hessian += self.hyper_prior.hessian(state.hyper)
        return gradient + self.hyper_prior.gradient(state.hyper), hessian


def odds_of(resolved: Array, modes: Array) -> Array:
    share = (resolved / modes).clip(TINY, 1 - 1e-12)  # so that the odds are finite and positive
    return share / (1 - share)
