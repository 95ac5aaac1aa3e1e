"""Learn the stretch of scattered places, together with their spectrum."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...progress import Report
from ...settings import FilterSettings
from ...spaces.scattered import Scattered
from ...spaces.stretch import LearnedStretch, from_parameters, generators
from .free_energy import PointsEnergy
from .solve import descend

_FEWEST = 20  # places: with fewer the gain in evidence does not follow Wilks's law
_STRIP = 8.0  # a cloud of places this much longer than wide hints at a stretch as large


def learn_stretch(
    problem: Problem, settings: FilterSettings, report: Report
) -> tuple[Problem, LearnedStretch | None, Array | None]:
    """The problem with the stretch that its data ask for; what was found; the hyperparameters."""
    space, isotropic = problem.space, problem.with_stretch(None)
    assert isinstance(space, Scattered)
    places = np.array(space.places)
    if len(places) < _FEWEST:
        return isotropic, None, None
    plain = descend(PointsEnergy(isotropic, settings.start, False), settings, report)[0]
    starts: list[tuple[Problem, Array | None]] = [(isotropic, plain.hyper)]
    if rounding := _rounding(places):
        starts.append((problem.with_space(Scattered.on(space, places, stretch=rounding)), None))
    fits = []
    for start, hyper in starts:
        energy = PointsEnergy(start, hyper, learns_stretch=True)
        fits.append((energy, descend(energy, settings, lambda text: report(f"stretch, {text}"))[0]))
    energy, best = min(fits, key=lambda fit: fit[1].energy)
    prior, geometry = energy.hyper_prior, energy.geometry
    information = energy.hyper_derivatives(best.gaussian, best.hyper, best.chi_square).fisher
    learned = LearnedStretch(
        space.ndim,
        geometry.space.stretch_parameters + best.hyper[prior.stretch],
        prior.covariance(information)[prior.stretch, prior.stretch],
        gain=plain.energy - best.energy,
    )
    if not learned.kept:
        return isotropic, learned, plain.hyper
    stretched = geometry.problem.with_space(replace(geometry.space, stretch=learned.value))
    return stretched, learned, prior.without_stretch(best.hyper)


def _rounding(places: Array) -> tuple[float, ...] | None:
    """The stretch that would make a strip of places round.

    A survey is often a strip because the field changes far faster across it, as by a road; or its
    axes have different units.
    """
    ndim, spread = places.shape[1], np.cov(places.T)
    squares, axes = np.linalg.eigh(spread) if ndim == 2 else (np.diag(spread), np.eye(3))
    is_flat = squares.min() <= 1e-12 * squares.max() if ndim == 2 else not squares.all()
    if is_flat or squares.max() < _STRIP**2 * squares.min():
        return None
    logarithm = (axes * np.log(squares) / 2) @ axes.T
    return from_parameters(2 * np.einsum("pij,ij->p", generators(ndim), logarithm), ndim)
