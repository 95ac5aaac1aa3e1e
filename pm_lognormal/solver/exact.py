"""Minimise the exact free energy: field steps, Newton steps in the spectrum, and acceleration."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..problem import Problem
from ..progress import Report
from ..resources import require_memory
from .anderson import Anderson
from .checkpoint import Checkpoint
from .dense import Design, Gaussian, times
from .free_energy import FreeEnergy, State
from .hyper import bounded_step, is_positive
from .solution import Solution
from .start import linearisation_point

_TOLERANCE = 1e-8  # on the filter equations, in posterior standard deviations
_GOOD_ENOUGH = 1e-4  # where rounding stops the descent first
_REACH = 3.0  # the most that one step changes any log P
_MOST_WORK = 8192**3


def work(problem: Problem) -> float:
    """The operations in one factorisation, roughly."""
    sites, modes = problem._measurement.n_sites, problem.space.n_modes
    dense_response = 0 if problem._measurement.is_local else sites**3
    return sites * modes * min(sites, modes) + dense_response


def solve_exact(
    problem: Problem, max_iterations: int | None, report: Report, checkpoint: Checkpoint
) -> Solution:
    _check_size(problem)
    free_energy = FreeEnergy(problem)
    descent = _Descent(free_energy)
    saved = checkpoint.load()
    state = descent.restore(saved) if saved else descent.start(problem)
    error, stalled = math.inf, 0
    for iteration in range(descent.iteration, max_iterations or 2000):
        if iteration % descent.CYCLE == 0:
            state = descent.restore(saved := descent.snapshot(state, iteration))
            checkpoint.offer(saved)
        previous, (state, error) = state, descent.step(state)
        reduced = state.chi_square / free_energy.white_data.size
        report(f"step {iteration + 1}: chi-square {reduced:.3g}, {error:.1e} sd from the solution")
        stalled = stalled + 1 if state.energy > previous.energy - descent.rounding else 0
        if error < descent.tolerance or stalled > 25:
            break
    converged = error < max(_GOOD_ENOUGH, 100 * descent.tolerance)
    return _solution(problem, free_energy, state, converged, descent.iteration)


class _Descent:
    """Steps that never raise G. All memory is dropped every CYCLE steps, so a resume is exact."""

    CYCLE = 25

    def __init__(self, free_energy: FreeEnergy) -> None:
        self.free_energy, self.iteration = free_energy, 0
        self.damping, self.stride, self.anderson = 1.0, 1.0, Anderson(8)
        signal = float(np.linalg.norm(free_energy.white_data))
        self.rounding = 1e-13 * (free_energy.white_data.size + 10 * signal)
        self.tolerance = _TOLERANCE + 1e-13 * signal

    def start(self, problem: Problem) -> State:
        free_energy = self.free_energy
        guess, hyper = linearisation_point(problem), free_energy.hyper_prior.centre
        _, force, curvature = free_energy.expect(guess, 0 * free_energy.weight)
        if problem._measurement.link.is_exp:  # without the residual's term it cannot be negative
            curvature = curvature + (force if curvature.ndim == 1 else np.diag(force))
            force = force / max(1.0, np.abs(force / _diagonal(curvature).clip(1e-300)).max() / 3)
        source = force + times(curvature, guess)
        for shrink in 10.0 ** -np.arange(20):  # a prior too wide for exp(s) to stay finite
            extra = (1 / shrink - 1) * np.ones(guess.size)
            stiffer = curvature + (extra if curvature.ndim == 1 else np.diag(extra))
            state = free_energy.state(stiffer, source + extra * guess, hyper)
            if state and (
                not problem._measurement.link.is_exp or state.gaussian.variance.max() < 4
            ):
                return state
        raise InputError("The free energy overflows: check the scale of the offset and the prior.")

    def snapshot(self, state: State, iteration: int) -> dict[str, Array]:
        sites = {"curvature": state.gaussian.curvature, "source": state.gaussian.source}
        pace = np.array([iteration, self.damping, self.stride])
        return {**sites, "hyper": state.hyper, "pace": pace}

    def restore(self, saved: dict[str, Array]) -> State:
        iteration, self.damping, self.stride = saved["pace"]
        self.iteration, self.anderson = int(iteration), Anderson(8)
        state = self.free_energy.state(saved["curvature"], saved["source"], saved["hyper"])
        assert state is not None
        return state

    def step(self, start: State) -> tuple[State, float]:
        """The next state, and how far this one was from solving the equations."""
        self.iteration += 1
        misfit = _field_misfit(start)
        state, gradient, move = self._spectrum_step(self._field_step(start))
        error = max(float(np.linalg.norm(misfit)), gradient)
        if error < self.tolerance:
            return state, error
        mixed = self.anderson.extrapolate(_pack(state), np.append(misfit, move))
        if mixed is not None:
            sites = state.gaussian.source.size
            source, hyper, curvature = np.split(mixed, [sites, sites + state.hyper.size])
            prior = None if self.free_energy.hyper_prior.free[:-1].any() else state.gaussian.prior
            trial = self.free_energy.state(
                curvature.reshape(state.curvature.shape), source, hyper, prior
            )
            if trial and trial.energy <= state.energy + self.rounding:
                return trial, error
            self.anderson.restart()
        return state, error

    def _field_step(self, state: State) -> State:
        """Move the curvature and the source towards what the filter equations ask for."""
        gaussian, source = state.gaussian, state.source

        def towards(share: float) -> State | None:
            curvature = gaussian.curvature + share * (state.curvature - gaussian.curvature)
            mixed = gaussian.source + share * (source - gaussian.source)
            return self.free_energy.state(curvature, mixed, state.hyper, gaussian.prior)

        state, share = self._backtrack(state, towards, self.damping, tries=20)
        self.damping = min(1.0, 1.2 * share) if share else 1.0
        return state

    def _spectrum_step(self, state: State) -> tuple[State, float, Array]:
        free = self.free_energy.hyper_prior.free
        if not free.any():
            return state, 0.0, np.zeros(0)
        derivatives = self.free_energy.hyper_derivatives(state)
        gradient = derivatives.gradient
        # Far from the solution, and for a band on its way to zero, the gradient sets the scale.
        hessian = derivatives.fisher + np.diag(np.abs(gradient))
        step = np.zeros(free.size)
        step[free] = bounded_step(hessian[free][:, free], gradient[free], _REACH)
        gaussian, hyper, energy = state.gaussian, state.hyper, state.energy

        def along(share: float) -> State | None:
            weight = math.exp(-share * step[-1])  # the sites scale with the noise
            trial = self.free_energy.state(
                weight * gaussian.curvature, weight * gaussian.source, hyper + share * step
            )
            # A good spectrum can look bad only because the field has not followed it yet.
            lagging = trial and trial.energy > energy + self.rounding
            return self._field_step(trial) if trial and lagging else trial

        state, share = self._backtrack(state, along, self.stride, tries=4)
        self.stride = min(1.0, 1.5 * share) if share else max(0.01, self.stride / 4)
        stiffness = np.sqrt(np.abs(np.diag(hessian)))
        error = np.abs(gradient / np.maximum(stiffness, 1))[free].max()
        return state, float(error), step * np.minimum(stiffness, 1)

    def _backtrack(
        self, state: State, move: Callable[[float], State | None], share: float, tries: int
    ) -> tuple[State, float]:
        for _ in range(tries):
            trial = move(share)
            if trial and trial.energy <= state.energy + self.rounding:
                return trial, share
            share /= 2
        return state, 0.0


def _diagonal(curvature: Array) -> Array:
    return curvature if curvature.ndim == 1 else np.diag(curvature)


def _pack(state: State) -> Array:
    return np.concatenate([state.gaussian.source, state.hyper, state.gaussian.curvature.ravel()])


def _field_misfit(state: State) -> Array:
    """The residuals of the equations for m and D, in units of the posterior's own spread."""
    gaussian = state.gaussian
    force = state.force - gaussian.source + times(gaussian.curvature, gaussian.mean)
    curvature = state.curvature - gaussian.curvature
    if curvature.ndim == 2:
        curvature = np.einsum("ij,ij->i", curvature, gaussian.covariance)
    else:
        curvature = curvature * gaussian.variance
    return np.append(force * np.sqrt(gaussian.variance), curvature)


