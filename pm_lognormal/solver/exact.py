"""The exact solver: run the descent to its end, and spread the answer over all pixels."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..problem import Problem
from ..progress import Report
from ..resources import require_memory
from .checkpoint import Checkpoint
from .dense import Design, Gaussian
from .descent import Descent
from .free_energy import FreeEnergy, State
from .hyper import is_positive
from .solution import Solution

_GOOD_ENOUGH = 1e-4  # where rounding stops the descent first
_CYCLE = 80  # steps after which the acceleration starts afresh, so that a resume is exact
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
    descent, saved = Descent(free_energy), checkpoint.load()
    first = int(saved["iteration"]) if saved else 0
    state = descent.restore(saved) if saved else descent.start(problem)
    error, steps, stalled = math.inf, first, 0
    while steps < (max_iterations or 2000) and error > descent.tolerance and stalled < _CYCLE // 2:
        if steps % _CYCLE == 0:
            checkpoint.offer(saved := {**descent.snapshot(state), "iteration": np.array(steps)})
            state, stalled = descent.restore(saved), 0
        previous, (state, error) = state, descent.step(state)
        steps += 1
        reduced = state.chi_square / free_energy.white_data.size
        report(f"step {steps}: chi-square {reduced:.3g}, {error:.1e} sd from the solution")
        stalled = stalled + 1 if state.energy > previous.energy - descent.rounding else 0
    converged = error < max(_GOOD_ENOUGH, 100 * descent.tolerance)
    return _solution(problem, free_energy, state, converged, steps)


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
            "free_energy": float(state.energy),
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
        entries += 90 * sites**2 + 4 * sites * measurement.data.size
    require_memory(8 * entries, "The exact solver", advice)
