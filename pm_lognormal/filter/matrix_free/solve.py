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
from ..conditional import SiteFactors
from ..solution import Solution
from .conditional import WarmConditioner
from .probes import KEPT_BYTES, mixtures
from .relaxation import Relaxation
from .rounds import Round, run_round, under_relaxed
from .start import first_state
from .state import State

# A fit that converges takes a few rounds of a few steps, so these only end one that does not.
_MOST_CHEAP_ROUNDS, _MOST_ROUNDS, _STEPS_PER_ROUND, _MOST_STEPS = 10, 15, 40, 600
_FIRST_TOLERANCE = 0.3  # in sd: before any probes the medium is no better than that
_MOST_PROBES = 2**14  # their patterns are 16-bit numbers


def solve_matrix_free(
    problem: Problem, settings: FilterSettings, report: Report, checkpoint: Checkpoint
) -> Solution:
    n_pixels, seed = math.prod(problem.space.domain_shape), settings.seed
    # An sd is good to about 1 / sqrt(2 probes). Large fields trade some of that for time.
    probes = settings.probes or (512 if n_pixels <= 2**13 else 128 if n_pixels <= 2**17 else 64)
    probes = min(_MOST_PROBES, max(8, 2 ** math.ceil(math.log2(probes))))
    require_memory(memory_needed(problem, probes), "This fit", "use fewer pixels")
    relaxation, budget = Relaxation(problem), settings.max_iterations or _MOST_STEPS
    if saved := checkpoint.load():
        first, steps, full, relaxation.transforms.pixels = saved.pop("pace").tolist()
        state = State.restored(saved)
    else:
        first, steps, full, state = 0, 0, False, first_state(relaxation)
    for number in range(first, _MOST_ROUNDS + 1):
        counters = np.array([number, steps, full, relaxation.transforms.pixels])
        checkpoint.offer({**state.saved(), "pace": counters})
        tell = partial(_tell, report, number + 1)
        allowed = max(1, min(budget - steps, _STEPS_PER_ROUND))
        if number == 0:
            state, taken, _ = relaxation.relax(state, _FIRST_TOLERANCE, allowed, tell)
            steps += taken
            continue
        # A cheap round needs four probes, so it saves nothing on fewer than 16.
        full = full or probes < 16 or number > _MOST_CHEAP_ROUNDS or steps >= budget
        count = probes if full else max(4, probes // 8)
        origin = state.hyper
        state, outcome = run_round(relaxation, state, count, [seed, int(full)], full, allowed, tell)
        steps += outcome.steps
        if full and (outcome.settled or steps >= budget or number == _MOST_ROUNDS):
            break
        state = under_relaxed(relaxation, state, origin, outcome.scaled_move)
        full = full or outcome.settled
    diagnostics = {"solver": "matrix-free", "iterations": steps, "probes": probes}
    diagnostics["transforms"] = relaxation.transforms.pixels // n_pixels
    return _solution(relaxation, state, outcome, diagnostics, [seed, 1])


def memory_needed(problem: Problem, probes: int) -> float:
    """Bytes at the peak, result included."""
    size = max(problem.space.n_modes, math.prod(problem.space.domain_shape))
    size = max(size, problem.measurement.data.size)
    working = (400 + 80 * cores() + 120 * len(problem.covariates)) * size
    return working + min(KEPT_BYTES, 4 * probes * size) + min(5e8, 4e4 * size)


def _tell(report: Report, number: int, message: str) -> None:
    report(f"round {number}, {message}")


def _solution(
    relaxation: Relaxation, state: State, last: Round, diagnostics: dict, seed: list[int]
) -> Solution:
    measurement, fluctuation = relaxation.measurement, relaxation.fluctuation(state)
    curvature, local = last.terms.curvature, measurement.is_local
    centred = relaxation.at_sites(state, fluctuation)
    sites = SiteFactors(
        curvature.diagonal, last.terms.score + curvature.apply(measurement, centred)
    )
    absorption = last.absorption
    arguments = (
        last.terms,
        last.probing,
        last.probed_model,
        absorption,
        curvature.diagonal,
        diagnostics["probes"],
        seed,
    )
    condition = WarmConditioner(relaxation, state, *arguments)
    return Solution(
        mean=relaxation.field.offset + fluctuation,
        variance=last.probing.variance,
        coefficients=state.coefficients,
        curvature=sites.curvature if local else None,
        site_variance=state.variance,
        hyper=state.hyper,
        hyper_cov=last.hyper_cov,
        resolved=relaxation.resolved(state, last.medium),
        draw=partial(
            absorption.draw if absorption else mixtures, last.probing.fields, state.pixel_sd
        ),
        sites=sites,
        condition=condition,
        cavities=partial(condition.cavities, sites),
        converged=last.settled and last.sound,
        diagnostics=diagnostics,
        of_covariates=absorption.coefficients(state.of_covariates) if absorption else None,
    )
