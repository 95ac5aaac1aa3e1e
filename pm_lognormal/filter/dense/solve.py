"""The exact solver: run the descent to its end, and carry the answer to all pixels."""

import math
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimate import Cavities, Coefficients
from ...hyperparameters import SPECTRUM
from ...problem import Problem
from ...progress import Report, TimeLeft
from ...resources import require_memory
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..conditional import SiteFactors
from ..hyper import is_positive
from ..solution import Solution
from ..variates import Variates
from .cavities import dense_cavities
from .descent import Descent
from .free_energy import FreeEnergy, Iterate
from .gaussian import Gaussian

_GOOD_ENOUGH = 1e-4  # in posterior sd, where rounding stops the descent short of its tolerance
_CYCLE = 80  # steps after which the acceleration starts afresh, so that a resume is exact
_PATIENCE = 12  # steps; when all is well each of them halves the error
_LEAST_GAIN = 1e-9  # of the free energy in half a cycle
_MOST_WORK = 8192**3  # a fit then takes hours
_MOST_STEPS = 2000  # tens are usual; bands that run to zero take hundreds


def work(problem: Problem) -> float:
    """The operations in one factorisation, roughly."""
    sites, modes = problem.measurement.n_sites, problem.space.n_modes
    dense_response = 0 if problem.measurement.is_local else sites**3
    return sites * modes * min(sites, modes) + dense_response


def solve_exact(
    problem: Problem, settings: FilterSettings, report: Report, checkpoint: Checkpoint
) -> Solution:
    _check_size(problem)
    free_energy = FreeEnergy(problem)
    descent, saved = Descent(free_energy), checkpoint.load()
    state = descent.restore(saved) if saved else descent.start(problem, settings.start)
    steps, budget = int(saved["iteration"]) if saved else 0, settings.max_iterations or _MOST_STEPS
    good_enough = max(_GOOD_ENOUGH, 100 * descent.tolerance)
    # Bands that run to zero take their time, and are told by how far they have got.
    patience = _PATIENCE if problem.field_prior.proper else _CYCLE // 2
    time_left, digits, is_over, error = TimeLeft(), None, False, math.inf
    while steps < budget and not is_over:
        checkpoint.offer(saved := {**descent.snapshot(state), "iteration": np.array(steps)})
        state = descent.restore(saved)
        errors: list[float] = []
        energies = [state.energy]
        while steps < budget and len(errors) < _CYCLE and not is_over:
            state, error = descent.step(state)
            steps, errors, energies = steps + 1, [*errors, error], [*energies, state.energy]
            is_near = error < good_enough and _has_levelled(errors, patience)
            is_over = error <= descent.tolerance or is_near or _is_stuck(errors, energies)
            before: float | None = digits
            digits = math.log10(1 + error / descent.tolerance)
            time_left.did("digits", (before or digits) - digits)
            reduced = state.chi_square / free_energy.white_data.size
            distance = f"{error:.1e} sd from the solution{time_left.of(digits=digits)}"
            report(f"step {steps}: chi-square {reduced:.3g}, {distance}")
    solution = _solution(free_energy, state, error < good_enough, steps)
    solution.stalled = is_over and not solution.converged
    return solution


def _has_levelled(errors: list[float], steps: int) -> bool:
    """Whether the last `steps` have failed to halve the least error."""
    return len(errors) > steps and min(errors[-steps:]) > min(errors[:-steps]) / 2


def _is_stuck(errors: list[float], energies: list[float]) -> bool:
    steps = _CYCLE // 2
    return _has_levelled(errors, steps) and energies[-1 - steps] - energies[-1] < _LEAST_GAIN