def _solution(
    problem: Problem, free_energy: FreeEnergy, state: State, converged: bool, iterations: int
) -> Solution:
    gaussian, design = state.gaussian, free_energy.design
    amplitude = problem._field.amplitude(state.hyper[:-1])
    coefficients = gaussian.prior.to_modes(gaussian.z)[np.argsort(design.order)]
    derivatives, free = free_energy.hyper_derivatives(state), free_energy.hyper_prior.free
    # Being approximate, the paper's Hessian can fail to be positive even at the minimum.
    usable = not free.any() or is_positive(derivatives.hessian[free][:, free])
    hessian = derivatives.hessian if usable else derivatives.fisher
    to_pixels = partial(_to_pixels, problem, amplitude, np.argsort(design.order))
    return Solution(
        mean=problem.offset + problem.space.synthesize(amplitude * coefficients),
        variance=_pixel_variance(problem, gaussian, amplitude, to_pixels),
        coefficients=coefficients,
        curvature=gaussian.curvature,
        source=gaussian.source,
        site_variance=gaussian.variance,
        hyper=state.hyper,
        hyper_cov=free_energy.hyper_prior.covariance(hessian),
        resolved=derivatives.resolved,
        draw=partial(_draw, design, gaussian, to_pixels),
        converged=converged,
        diagnostics={
            "solver": "exact",
            "iterations": iterations,
            "factorisations": free_energy.factorisations,
            "free_energy": state.energy,
        },
    )


