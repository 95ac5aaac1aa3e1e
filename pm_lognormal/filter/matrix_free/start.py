"""The matrix-free solver's first state."""

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM
from ..start import linearisation_point
from .likelihood import Curvature
from .relaxation import Relaxation, State

_MOST_START_PRECISION = 1e4  # so that bright sites do not hide the rest from the first solve


def first_state(relaxation: Relaxation) -> State:
    """The Wiener filter of the linearised data, under a first guess of the spectrum."""
    local = relaxation.measurement.is_local
    zeros, ones = np.zeros(relaxation.measurement.n_sites), np.ones(1)
    state = State(
        coefficients=np.zeros(relaxation.problem.space.n_modes),
        hyper=_first_hyper(relaxation),
        variance=zeros,
        level=np.zeros(1),
        variance_ratio=ones,
        resolved_ratio=ones,
        # A response that sees little of the large scales lets little of D^2 through.
        leak=relaxation.layout.weight
        * (1.0 if local else min(1.0, relaxation.band_transfer[:3].mean())),
        resolution=zeros,
        pixel_sd=np.full(1, np.inf),
        last_move=np.zeros(relaxation.hyper_prior.free.size),
        last_share=ones,
    )
    if local and not relaxation.measurement.link.is_linear:
        guess = linearisation_point(relaxation.problem)
        expected = relaxation.likelihood(state).at(relaxation.problem.offset + guess)
        strength = expected.scoring.strength.clip(max=_MOST_START_PRECISION)
        source = strength * (guess + (expected.force / expected.scoring.strength).clip(-3, 3))
        system = relaxation.system(
            state, expected, Curvature(strength, None, strength), relaxation.threads
        )
        # An absolute tolerance: errors left in a gap would pass for power on large scales.
        rhs = relaxation.to_modes(state, source)[None]
        state.coefficients = system.solve(rhs, 0.02, scale=100.0)[0][0].astype(float)
    return state


def _first_hyper(relaxation: Relaxation) -> Array:
    """Steeper than the prior's centre, because too much small-scale power makes solves long."""
    hyper, k = relaxation.hyper_prior.centre, relaxation.field.bands.k
    if relaxation.field.spectrum:
        hyper[SPECTRUM][1:] -= 0.7 * np.log(k[1:] / k[1])
    return hyper
