"""The matrix-free filter: rounds of cheap relaxation, each corrected by random probes.

The first rounds use an eighth of the probes. Once they change little, the full set follows. Each
set is the same in every round, so the rounds are deterministic and have a fixed point.
"""

import math
from functools import partial

import numpy as np

from ...problem import Problem
from ...progress import Report
from ...resources import cores, require_memory
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..conditional import Sites
from ..solution import Solution
from .conditional import Conditioner
from .probes import KEPT_BYTES, mixtures
from .relaxation import Relaxation, State
from .rounds import Round, retreat, run_round
from .start import first_state

_MOST_CHEAP_ROUNDS, _MOST_ROUNDS, _STEPS_PER_ROUND = 10, 15, 40


def solve_matrix_free(
    problem: Problem, settings: FilterSettings, report: Report, checkpoint: Checkpoint
) -> Solution:
    n_pixels, seed = math.prod(problem.space.domain_shape), settings.seed
    probes = settings.probes or (512 if n_pixels <= 2**13 else 128 if n_pixels <= 2**17 else 64)
    probes = min(2**14, max(8, 2 ** math.ceil(math.log2(probes))))
    require_memory(memory_needed(problem, probes), "This fit", "use fewer pixels")
    relaxation, budget = Relaxation(problem), settings.max_iterations or 600
    if saved := checkpoint.load():
        first, steps, full, relaxation.transforms.pixels = saved.pop("pace").tolist()
        state = State(**saved)
    else:
        first, steps, full, state = 0, 0, False, first_state(relaxation)
    for number in range(first, _MOST_ROUNDS + 1):
        pace = np.array([number, steps, full, relaxation.transforms.pixels])
        checkpoint.offer({**vars(state), "pace": pace})
        tell = partial(_tell, report, number + 1)
        allowed = max(1, min(budget - steps, _STEPS_PER_ROUND))
        if number == 0:
            steps += relaxation.relax(state, 0.3, allowed, tell)[0]
            continue
        full = full or probes < 16 or number > _MOST_CHEAP_ROUNDS or steps >= budget
        count = probes if full else max(4, probes // 8)
        origin = state.hyper
        outcome = run_round(relaxation, state, count, [seed, int(full)], full, allowed, tell)
        steps += outcome.steps
        if full and (outcome.settled or steps >= budget or number == _MOST_ROUNDS):
            break
        retreat(relaxation, state, origin, outcome.scaled_move)
        full = full or outcome.settled
    diagnostics = {"solver": "matrix-free", "iterations": steps, "probes": probes}
    diagnostics["transforms"] = relaxation.transforms.pixels // n_pixels
    return _solution(relaxation, state, outcome, diagnostics, [seed, 1])


def memory_needed(problem: Problem, probes: int) -> float:
    """Bytes at the peak, result included."""
    size = max(problem.space.n_modes, math.prod(problem.space.domain_shape))
    size = max(size, problem.measurement.data.size)
    return (400 + 80 * cores()) * size + min(KEPT_BYTES, 4 * probes * size) + min(5e8, 4e4 * size)


def _tell(report: Report, number: int, message: str) -> None:
    report(f"round {number}, {message}")


def _solution(
    relaxation: Relaxation, state: State, last: Round, diagnostics: dict, seed: list[int]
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