class _Conditional:
    """A dense Gaussian, seen from the space's pixels."""

    log_evidence: float | None

    def __init__(self, free_energy: FreeEnergy, gaussian: Gaussian, hyper: Array) -> None:
        self.free_energy, self.gaussian, self.hyper = free_energy, gaussian, hyper
        self.field, self.unsort = free_energy.design.field, free_energy.design.unsort
        self.covariates = free_energy.design.covariates
        self.site_mean, self.site_variance = gaussian.mean, gaussian.variance
        self.log_evidence = -(gaussian.z @ gaussian.z + gaussian.log_det) / 2

    def pixels(self) -> tuple[Array, Array]:
        gaussian, prior = self.gaussian, self.gaussian.prior
        mean = self._to_pixels(prior.to_modes(gaussian.z))
        variance = (self._to_pixels(prior.to_modes(gaussian.inverse_factor)) ** 2).sum(axis=0)
        if prior.basis is not None:  # what the sites do not see keeps its prior variance
            seen = (self._to_pixels(prior.basis) ** 2).sum(axis=0)
            unseen = np.sum(self.field.amplitude(self.hyper[SPECTRUM]) ** 2) - seen
            unseen += np.sum(self.covariates.maps**2, axis=0)
            variance += np.where(unseen > 1e-12 * seen, unseen, 0)  # less is rounding
        return mean, variance

    def coefficients(self) -> Coefficients | None:
        if not self.covariates:
            return None
        prior, root, own = self.gaussian.prior, self.gaussian.inverse_factor, self.unsort.size
        columns = np.eye(own + len(self.covariates), len(self.covariates), -own)  # then C of them
        if prior.basis is None:
            columns = root @ root[own:].T
        else:
            columns -= prior.basis @ (self.gaussian.gain @ prior.basis[own:].T)
        mean = prior.to_modes(self.gaussian.z)[own:]
        return Coefficients(mean, columns[own:], np.zeros(0), self._to_pixels(columns))

    def cavities(self, hyper_cov: Array | None = None) -> Cavities:
        return dense_cavities(self.free_energy, self.gaussian, self.hyper, hyper_cov)

    def resolved(self) -> float:
        return float(np.trace(self.gaussian.gain))

    def gradient(self, chi_square: float) -> Array:
        return self.free_energy.hyper_derivatives(self.gaussian, self.hyper, chi_square).gradient

    def variates(self) -> Variates:
        """Uneven weights blur the bands along any axes, and the Fisher matrix knows nothing of a
        far smoother field. So half are of each kind, and the true evidence decides."""
        curvature = self.gaussian.curvature
        sharp = Variates.of_information(self.free_energy.information(self.gaussian))
        sharp = sharp.uneven(curvature if curvature.ndim == 1 else np.diag(curvature))
        counts, shares = map(np.concatenate, zip(self._along_axes(), sharp, strict=True))
        return Variates(counts / 2, shares)

    def _along_axes(self) -> Variates:
        design, curvature = self.free_energy.design, self.gaussian.curvature
        white = design.scaled(self.hyper[SPECTRUM])
        if curvature.ndim == 2:
            curvature, vectors = np.linalg.eigh(curvature)
            white = vectors.T @ white
        white *= np.sqrt(curvature.clip(0))[:, None]

        def in_bands(rows: Array) -> Array:
            return design.band_sums((rows @ white) ** 2, 1)[:, : len(self.field.bands)]

        return Variates.along_axes(white @ white.T, in_bands, self.free_energy.white_data.size)

    def sharpen(self) -> bool:
        return True

    def seeds(self, hypers: Array, rng: np.random.Generator) -> Array:
        return hypers

    def drawn(self, seeds: Array, rng: np.random.Generator) -> Array:
        return self.draw(len(seeds), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        root, basis = self.gaussian.inverse_factor, self.gaussian.prior.basis
        modes = rng.standard_normal((self.unsort.size + len(self.covariates), count))
        if basis is None:
            modes = root @ modes
        else:
            seen = basis.T @ modes
            modes += basis @ (root @ seen - seen)
        fields = self._to_pixels(modes)
        return np.hstack([fields, modes[self.unsort.size :].T]) if self.covariates else fields

    def _to_pixels(self, columns: Array) -> Array:
        modes = np.take(columns.T, self.unsort, axis=-1)
        pixels = self.field.space.synthesize(self.field.amplitude(self.hyper[SPECTRUM]) * modes)
        if self.covariates:
            pixels += columns[self.unsort.size :].T @ self.covariates.maps
        return pixels


def _condition(free_energy: FreeEnergy, sites: SiteFactors, hyper: Array) -> _Conditional | None:
    gaussian = free_energy.gaussian(sites.curvature, sites.source, hyper)
    return None if gaussian is None else _Conditional(free_energy, gaussian, hyper)


def _solution(free_energy: FreeEnergy, state: Iterate, converged: bool, steps: int) -> Solution:
    gaussian, free = state.gaussian, free_energy.hyper_prior.free
    conditional = _Conditional(free_energy, gaussian, state.hyper)
    derivatives = free_energy.hyper_derivatives(gaussian, state.hyper, state.chi_square)
    # Being approximate, the paper's Hessian can fail to be positive even at the minimum.
    usable = not free.any() or is_positive(derivatives.hessian[free][:, free])
    hessian = derivatives.hessian if usable else derivatives.fisher
    hyper_cov = free_energy.hyper_prior.covariance(hessian)
    mean, variance = conditional.pixels()
    return Solution(
        mean=free_energy.design.field.offset + mean,
        variance=variance,
        coefficients=gaussian.prior.to_modes(gaussian.z)[conditional.unsort],
        curvature=gaussian.curvature,
        site_variance=gaussian.variance,
        hyper=state.hyper,
        hyper_cov=hyper_cov,
        resolved=derivatives.resolved,
        draw=conditional.draw,
        sites=SiteFactors(gaussian.curvature, gaussian.source),
        condition=partial(_condition, free_energy),
        converged=converged,
        diagnostics={"solver": "exact", "iterations": steps, "free_energy": float(state.energy)},
        of_covariates=conditional.coefficients(),
        cavities=partial(conditional.cavities, hyper_cov),
    )


def _check_size(problem: Problem) -> None:
    measurement, modes = problem.measurement, problem.space.n_modes
    sites, advice = measurement.n_sites, 'use solver="matrix-free"'
    if work(problem) > _MOST_WORK:
        raise InputError(
            f"{sites:,} sites and {modes:,} modes are too many for the exact solver: {advice}."
        )
    # About 14 matrices of the design's size are alive, and 90 of D's with Anderson's memory.
    entries = 14 * sites * modes + (len(problem.field_prior.bands) * 2 * sites**2) * (
        modes > 2 * sites
    )
    if not measurement.is_local:
        entries += 90 * sites**2 + 4 * sites * measurement.data.size
    require_memory(8 * entries, "The exact solver", advice)
