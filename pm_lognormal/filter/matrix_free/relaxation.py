"""Solve the filter equations with D taken from the effective medium, as the probes corrected it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...hyperparameters import SPECTRUM, hyper_vector, noise_precision
from ...problem import Problem
from ...progress import Report
from ...resources import cores
from ..hyper import HyperPrior, bounded_step, positive_inverse, with_secants
from .layout import Layout
from .likelihood import Curvature, Expectation, Likelihood
from .medium import Medium, effective_medium
from .system import System, Transforms

POWER_FLOOR = 0.02  # log P is never asked to be sharper than this, however many modes a band has
_MOST_VARIANCE = 6.0  # of s at a site, under the exp link; the data hold exp(variance) down anyway
_THREADED_PIXELS = 2**15


@dataclass(eq=False)
class State:
    """Everything that a later step depends on: plain arrays, ready for a checkpoint."""

    coefficients: Array
    hyper: Array
    variance: Array  # at the sites
    level: Array
    # What the probes found, relative to the medium.
    variance_ratio: Array
    resolved_ratio: Array
    leak: Array
    resolution: Array
    pixel_sd: Array
    # The last round's move of the hyperparameters, in sd, and the share of it that was kept.
    last_move: Array
    last_share: Array


class Relaxation:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.field, self.measurement = (
            problem,
            problem.field_prior,
            problem.measurement,
        )
        self.layout, self.hyper_prior = Layout(problem), HyperPrior(problem)
        self.transforms = Transforms()
        self.threads = cores() if self.layout.n_pixels >= _THREADED_PIXELS else 1
        bands, k = self.field.bands, problem.space.k
        self.band_transfer = bands.sum(np.broadcast_to(self.layout.transfer, k.shape)) / bands.modes
        # The preconditioner needs a transfer that is smooth in k, or its filters are not local.
        self.transfer: Array | float = 1.0
        if not self.measurement.is_local:
            self.transfer = np.exp(np.interp(k, bands.k, np.log(self.band_transfer + 1e-30)))

    def relax(self, state: State, tolerance: float, steps: int, report: Report) -> tuple[int, bool]:
        """Iterate in place until a step is under `tolerance` sd. Returns the steps, and success."""
        free = self.hyper_prior.free
        visited: deque[tuple[Array, Array]] = deque(maxlen=5)
        for step in range(1, steps + 1):
            # The spectrum's gradient is a small difference, so the field must catch up first.
            expected, medium, first = self.field_step(state)
            for _ in range(4):
                expected, medium, moved = self.field_step(state)
                if moved < max(first / 8, 1e-4):
                    break
            gradient, hessian = self.derivatives(state, expected, medium)
            change, error = np.zeros(free.size), 0.0
            if free.any():
                hessian = (hessian + np.diag(np.abs(gradient)))[np.ix_(free, free)]
                sd = np.sqrt(np.diag(positive_inverse(hessian)))
                visited.append((state.hyper[free], gradient[free]))
                change[free] = bounded_step(with_secants(hessian, visited), gradient[free], 1.5)
                error = float(np.max(np.abs(change[free]) / (sd + POWER_FLOOR)))
            reduced = expected.chi_square / self.measurement.data.size
            report(f"step {step}: chi-square {reduced:.3g}, last move {max(error, moved):.2g} sd")
            if max(error, moved) < tolerance:
                return step, True
            self.move_spectrum(state, change)
        return steps, False

    def likelihood(self, state: State) -> Likelihood:
        precision = noise_precision(state.hyper)
        arguments = (precision, state.variance, state.leak, state.resolution)
        return Likelihood(self.measurement, self.layout.weight, *arguments)

    def mean(self, state: State) -> Array:
        scaled = self.field.amplitude(state.hyper[SPECTRUM]) * state.coefficients
        return self.problem.offset + self.transforms(
            self.problem.space, scaled, False, self.threads
        )

    def to_modes(self, state: State, force: Array) -> Array:
        pixels = self.measurement.sites.adjoint(force)
        modes = self.transforms(self.problem.space, pixels, True, self.threads)
        return self.field.amplitude(state.hyper[SPECTRUM]) * modes

    def expectation(self, state: State) -> Expectation:
        return self.likelihood(state).at(self.measurement.sites.forward(self.mean(state)))

    def medium(self, state: State, expected: Expectation) -> Medium:
        transfer, strength = self.band_transfer + expected.excess_share, expected.scoring.strength
        return effective_medium(
            self.field, self.layout, state.hyper[SPECTRUM], strength, transfer, state.level
        )

    def system(
        self, state: State, expected: Expectation, curvature: Curvature, threads: int
    ) -> System:
        amplitude = self.field.amplitude(state.hyper[SPECTRUM])
        transfer = self.transfer + expected.excess_share
        return System(self.layout, amplitude, curvature, transfer, self.transforms, threads)

    def resolved(self, state: State, medium: Medium) -> Array:
        modes = self.field.bands.modes
        odds = odds_of(medium.resolved, modes) * state.resolved_ratio
        return modes * odds / (1 + odds)

    def derivatives(
        self, state: State, expected: Expectation, medium: Medium
    ) -> tuple[Array, Array]:
        """The gradient of G in the hyperparameters, and the Hessian that the medium expects."""
        power, resolved = self.field.bands.sum(state.coefficients**2), self.resolved(state, medium)
        gradient = hyper_vector(resolved - power, -expected.chi_square) / 2
        # Where a band is well measured, its Hessian is half the power that it actually holds.
        scale = hyper_vector(np.sqrt(np.maximum(power, resolved) / (medium.resolved + 1e-300)), 1.0)
        hessian = medium.fisher * np.outer(scale, scale) + self.hyper_prior.hessian(state.hyper)
        return gradient + self.hyper_prior.gradient(state.hyper), hessian

    def field_step(self, state: State) -> tuple[Expectation, Medium, float]:
        """Update diag(D), then take a Newton step in m. Returns its size in sd as well."""
        sites, is_exp = self.measurement.sites, not self.measurement.link.is_linear
        mean = sites.forward(self.mean(state))
        medium = self.medium(state, self.likelihood(state).at(mean))
        variance = medium.site_variance * state.variance_ratio
        if is_exp:  # a larger variance raises the curvature, which lowers it again: damp that
            variance = np.minimum(variance, _MOST_VARIANCE)
            variance = state.variance + (variance - state.variance) / (1 + variance)
        state.variance, state.level = variance, medium.level
        if not self.measurement.is_local:
            total = self.resolved(state, medium).sum()
            state.resolution = medium.site_resolution * total / medium.site_resolution.sum()
        likelihood = self.likelihood(state)
        expected = likelihood.at(mean)
        system = self.system(state, expected, expected.scoring, self.threads)
        downhill = self.to_modes(state, expected.force) - state.coefficients
        step, pixels = (x[0].astype(float) for x in system.solve(downhill[None], 0.07)[:2])
        pixels *= system.unit
        shift, decrement, share = sites.forward(pixels), float(step @ downhill), 1.0
        if is_exp:
            energy = likelihood.energy(mean)
            slope, bend = state.coefficients @ step, step @ step / 2
            for _ in range(30):
                change = (
                    likelihood.energy(mean + share * shift)
                    - energy
                    + share * (slope + share * bend)
                )
                if change <= 1e-6 - 0.25 * share * decrement:
                    break
                share /= 2
        state.coefficients = state.coefficients + share * step
        moved = max(
            math.sqrt(abs(decrement) / (1 + medium.resolved.sum())), rms(pixels / state.pixel_sd)
        )
        return likelihood.at(mean + share * shift), medium, moved

    def move_spectrum(self, state: State, change: Array) -> None:
        """Keep the mean field as it is."""
        state.coefficients = (
            state.coefficients * np.exp(-change[SPECTRUM] / 2)[self.field.bands.of_mode]
        )
        state.hyper = state.hyper + change


def odds_of(resolved: Array, modes: Array) -> Array:
    share = (resolved / modes).clip(1e-300, 1 - 1e-12)
    return share / (1 - share)
