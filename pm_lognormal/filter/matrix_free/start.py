"""The matrix-free solver's first state."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM
from ..start import MOST_FIRST_STEP, linearisation_point
from .internal_energy import Curvature
from .relaxation import Relaxation
from .state import State

_MOST_START_PRECISION = 1e4  # so that bright sites do not hide the rest from the first solve
_EXTRA_SLOPE = 0.7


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
        second_order=relaxation.footprint.weight
        * (1.0 if local else min(1.0, relaxation.band_transfer[:3].mean())),
        resolution=zeros,
        pixel_sd=np.full(1, np.inf),
        last_move=np.zeros(relaxation.hyper_prior.free.size),
        last_share=ones,
    )
    if local and not relaxation.measurement.link.is_linear:
        guess = linearisation_point(relaxation.problem)
        terms = relaxation.energy(state).terms(relaxation.site_offset + guess)
        strength = terms.fisher.strength.clip(max=_MOST_START_PRECISION)
        step = (terms.score / terms.fisher.strength).clip(-MOST_FIRST_STEP, MOST_FIRST_STEP)
        curvature = Curvature(strength, None, strength)
        system = relaxation.system(state, terms, curvature, relaxation.threads)
        # An absolute tolerance: errors left in a gap would pass for power on large scales.
        rhs = relaxation.to_modes(state, strength * (guess + step))[None]
        coefficients = system.solve(rhs, 0.02, scale=100.0)[0][0].astype(float)
        return replace(state, coefficients=coefficients)
    return state


def _first_hyper(relaxation: Relaxation) -> Array:
    """Steeper than the prior's centre, because too much small-scale power makes solves long."""
    hyper, k = relaxation.hyper_prior.centre, relaxation.field.bands.k
    if relaxation.field.spectrum:
        hyper[SPECTRUM][1:] -= _EXTRA_SLOPE * np.log(k[1:] / k[1])
    return hyper
