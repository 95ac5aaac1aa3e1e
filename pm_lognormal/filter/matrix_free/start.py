"""The matrix-free solver's first state."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM
from ..start import MOST_FIRST_STEP, first_measurement, linearisation_point
from .internal_energy import Curvature
from .relaxation import Relaxation
from .state import State

_MOST_START_PRECISION = 1e4  # so that bright sites do not hide the rest from the first solve
_EXTRA_SLOPE = 0.7


def first_state(relaxation: Relaxation, warm: Array | None = None) -> State:
    """The Wiener filter of the linearised data, under a first guess of the spectrum."""
    problem, local = relaxation.problem, relaxation.measurement.is_local
    zeros, ones = np.zeros(relaxation.measurement.n_sites), np.ones(1)
    state = State(
        coefficients=np.zeros(problem.space.n_modes),
        hyper=relaxation.hyper_prior.warm(warm, _first_hyper(relaxation)),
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
        of_covariates=np.zeros(len(problem.covariates)),
        mimics=np.zeros((len(problem.covariates), problem.space.n_modes)),
        least_noise=np.array(-np.inf),
    )
    if local and not relaxation.measurement.is_linear:
        first = first_measurement(problem)
        guess = linearisation_point(problem, first)
        energy = replace(relaxation.energy(state), measurement=first)
        terms = energy.terms(relaxation.site_offset + guess)
        strength, step = terms.fisher.strength, terms.score / terms.fisher.strength
        if not problem.measurement.link.is_linear:
            strength = strength.clip(max=_MOST_START_PRECISION)
            step = step.clip(-MOST_FIRST_STEP, MOST_FIRST_STEP)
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
