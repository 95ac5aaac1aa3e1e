"""Solve the filter equations with D taken from the effective medium, as the probes corrected it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, rms
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector, noise_factor, noise_precision
from ...problem import Problem
from ...resources import cores
from .. import equations
from ..hyper import HyperPrior, without_negative
from .absorption import Absorption
from .footprint import Footprint
from .internal_energy import Curvature, EnergyTerms, InternalEnergy
from .medium import Medium, effective_medium
from .newton import NewtonStep
from .state import Descent, State
from .system import MOST_STEPS, System, Transforms
from .total_power import DataEnergy, TotalPower
from .white_noise import Mimicry, white_bands

POWER_FLOOR = 0.02  # log P is never asked to be sharper than this, however many modes a band has
_MOST_VARIANCE = 6.0  # of s at a site, under the exp link; the data hold exp(variance) down anyway
_THREADED_PIXELS = 2**15  # below this, starting threads costs more than a transform
_SECANTS = 4  # older gradients belong to another curvature
_WEAK = 0.3  # a band's signal to noise, below which the score gives its power better than m
_MOST_LOG_ODDS = 60.0  # of signal to noise: beyond, their squares would overflow
_NEWTON_TOLERANCE = 0.07  # of a step's solve; the next step mends what it leaves
_LINEAR_TOLERANCE = 0.02
_SIMILAR = 0.5  # in sd: after a smaller step the curvature is much the same
_LONG_SOLVE = 100  # steps
_ALL_RESOLVED, _FAINT_NOISE = 0.95, 0.02  # modes per datum, and the level over the prior's median
_ARMIJO = 0.25  # the share of its predicted gain that a step must deliver
_ENERGY_ROUNDING = 1e-6


class FieldStep(NamedTuple):
    state: State
    terms: EnergyTerms
    medium: Medium
    size: float  # in sd
    system: System


class Relaxation:
    """The steps for one problem. Each takes a `State` and returns another."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.field = problem, problem.field_prior
        self.measurement, self.hyper_prior = problem.measurement, HyperPrior(problem)
        self.footprint, self.transforms = Footprint(problem), Transforms()
        self.site_offset = self.measurement.at_sites(self.field.offset)
        self.threads = cores() if self.footprint.n_pixels >= _THREADED_PIXELS else 1
        self.white = white_bands(problem)
        bands, k = self.field.bands, problem.space.k
        per_mode = np.broadcast_to(self.footprint.transfer, k.shape)
        self.band_transfer = bands.sum(per_mode) / bands.modes
        # The preconditioner needs a transfer that is smooth in k, or its filters are not local.
        self.transfer: Array | float = 1.0
        if not self.measurement.is_local:  # 1e-30 is still a normal number in single precision
            self.transfer = np.exp(np.interp(k, bands.k, np.log(self.band_transfer + 1e-30)))

    def step(self, descent: Descent, tolerance: float) -> Descent:
        """Settle the field, then move the hyperparameters, unless that is under `tolerance` sd."""
        state, terms, medium, size, system = self.settle_field(descent.state)
        least_noise = self._least_noise(state, medium, system.longest)
        is_unsolved = system.longest >= MOST_STEPS and least_noise == state.least_noise
        state = replace(state, least_noise=least_noise)
        del system  # its memory is needed
        change, visited = np.zeros(state.hyper.size), descent.visited
        if self.hyper_prior.free.any():
            here = self.data_energy(state, terms, medium)
            visited = np.append(visited[-_SECANTS:], [[state.hyper, here.gradient]], axis=0)
            change = here.step(self.hyper_prior, visited, self.hyper_prior.free)
            if change[NOISE] < (lowest := state.least_noise - state.hyper[NOISE]):
                bands = hyper_vector(self.hyper_prior.free[SPECTRUM], False)
                change = here.step(self.hyper_prior, visited, bands) if bands.any() else 0 * change
                change[NOISE] = lowest
            sd = np.sqrt(
                np.diag(self.hyper_prior.covariance(here.derivatives(self.hyper_prior)[1]))
            )
            size = max(size, float(np.max(np.abs(change) / (sd + POWER_FLOOR))))
        state = state if size < tolerance else self.hyper_step(state, change)
        size = math.inf if is_unsolved and size > 1 else size
        reduced = terms.chi_square / self.measurement.data.size
        return Descent(state, visited, np.append(descent.sizes, size), reduced)

    def _least_noise(self, state: State, medium: Medium, solve_steps: int) -> Array:
        """Data free of noise drive its level down until the solves fail. It is held before that."""
        resolved = self.resolved(state, medium).sum() / self.measurement.data.size
        is_negligible = resolved > _ALL_RESOLVED or noise_factor(state.hyper) < _FAINT_NOISE
        if not (self.hyper_prior.free[NOISE] and is_negligible and solve_steps > _LONG_SOLVE):
            return state.least_noise
        back = 2 * math.log(solve_steps / _LONG_SOLVE) * (solve_steps > 2 * _LONG_SOLVE)
        return np.maximum(state.least_noise, state.hyper[NOISE] + back)

    def settle_field(self, state: State) -> FieldStep:
        """The spectrum's gradient is a small difference, so the field must catch up first."""
        if self.measurement.is_linear:  # one solve does it
            return self.field_step(state, _LINEAR_TOLERANCE)
        step = self.field_step(state)
        enough = max(step.size / 8, 1e-4)  # in sd; single precision resolves no less
        for _ in range(4):
            similar = step.system if step.size < _SIMILAR else None
            step = self.field_step(step.state, similar=similar)
            if step.size < enough:
                break
        return step

    def field_step(
        self, state: State, tolerance: float = _NEWTON_TOLERANCE, similar: System | None = None
    ) -> FieldStep:
        """Update diag(D), then take a Newton step in m, preconditioned as any `similar` is."""
        mean = self.site_mean(state)
        terms = self.energy(state).terms(mean)
        medium = self.medium(state, terms)
        state = self._variance_step(state, terms, medium)
        energy = self.energy(state)
        terms = energy.terms(mean)
        system = self.system(state, terms, terms.fisher, self.threads, similar)
        absorption = self.absorption(state, system, terms.fisher)
        step = self.newton(state, system, absorption, terms.score, tolerance)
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
        return FieldStep(step.taken(state, share), terms, medium, size, system)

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

    def site_variance(self, terms: EnergyTerms, medium: Medium, ratio: Array | float) -> Array:
        """The medium's, corrected by `ratio`.

        A site's own precision is known exactly, so the ratio is that of the variance without it.
        """
        if not self.measurement.is_local:
            return medium.site_variance * ratio
        others = medium.site_cavity / ratio
        # A negative curvature may widen a site's sd at most twofold.
        return 1 / np.maximum(others + terms.curvature.diagonal, others / 4)

    def _variance_step(self, state: State, terms: EnergyTerms, medium: Medium) -> State:
        variance = self.site_variance(terms, medium, state.variance_ratio)
        resolution = state.resolution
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
        self,
        state: State,
        terms: EnergyTerms,
        curvature: Curvature,
        threads: int,
        similar: System | None = None,
    ) -> System:
        amplitude = self.field.amplitude(state.hyper[SPECTRUM])
        transfer = self.transfer + terms.excess_share
        return System(
            self.footprint, amplitude, curvature, transfer, self.transforms, threads, similar
        )

    def resolved(self, state: State, medium: Medium) -> Array:
        modes = self.field.bands.modes
        odds = odds_of(medium.resolved, modes) * state.resolved_ratio
        return modes * odds / (1 + odds)

    def derivatives(self, state: State, terms: EnergyTerms, medium: Medium) -> tuple[Array, Array]:
        """The gradient of G in the hyperparameters, and the Hessian that the medium expects."""
        return self.data_energy(state, terms, medium).derivatives(self.hyper_prior)

    def data_energy(self, state: State, terms: EnergyTerms, medium: Medium) -> DataEnergy:
        bands, hyper = self.field.bands, state.hyper
        power, resolved = bands.sum(state.coefficients**2), self.resolved(state, medium)
        fisher, is_exact = self.hyper_prior.weighed(medium.fisher, hyper), False
        gradient = equations.hyper_gradient(power, resolved, terms.chi_square)
        signal, noise = (
            medium.fisher[SPECTRUM, SPECTRUM].sum(axis=1),
            medium.fisher[SPECTRUM, NOISE],
        )
        odds = np.log((signal + TINY) / (noise + TINY))
        if self.white.any():
            variance = self.site_variance(terms, medium, state.variance_ratio)
            mimicry = Mimicry.of(terms, variance, self.measurement.link.is_linear)
            weight = self.hyper_prior.noise_weight(hyper)
            odds = mimicry.log_signal_to_noise(self.problem, hyper[SPECTRUM]) - math.log(weight)
            from_score = bands.sum(self.to_modes(state, terms.score) ** 2)
            power = np.where(self.white & (odds < math.log(_WEAK)), from_score, power)
            odds = np.where(self.white, odds, np.inf)
            chi_square = terms.chi_square + terms.curvature.diagonal @ (variance - state.variance)
            gradient = equations.hyper_gradient(power, resolved, chi_square)
            from_bands = gradient[SPECTRUM] @ np.exp(-odds)
            gradient[NOISE] += mimicry.trust * (from_bands - weight * mimicry.slope)
            is_exact = mimicry.is_exact and weight == 1
            odds = np.where(mimicry.trust > 0.5, odds, np.inf)
        total = TotalPower(hyper, odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        back = total.inverse_jacobian(hyper)
        scale = hyper_vector(np.sqrt(resolved / (medium.resolved + TINY)), not is_exact)
        fisher = without_negative(back.T @ fisher @ back) * np.outer(scale, scale)
        return DataEnergy(total, gradient, fisher, (power + TINY) / (resolved + TINY))


def odds_of(resolved: Array, modes: Array) -> Array:
    share = (resolved / modes).clip(TINY, 1 - 1e-12)  # so that the odds are finite and positive
    return share / (1 - share)
