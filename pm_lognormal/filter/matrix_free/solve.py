"""The matrix-free filter: rounds of cheap relaxation, each corrected by random probes.

The first rounds use few probes. Once they change little, a full round takes as many as the error
bars need. The probes are the same in every round, so the rounds are deterministic and have a fixed
point.
"""

import math
from functools import partial

from ...hyperparameters import NOISE
from ...problem import Problem
from ...progress import Report
from ...resources import cores, require_memory
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..conditional import SiteFactors
from ..solution import Solution
from .conditional import WarmConditioner
from .journal import Journal, Pace
from .probes import KEPT_BYTES, ProbePlan, mixtures
from .relaxation import Relaxation
from .rounds import Round, relax, run_round, under_relaxed
from .start import first_state
from .state import State

# A fit that converges takes a few rounds of a few steps, so these only end one that does not.
_MOST_CHEAP_ROUNDS, _MOST_ROUNDS, _STEPS_PER_ROUND, _MOST_STEPS = 10, 15, 40, 600
_MOST_IDLE = 3  # rounds in a row that move the answer no less than an earlier one did
_USUAL_ROUNDS = 2  # later ones are likely to overshoot by turns
_NEAR = 3.0  # times a settled move: the full set of probes moves the answer as far anyway
_FIRST_TOLERANCE = 0.3  # in sd: before any probes the medium is no better than that
_MOST_PROBES = 2**14  # their patterns are 16-bit numbers
_FREE_PIXELS = 2**17  # probing this many takes less time than starting Python does
_USUAL_TRANSFORMS = 200  # in a step; where the solves are longer, fewer probes are free


def solve_matrix_free(
    problem: Problem, settings: FilterSettings, report: Report, checkpoint: Checkpoint
) -> Solution:
    full_plan = probe_plan(problem, settings)
    require_memory(memory_needed(problem, full_plan.most), "This fit", "use fewer pixels")
    relaxation, budget = Relaxation(problem), settings.max_iterations or _MOST_STEPS
    journal = Journal(checkpoint, report, relaxation.transforms)
    pace, state = journal.resumed() or (Pace(), first_state(relaxation, settings.start))
    if pace.number == 0:
        journal.begin(pace, state, full_plan.least)
        descent = relax(relaxation, state, _FIRST_TOLERANCE, min(budget, _STEPS_PER_ROUND), journal)
        # A cheap round needs four probes, so it saves nothing on fewer than 16.
        full = full_plan.least < 16 or descent.is_hopeless
        pace, state = Pace(1, descent.sizes.size, full), descent.state
        del descent
    while True:
        if not pace.full and (pace.number > _MOST_CHEAP_ROUNDS or pace.steps >= budget):
            pace = Pace(pace.number, pace.steps, full=True)
        journal.begin(pace, state, 0 if pace.full else full_plan.least)
        plan, origin = _round_plan(relaxation, settings, pace), state.hyper
        allowed = max(1, min(budget - pace.steps, _STEPS_PER_ROUND))
        damped = pace.number > _USUAL_ROUNDS and pace.probes > 0  # after one of its own kind
        state, last = run_round(relaxation, state, plan, allowed, journal, damped)
        pace = pace.after(last.steps, last.probing.count, last.move)
        is_near = last.settled if pace.full else last.move < _NEAR
        is_over = is_near or pace.idle >= _MOST_IDLE or math.isinf(last.move)
        if pace.full and (is_over or pace.steps >= budget or pace.number > _MOST_ROUNDS):
            break
        state = under_relaxed(relaxation, state, origin, last.scaled_move)
        pace = Pace(pace.number, pace.steps, full=True) if is_over else pace
        del last  # its memory is needed
    diagnostics = {"solver": "matrix-free", "iterations": pace.steps, "probes": pace.probes}
    diagnostics["sd_error"] = float(last.probing.sd_errors.max())
    diagnostics["transforms"] = relaxation.transforms.pixels // relaxation.footprint.n_pixels
    plan = ProbePlan(pace.probes, pace.probes, settings.seed)
    solution = _solution(relaxation, state, last, diagnostics, plan)
    solution.stalled = not solution.converged and pace.steps < budget
    solution.noise_held = bool(state.hyper[NOISE] < state.least_noise + 1e-6)
    return solution


def _round_plan(relaxation: Relaxation, settings: FilterSettings, pace: Pace) -> ProbePlan:
    plan = probe_plan(relaxation.problem, settings)
    if not pace.full:
        return ProbePlan(count := max(4, plan.least // 8), count, plan.seed, is_final=False)
    if pace.probes:
        fewest = probe_plan(relaxation.problem, settings, math.inf).least
        return plan._replace(least=max(fewest, pace.probes))
    per_step = relaxation.transforms.pixels / relaxation.footprint.n_pixels / pace.steps
    return probe_plan(relaxation.problem, settings, max(1.0, per_step / _USUAL_TRANSFORMS))


def probe_plan(problem: Problem, settings: FilterSettings, slowness: float = 1.0) -> ProbePlan:
    """Draws are sums of the probes, so whoever asks for more of them gets more probes."""

    def power_of_two(count: float) -> int:
        return 2 ** math.ceil(math.log2(count))

    if settings.probes:
        count = min(_MOST_PROBES, max(8, power_of_two(settings.probes)))
        return ProbePlan(count, count, settings.seed)
    n_pixels = math.prod(problem.space.domain_shape)
    most = 512 if n_pixels <= 2**13 else 128 if n_pixels <= 2**17 else 64
    least = power_of_two(max(16, _FREE_PIXELS / n_pixels / slowness, settings.draws or 0))
    return ProbePlan(min(least, most), most, settings.seed)


def memory_needed(problem: Problem, probes: int) -> float:
    """Bytes at the peak, result included."""
    size = max(problem.space.n_modes, math.prod(problem.space.domain_shape))
    size = max(size, problem.measurement.data.size)
    working = (400 + 80 * cores() + 120 * len(problem.covariates)) * size
    return working + min(KEPT_BYTES, 4 * probes * size) + min(5e8, 4e4 * size)


def _solution(
    relaxation: Relaxation, state: State, last: Round, diagnostics: dict, plan: ProbePlan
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
        plan,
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