def _to_pixels(problem: Problem, amplitude: Array, unsort: Array, columns: Array) -> Array:
    return problem.space.synthesize(amplitude * columns.T[:, unsort])


def _pixel_variance(
    problem: Problem, gaussian: Gaussian, amplitude: Array, to_pixels: Callable[[Array], Array]
) -> Array:
    variance = (to_pixels(gaussian.prior.to_modes(gaussian.inverse_factor)) ** 2).sum(axis=0)
    if gaussian.prior.basis is None:
        return variance
    # What the sites do not see keeps its prior variance.
    seen = (to_pixels(gaussian.prior.basis) ** 2).sum(axis=0)
    unseen = amplitude @ amplitude - seen
    return variance + np.where(unseen > 1e-12 * seen, unseen, 0)


def _draw(
    design: Design,
    gaussian: Gaussian,
    to_pixels: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
) -> Array:
    white, basis = rng.standard_normal((design.order.size, count)), gaussian.prior.basis
    if basis is None:
        return to_pixels(gaussian.inverse_factor @ white)
    seen = basis.T @ white
    return to_pixels(white + basis @ (gaussian.inverse_factor @ seen - seen))


def _check_size(problem: Problem) -> None:
    measurement, modes = problem._measurement, problem.space.n_modes
    sites, advice = measurement.n_sites, 'use solver="matrix-free"'
    if work(problem) > _MOST_WORK:
        raise InputError(
            f"{sites:,} sites and {modes:,} modes are too many for the exact solver: {advice}."
        )
    entries = 14 * sites * modes + (len(problem._field.bands) * 2 * sites**2) * (modes > 2 * sites)
    if not measurement.is_local:
        entries += 40 * sites**2 + 4 * sites * measurement.data.size
    require_memory(8 * entries, "The exact solver", advice)
