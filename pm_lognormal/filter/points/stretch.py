"""Learn the stretch of scattered places, together with their spectrum."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...progress import Report
from ...settings import FilterSettings
from ...spaces.scattered import Scattered
from ...spaces.stretch import LearnedStretch, from_parameters, generators
from .descent import descend, sample_of
from .free_energy import PointsEnergy

_FEWEST = 20  # places: with fewer the gain in evidence does not follow Wilks's law
_WILD = 4.5  # sd from the others' prediction: one datum in 150,000 by chance
# A ratio. Two wild data gain from any stretch that parts them from the rest.
_MOST_WITH_OUTLIERS = 8.0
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
    sample = sample_of(isotropic)
    plain = descend(PointsEnergy(sample, None), settings, report).state
    farthest = math.log(_MOST_WITH_OUTLIERS) if _has_outliers(plain.gaussian) else math.inf
    starts: list[tuple[Problem, Array | None]] = [(sample, plain.hyper)]
    if rounding := _rounding(places):
        starts.append((sample.with_space(Scattered.on(space, places, stretch=rounding)), None))
    if farthest < math.inf and space.ndim == 2:  # the evidence then has several peaks
        starts += [(sample.with_stretch((3.0, angle)), plain.hyper) for angle in (0, 60, 120)]
    energies = [PointsEnergy(*start, farthest) for start in starts]
    fits = [(x, descend(x, settings, lambda text: report(f"stretch, {text}"))[0]) for x in energies]
    energy, best = min(fits, key=lambda fit: fit[1].energy)
    prior, found = energy.hyper_prior, energy.geometry.space
    information = energy.hyper_derivatives(best.gaussian, best.hyper, best.chi_square).fisher
    learned = LearnedStretch(
        space.ndim,
        found.stretch_parameters + best.hyper[prior.stretch],
        prior.covariance(information)[prior.stretch, prior.stretch],
        gain=plain.energy - best.energy,
    )
    if not learned.kept:
        return isotropic, learned, plain.hyper
    # Rounded, so that another machine poses the same problem and can resume its checkpoint.
    stretch = tuple(float(f"{x:.4g}") for x in learned.value)
    stretched = problem.with_space(replace(found, stretch=stretch))
    return stretched, learned, prior.without_stretch(best.hyper)


def _has_outliers(gaussian: Any) -> bool:
    precision = gaussian.curvature * gaussian.kept
    return bool(np.any((precision > 0) & (gaussian.score**2 > _WILD**2 * precision)))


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
