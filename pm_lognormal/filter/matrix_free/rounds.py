"""One round of the matrix-free solver: probe D, correct the medium to match, and relax."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, rms
from .absorption import Absorption
from .internal_energy import EnergyTerms
from .journal import Journal
from .medium import Medium
from .probes import ProbePlan, Probing, Tally, Unsolved, probe
from .relaxation import POWER_FLOOR, Relaxation, odds_of
from .state import Descent, State

_TOLERANCE = 0.3  # in sd, over the root of the probes: well below the scatter that they leave
_PATIENCE = 8  # steps without a smaller one, after which new probes are the better hope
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
    move: float  # how far it changed the answer, over what its probes' own scatter explains
    sound: bool  # the probes' solves succeeded, with the paper's own curvature

    @property
    def settled(self) -> bool:
        return self.move < 1


def relax(
    relaxation: Relaxation, state: State, tolerance: float, allowed: int, journal: Journal
) -> Descent:
    """Step until a step is under `tolerance` sd, or they no longer shrink."""
    descent = journal.descent() or Descent.at(state)
    while (sizes := descent.sizes).size < allowed and not descent.is_hopeless:
        if sizes.size and (sizes[-1] < tolerance or sizes.size - sizes.argmin() > _PATIENCE):
            break
        journal.stepped(descent := relaxation.step(descent, tolerance))
    return descent


def run_round(
    relaxation: Relaxation,
    start: State,
    plan: ProbePlan,
    allowed: int,
    journal: Journal,
    damped: bool,
) -> tuple[State, Round]:
    """With at most `allowed` steps."""
    terms = relaxation.terms(start)
    before = relaxation.medium(start, terms)
    probing, absorption, sound = _probed(relaxation, start, terms, before, plan, journal)
    terms = terms if sound else replace(terms, curvature=terms.fisher)
    per_site = plan.is_final or probing.count >= _PROBES_PER_SITE
    state = corrected(relaxation, start, terms, before, probing, per_site)
    if damped and not relaxation.measurement.link.is_linear:
        # In a faint region more variance raises the curvature, so the next probes find less.
        state = replace(state, variance_ratio=np.sqrt(state.variance_ratio * start.variance_ratio))
    tolerance = _TOLERANCE / math.sqrt(probing.count)
    descent = relax(relaxation, state, tolerance, allowed, journal)

    state = descent.state
    terms = relaxation.terms(state)
    medium = relaxation.medium(state, terms)
    hyper_cov = relaxation.hyper_prior.covariance(relaxation.derivatives(state, terms, medium)[1])
    scaled_move = (state.hyper - start.hyper) / (np.sqrt(np.diag(hyper_cov)) + POWER_FLOOR)
    hyper_move = np.abs(scaled_move).max()
    shift = relaxation.fluctuation(state) - relaxation.fluctuation(start)
    mean_move = rms(shift / state.pixel_sd)
    sd_move = rms(np.log(medium.site_variance / before.site_variance)) / 2
    sd_scatter = 0.5 / math.sqrt(probing.count)  # of an sd from this many stratified probes
    moves = hyper_move / _CALM_HYPER, mean_move / _CALM_MEAN, sd_move / sd_scatter
    move = float(np.max([*moves, descent.sizes[-1] / tolerance]))
    journal.tell(f"moved the mean {mean_move:.2g} sd, log P {hyper_move:.2g} sd, sd {sd_move:.1%}")
    found = probing, before.site_variance, absorption, terms, medium, hyper_cov
    return state, Round(*found, scaled_move, descent.sizes.size, move, sound)


def _probed(
    relaxation: Relaxation,
    state: State,
    terms: EnergyTerms,
    medium: Medium,
    plan: ProbePlan,
    journal: Journal,
) -> tuple[Probing, Absorption | None, bool]:
    """With the paper's curvature if its solves succeed, which is sound; else with its average."""
    bands, expected = relaxation.field.bands, relaxation.resolved(state, medium)
    variance = state.variance if relaxation.measurement.mixes_nonlinearly else None

    def run(tally: Tally | None, sound: bool) -> tuple[Probing, Absorption | None, bool]:
        curvature = terms.curvature if sound else terms.fisher
        system, watch = (
            relaxation.system(state, terms, curvature, 1),
            partial(journal.probed, sound),
        )
        # Probes that are not sound only steer, or serve a fit that has failed, so few will do.
        counts = plan if sound else plan._replace(least=(few := min(plan.least, 16)), most=few)
        probing = probe(system, bands, counts, expected, variance, sound, tally, watch)
        if absorption := relaxation.absorption(state, system, curvature):
            probing = absorption.added_to(probing, bands.sum)
        return probing, absorption, sound

    try:
        return run(*journal.tally())
    except Unsolved:
        return run(None, sound=False)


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
