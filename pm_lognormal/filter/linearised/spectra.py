"""Draws of the hyperparameters, from a cheap model of the evidence about its peak.

A Gaussian in log P would not do. Power that the instrument does not see may fall without limit, but
it cannot rise far: the data would show it, if only through the square of s in exp(s).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector
from ...priors.field import FieldPrior
from ..hyper import HyperPrior

_WALKERS, _ROUNDS, _STEPS = 200, 4, 25
_ACCEPTANCE = 0.35
_WHITENESS = 0.5  # the remainder's power near the resolution limit, over that at k = 0
_MOST_VARIANCE = 30.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each band's data are taken as Gaussians of one variance: signal, remainder and noise.

    The `gradient` and the `fisher` matrix are those of minus its log at `hyper`.
    """

    field: FieldPrior
    hyper: Array
    gradient: Array
    fisher: Array
    resolved: Array

    def energy(self, change: Array) -> Array:
        """Minus its log, for each row of changes to `hyper`."""
        power, usual = np.exp(change[:, SPECTRUM]), self._usual_remainder
        power += np.maximum((self._remainder(power) - usual) / (1 + usual), -power / 2)
        log_variance = change.copy()
        log_variance[:, SPECTRUM] = np.log1p(self._share * (power - 1))
        # The signed root of a variance's deviance makes its likelihood Gaussian.
        deviance = 2 * (log_variance + np.expm1(-log_variance))
        score = np.copysign(np.sqrt(np.abs(deviance)), log_variance) / hyper_vector(self._share, 1)
        # The noise's gradient is large, and the prior's normalisation cancels it linearly.
        linear = (
            score[:, SPECTRUM] @ self.gradient[SPECTRUM] + change[:, NOISE] * self.gradient[NOISE]
        )
        return linear + np.vecdot(score, score @ self.fisher) / 2

    @cached_property
    def _share(self) -> Array:
        """Of the signal in that variance."""
        own = 2 * np.diag(self.fisher)[SPECTRUM] / np.maximum(self.resolved, 1e-300)
        return np.maximum(self.resolved / self.field.bands.modes, own).clip(1e-5, 1 - 1e-9)

    @cached_property
    def _usual_remainder(self) -> Array:
        return self._remainder(np.ones((1, self.resolved.size)))

    def _remainder(self, power: Array) -> Array:
        """The power that exp(s) has beyond its linear part. Both are relative to `hyper`'s.

        It comes from the unresolved modes at higher k, and is white below them.
        """
        modes, usual = (
            self.field.bands.modes,
            np.exp(self.hyper[SPECTRUM]) / self.field.space.volume,
        )
        fixed = self.resolved / modes * power / (1 + self._share * (power - 1))
        unresolved = usual * power * (1 - fixed).clip(0)
        variance = (unresolved[:, 1:] @ modes[1:, None]).clip(1e-4, _MOST_VARIANCE)
        above = np.cumsum((modes * unresolved**2)[:, ::-1], axis=1)[:, ::-1]
        return _WHITENESS * (np.expm1(variance) - variance) / variance**2 * above / usual


def sample_hyper(evidence: Evidence, prior: HyperPrior, rng: np.random.Generator) -> Array:
    """Many short chains of Crank-Nicolson steps, about a Gaussian that each round fits anew."""
    peak, free = evidence.hyper, prior.free
    if not free.any():
        return peak[None]
    covariance = prior.covariance(evidence.fisher + prior.hessian(peak))[free][:, free]
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    centre, root = np.zeros(free.size), np.zeros((sd.size, free.size))
    root[:, free] = (vectors * np.sqrt(values.clip(0))).T * sd

    def misfit(white: Array) -> Array:
        """What the Gaussian leaves out of the energy."""
        change = centre + white @ root
        with np.errstate(all="ignore"):
            energy = evidence.energy(change) + prior.energy(peak + change)
        return np.nan_to_num(energy - np.vecdot(white, white) / 2, nan=np.inf, posinf=np.inf)

    white, stride = np.zeros((_WALKERS, sd.size)), 0.5
    for number in range(_ROUNDS):
        current, visited = misfit(white), []
        for _ in range(_STEPS):
            trial = math.sqrt(1 - stride**2) * white + stride * rng.standard_normal(white.shape)
            proposed = misfit(trial)
            taken = proposed < current + rng.exponential(size=_WALKERS)
            white[taken], current[taken] = trial[taken], proposed[taken]
            stride = min(1.0, stride * math.exp(taken.mean() - _ACCEPTANCE))
            visited.append(white.copy())
        kept = np.vstack(visited[_STEPS // 3 :])
        if number < _ROUNDS - 1:
            # A part of the old Gaussian stays, since few walkers give a noisy covariance.
            mean, spread = (
                kept.mean(axis=0),
                np.linalg.cholesky(0.8 * np.atleast_2d(np.cov(kept.T)) + 0.2 * np.eye(sd.size)),
            )
            centre, root = centre + mean @ root, spread.T @ root
            white = np.linalg.solve(spread, (white - mean).T).T
    return peak + centre + kept @ root


def stratified(chain: Array, size: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` draws, spread evenly over the chain's `size`, so that few stand for all."""
    ranks = ((rng.permutation(count) + 0.5) * len(chain) / count).astype(int)
    return chain[np.argsort(size)[ranks]]
