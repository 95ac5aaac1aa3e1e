"""The posterior of spectrum and noise: sample the model, visit its draws, correct it, repeat."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Array, rms
from ...errors import InputError
from ...hyperparameters import NOISE, SPECTRUM, noise_factor
from ...problem import Problem
from ...progress import Report
from .effort import Effort
from .evidence import Evidence, Visit
from .propagation import Propagation, Sweep
from .walkers import Walkers, scouts

_MOST_ROUNDS = 12  # two to four are usual
# The effective share of the draws that a correction must leave. Among many bands, chance alone may
# take a quarter, so each round asks for less.
_AGREED, _EASING, _GOOD_ENOUGH = 0.9, 0.93, 0.4
_EXPLORING, _LOOSE = 3, 0.25  # rounds, where the log of the noise variance has that sd
_CENTRE_SWEEPS = 30
_TURNS = 4  # of the walkers, in a round


class CannotStart(InputError):
    """Not even the filter's own Gaussian could be solved for again."""


@dataclass(frozen=True, eq=False)
class Average:
    centre: Sweep
    evidence: Evidence
    cloud: Array  # rows of hyperparameters
    settled: bool


def average(propagation: Propagation, effort: Effort, report: Report) -> Average:
    """Each round visits the middle of the draws, and some of them."""
    solution, prior = propagation.solution, propagation.hyper_prior
    report("matching moments")
    first = propagation.sweep(solution.sites, solution.hyper)
    if first is None:
        raise CannotStart('Conjugate gradients fail on these data: use method="filter".')
    centre, calm = propagation.settled(first, _CENTRE_SWEEPS)
    walkers, visits = Walkers(centre.hyper), [_visit(centre)]
    evidence = Evidence.of(prior, centre.hyper, centre.gaussian.variates(), visits)
    sharp = exact = centre.gaussian.log_evidence is not None
    for number in range(_MOST_ROUNDS):
        report(f"averaging over spectra, round {number + 1}")
        cloud = walkers.sample(evidence, _TURNS)
        if prior.free.any():
            centre = propagation.advance(centre, _middle(cloud), 0.5) or centre
        if not sharp:  # what was found with the old probes no longer holds
            sharp, visits = centre.gaussian.sharpen(), []
            centre = propagation.sweep(centre.sites, centre.hyper) or centre
        centre, calm = propagation.settled(centre, _CENTRE_SWEEPS)
        visits.append(_visit(centre))
        for hyper in scouts(evidence, cloud, effort.scouts):
            # Where there is no Gaussian, the way there still shows what is wrong.
            ways = (share * (hyper - centre.hyper) for share in (1, 0.6, 0.3))
            sweeps = (propagation.visit(centre, way, effort.sweeps) for way in ways)
            if sweep := next(filter(None, sweeps), None):
                visits.append(_visit(sweep))
        before = evidence.energy(cloud)
        evidence = Evidence.of(prior, centre.hyper, centre.gaussian.variates(), visits)
        weights = special.softmax(before - evidence.energy(cloud))
        agreement = 1 / (len(cloud) * weights @ weights)
        if agreement > _GOOD_ENOUGH:
            walkers.move_to(cloud, weights)
        # A second regime shows at first as a thin tail, which takes some rounds to be followed.
        explored = number + 1 >= _EXPLORING or cloud[:, NOISE].std() < _LOOSE
        if agreement > _AGREED * _EASING**number and sharp and explored:
            cloud, drifted = walkers.at_rest(evidence)
            if not drifted:
                break
            sharp = exact  # the model, and any probes, are yet to be checked where they have gone
    else:
        cloud = walkers.at_rest(evidence)[0]
    return Average(centre, evidence, cloud, calm and agreement > _GOOD_ENOUGH)


def hyper_summary(problem: Problem, cloud: Array, drawn: Array) -> dict[str, Any]:
    """An `Estimate`'s part on spectrum and noise. The rows `drawn` go with its fields."""
    apart, inferred = cloud - cloud[0], problem.measurement.noise.inferred  # what is known stays so
    changes = (apart - apart.mean(axis=0))[:, SPECTRUM]
    return {
        "cloud": cloud,
        "log_power": (cloud[0] + apart.mean(axis=0))[SPECTRUM],
        "log_power_cov": changes.T @ changes / len(cloud),
        "log_power_draws": drawn[None, :, SPECTRUM],
        # The level may span decades, and it is its mean square that goes with the error bars.
        "noise_factor": rms(noise_factor(cloud)),
        "noise_factor_draws": noise_factor(drawn)[None] if inferred else None,
    }


def _visit(sweep: Sweep) -> Visit:
    energy = None if sweep.log_posterior is None else -sweep.log_posterior
    return Visit(sweep.hyper, sweep.gradient(), energy)


def _middle(cloud: Array) -> Array:
    """The mean power, which unlike the mean log power is one that the data can still feel."""
    mean = special.logsumexp(cloud, axis=0) - np.log(len(cloud))
    return np.asarray(mean.clip(cloud.min(axis=0), np.quantile(cloud, 0.84, axis=0)))
