"""One round of the matrix-free solver: probe D, correct the medium to match, and relax."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array, rms
from ...progress import Report
from .likelihood import Expectation
from .medium import Medium
from .probes import Probing, Unsolved, probe
from .relaxation import POWER_FLOOR, Relaxation, State, odds_of


@dataclass(frozen=True, eq=False)
class Round:
    probing: Probing
    expected: Expectation
    medium: Medium
    hyper_cov: Array
    scaled_move: Array  # of the hyperparameters, in sd
    steps: int
    settled: bool  # it changed the answer by no more than its probes' own scatter explains
    sound: bool  # the probes' solves succeeded, with the paper's own curvature


def run_round(
    relaxation: Relaxation,
    state: State,
    count: int,
    seed: list[int],
    full: bool,
    allowed: int,
    report: Report,
) -> Round:
    """Probe, correct the medium, and relax `state` in place."""
    measurement, expected = relaxation.measurement, relaxation.expectation(state)
    before = relaxation.medium(state, expected)
    leaks = not measurement.link.is_linear and not measurement.is_local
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
    correct(relaxation, state, before, probing, per_site=full or count >= 32)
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
    return Round(
        probing, expected, medium, hyper_cov, scaled_move, steps, bool(relaxed and calm), sound
    )


def retreat(relaxation: Relaxation, state: State, origin: Array, scaled_move: Array) -> None:
    """Where rounds overshoot by turns, go back towards `origin`, as far as a secant says."""
    last, share = state.last_move, np.ones(1)
    if (turn := last @ (last - scaled_move)) > 0:
        share = (state.last_share * (last @ last) / turn).clip(0.2, 1)
    state.last_move, state.last_share = scaled_move, share
    if share < 0.9:
        relaxation.move_spectrum(state, (1 - share) * (origin - state.hyper))
        for _ in range(3):
            relaxation.field_step(state)


def correct(
    relaxation: Relaxation, state: State, medium: Medium, probing: Probing, per_site: bool
) -> None:
    """Make the medium agree with the probes. Few probes are trusted only patch by patch."""
    layout, modes = relaxation.layout, relaxation.field.bands.modes
    ratio = probing.site_variance / medium.site_variance
    state.variance_ratio = ratio if per_site else layout.patch_ratio(ratio, np.ones_like(ratio))
    state.resolved_ratio = odds_of(probing.resolved, modes) / odds_of(medium.resolved, modes)
    state.pixel_sd = np.sqrt(probing.variance)
    if probing.leak.any():
        gain = relaxation.expectation(state).curvature.gain
        leak = layout.patch_ratio(probing.leak, (gain * probing.site_variance) ** 2)
        # More leak shrinks D, which lowers the next estimate: go half way, and not far.
        state.leak = np.sqrt(state.leak * leak.clip(state.leak / 9, state.leak * 9))
