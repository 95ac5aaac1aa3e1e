"""The matrix-free filter: rounds of cheap relaxation, each corrected by random probes.

The first rounds use an eighth of the probes. Once they change little, the full set follows. Each
set is the same in every round, so the rounds are deterministic and have a fixed point.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array, rms
from ...problem import Problem
from ...progress import Report
from ...resources import cores, require_memory
from ..checkpoint import Checkpoint
from ..conditional import Sites
from ..solution import Solution
from .conditional import Conditioner
from .likelihood import Expectation
from .medium import Medium
from .probes import KEPT_BYTES, Probing, Unsolved, mixtures, probe
from .relaxation import POWER_FLOOR, Relaxation, State

_MOST_CHEAP_ROUNDS, _MOST_ROUNDS, _STEPS_PER_ROUND = 10, 15, 40


@dataclass(frozen=True, eq=False)
class _Round:
    probing: Probing
    expected: Expectation
    medium: Medium
    hyper_cov: Array
    scaled_move: Array  # of the hyperparameters, in sd
    steps: int
    settled: bool  # it changed the answer by no more than its probes' own scatter explains
    sound: bool  # the probes' solves succeeded, with the paper's own curvature


def solve_matrix_free(
    problem: Problem,
    seed: int,
    probes: int | None,
    max_iterations: int | None,
    report: Report,
    checkpoint: Checkpoint,
) -> Solution:
    n_pixels = math.prod(problem.space.domain_shape)
    probes = probes or (512 if n_pixels <= 2**13 else 128 if n_pixels <= 2**17 else 64)
    probes = min(2**14, max(8, 2 ** math.ceil(math.log2(probes))))
    require_memory(memory_needed(problem, probes), "This fit", "use fewer pixels")
    relaxation, budget = Relaxation(problem), max_iterations or 600
    if saved := checkpoint.load():
        first, steps, full, relaxation.transforms.pixels = saved.pop("pace").tolist()
        state = State(**saved)
    else:
        first, steps, full, state = 0, 0, False, relaxation.start()
    for number in range(first, _MOST_ROUNDS + 1):
        pace = np.array([number, steps, full, relaxation.transforms.pixels])
        checkpoint.offer({**vars(state), "pace": pace})
        tell = partial(_tell, report, number + 1)
        allowed = max(1, min(budget - steps, _STEPS_PER_ROUND))
        if number == 0:
            steps += relaxation.relax(state, 0.3, allowed, tell)[0]
            continue
        full = full or number > _MOST_CHEAP_ROUNDS or steps >= budget
        count = probes if full else max(4, probes // 8)
        origin = state.hyper
        outcome = _round(relaxation, state, count, [seed, int(full)], full, allowed, tell)
        steps += outcome.steps
        if full and (outcome.settled or steps >= budget or number == _MOST_ROUNDS):
            break
        relaxation.retreat(state, origin, outcome.scaled_move)
        full = full or outcome.settled
    diagnostics = {"solver": "matrix-free", "iterations": steps, "probes": probes}
    diagnostics["transforms"] = relaxation.transforms.pixels // n_pixels
    return _solution(relaxation, state, outcome, diagnostics, [seed, 1])


def memory_needed(problem: Problem, probes: int) -> float:
    """Bytes at the peak, result included."""
    size = max(problem.space.n_modes, math.prod(problem.space.domain_shape))
    size = max(size, problem._measurement.data.size)
    return (400 + 80 * cores()) * size + min(KEPT_BYTES, 4 * probes * size) + min(5e8, 4e4 * size)


def _tell(report: Report, number: int, message: str) -> None:
    report(f"round {number}, {message}")


def _round(
    relaxation: Relaxation,
    state: State,
    count: int,
    seed: list[int],
    full: bool,
    allowed: int,
    report: Report,
) -> _Round:
    """Probe, correct the medium, and relax `state` in place."""
    measurement, expected = relaxation.measurement, relaxation.expectation(state)
    before = relaxation.medium(state, expected)
    leaks = measurement.link.is_exp and not measurement.is_local
    run = partial(
        probe,
        bands=relaxation.field.bands,
        count=count,
        seed=seed,
        expected=relaxation.resolved(state, before),
        site_variance=state.variance if leaks else None,
        report=report,
    )
    probing = None
    with suppress(Unsolved):
        probing = run(relaxation.system(state, expected, expected.curvature, 1), strict=True)
    sound = probing is not None
    probing = probing or run(relaxation.system(state, expected, expected.scoring, 1), strict=False)

    hyper, mean = state.hyper, relaxation.mean(state)
    relaxation.correct(state, before, probing, per_site=full or count >= 32)
    steps, relaxed = relaxation.relax(state, 0.02 if full else 0.04, allowed, report)
    expected = relaxation.expectation(state)
    medium = relaxation.medium(state, expected)
    hyper_cov = relaxation.hyper_prior.covariance(
        relaxation.derivatives(state, expected, medium)[1]
    )
    scaled_move = (state.hyper - hyper) / (np.sqrt(np.diag(hyper_cov)) + POWER_FLOOR)
    hyper_move = np.abs(scaled_move).max()
    mean_move = rms((relaxation.mean(state) - mean) / state.pixel_sd)
    sd_move = rms(np.log(medium.site_variance / before.site_variance)) / 2
    calm = hyper_move < 1.5 and mean_move < 0.1 and sd_move < 0.5 / math.sqrt(count)
    report(f"moved the mean {mean_move:.2g} sd, log P {hyper_move:.2g} sd, sd {sd_move:.1%}")
    return _Round(
        probing, expected, medium, hyper_cov, scaled_move, steps, bool(relaxed and calm), sound
    )


def _solution(
    relaxation: Relaxation, state: State, last: _Round, diagnostics: dict, seed: list[int]
) -> Solution:
    measurement, mean = relaxation.measurement, relaxation.mean(state)
    curvature, local = last.expected.curvature, measurement.is_local
    centred = measurement.sites.forward(mean - relaxation.field.offset)
    sites = Sites(curvature.diagonal, last.expected.force + curvature.times(measurement, centred))
    arguments = (last.expected, last.probing, curvature.diagonal, diagnostics["probes"], seed)
    return Solution(
        mean=mean,
        variance=last.probing.variance,
        coefficients=state.coefficients,
        curvature=sites.curvature if local else None,
        source=sites.source if local else None,
        site_variance=state.variance,
        hyper=state.hyper,
        hyper_cov=last.hyper_cov,
        resolved=relaxation.resolved(state, last.medium),
        draw=partial(mixtures, last.probing.fields, state.pixel_sd),
        sites=sites,
        condition=Conditioner(relaxation, state, *arguments),
        converged=last.settled and last.sound,
        diagnostics=diagnostics,
    )
