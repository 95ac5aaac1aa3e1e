"""One round of the matrix-free solver: probe D, correct the medium to match, and relax."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, rms
from ...progress import Report
from .absorption import Absorption
from .internal_energy import EnergyTerms
from .medium import Medium
from .probes import Probing, Unsolved, probe
from .relaxation import POWER_FLOOR, Relaxation, odds_of
from .state import State

# In sd. Each is well below the scatter that the probes of such a round leave anyway.
_FULL_TOLERANCE, _CHEAP_TOLERANCE = 0.02, 0.04
_PROBES_PER_SITE = 32  # from here on one site's variance is known to a quarter or better
# In sd: the largest move among dozens of noisy bands, and the rms move of the mean.
_CALM_HYPER, _CALM_MEAN = 1.5, 0.1
_LEAST_SHARE = 0.2  # of a round's move that is kept, since the secant is noisy
_MOST_RATIO = 9  # by which one round's estimate of the second order may differ from the last


@dataclass(frozen=True, eq=False)
class Round:
    probing: Probing
    probed_model: Array  # the medium's site variances when the probes ran
    absorption: Absorption | None
    terms: EnergyTerms
    medium: Medium
    hyper_cov: Array
    scaled_move: Array  # of the hyperparameters, in sd
    steps: int
    settled: bool  # it changed the answer by no more than its probes' own scatter explains
    sound: bool  # the probes' solves succeeded, with the paper's own curvature


def run_round(
    relaxation: Relaxation,
    start: State,
    count: int,
    seed: list[int],
    full: bool,
    allowed: int,
    report: Report,
) -> tuple[State, Round]:
    """With `count` probes, which may be the `full` set, and at most `allowed` steps."""
    measurement, terms = relaxation.measurement, relaxation.terms(start)
    before = relaxation.medium(start, terms)
    has_second_order = not (measurement.link.is_linear or measurement.is_local)
    run = partial(
        probe,
        bands=relaxation.field.bands,
        count=count,
        seed=seed,
        expected=relaxation.resolved(start, before),
        site_variance=start.variance if has_second_order else None,
        report=report,
    )
    try:
        curvature, system = terms.curvature, relaxation.system(start, terms, terms.curvature, 1)
        probing, sound = run(system, strict=True), True
    except Unsolved:
        curvature, system = terms.fisher, relaxation.system(start, terms, terms.fisher, 1)
        probing, sound = run(system, strict=False), False
    if not sound:
        terms = replace(terms, curvature=curvature)
    if absorption := relaxation.absorption(start, system, curvature):
        probing = absorption.added_to(probing, relaxation.field.bands.sum)
    del system  # its memory is needed

    state = corrected(relaxation, start, terms, before, probing, full or count >= _PROBES_PER_SITE)
    tolerance = _FULL_TOLERANCE if full else _CHEAP_TOLERANCE
    state, steps, relaxed = relaxation.relax(state, tolerance, allowed, report)
    terms = relaxation.terms(state)
    medium = relaxation.medium(state, terms)
    hyper_cov = relaxation.hyper_prior.covariance(relaxation.derivatives(state, terms, medium)[1])
    scaled_move = (state.hyper - start.hyper) / (np.sqrt(np.diag(hyper_cov)) + POWER_FLOOR)
    hyper_move = np.abs(scaled_move).max()
    shift = relaxation.fluctuation(state) - relaxation.fluctuation(start)
    mean_move = rms(shift / state.pixel_sd)
    sd_move = rms(np.log(medium.site_variance / before.site_variance)) / 2
    sd_scatter = 0.5 / math.sqrt(count)  # of an sd from this many stratified probes
    calm = hyper_move < _CALM_HYPER and mean_move < _CALM_MEAN and sd_move < sd_scatter
    report(f"moved the mean {mean_move:.2g} sd, log P {hyper_move:.2g} sd, sd {sd_move:.1%}")
    settled = bool(relaxed and calm)
    return state, Round(
        probing,
        before.site_variance,
        absorption,
        terms,
        medium,
        hyper_cov,
        scaled_move,
        steps,
        settled,
        sound,
    )


def under_relaxed(relaxation: Relaxation, state: State, origin: Array, scaled_move: Array) -> State:
    """Where rounds overshoot by turns, go back towards `origin`, as far as a secant says."""
    last, share = state.last_move, np.ones(1)
    if (turn := last @ (last - scaled_move)) > 0:
        share = (state.last_share * (last @ last) / turn).clip(_LEAST_SHARE, 1)
    state = replace(state, last_move=scaled_move, last_share=share)
    if share < 0.9:  # less than a tenth is not worth the steps in which the field follows
        state = relaxation.hyper_step(state, (1 - share) * (origin - state.hyper))
        for _ in range(3):
            state = relaxation.field_step(state).state
    return state


def corrected(
    relaxation: Relaxation,
    state: State,
    terms: EnergyTerms,
    medium: Medium,
    probing: Probing,
    per_site: bool,
) -> State:
    """Make the medium agree with the probes. Few probes are trusted only patch by patch."""
    footprint, modes = relaxation.footprint, relaxation.field.bands.modes

    def pooled(ratio: Array) -> Array:
        return ratio if per_site else footprint.patch_ratio(ratio, np.ones_like(ratio))

    found, modelled = probing.site_variance, relaxation.site_variance(terms, medium, 1.0)
    ratio, second_order = pooled(found / modelled), state.second_order
    if relaxation.measurement.is_local:
        unfixed = (1 - terms.curvature.diagonal * found) / (medium.site_cavity * modelled)
        ratio = ratio / pooled(unfixed.clip(1 / _MOST_RATIO))
    if probing.second_order.any():
        gain = relaxation.terms(state).curvature.gain
        found = footprint.patch_ratio(probing.second_order, (gain * probing.site_variance) ** 2)
        # More of it shrinks D, which lowers the next estimate: go half way, and not far.
        found = found.clip(second_order / _MOST_RATIO, second_order * _MOST_RATIO)
        second_order = np.sqrt(second_order * found)
    return replace(
        state,
        variance_ratio=ratio,
        resolved_ratio=odds_of(probing.resolved, modes) / odds_of(medium.resolved, modes),
        pixel_sd=np.sqrt(probing.variance),
        second_order=second_order,
    )
