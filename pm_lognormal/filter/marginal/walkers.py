"""Sample the model of the evidence, with many walkers at once."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM
from .evidence import Evidence, inverse_root

_WALKERS, _LEAPFROGS, _JUMPS = 128, 4, 3  # the last two in each turn
_WARM_UP, _TURNS = 6, 18
_ACCEPTANCE = 0.7
_PASSES = 3  # over the representatives


class Walkers:
    """Hamiltonian trajectories explore one regime, and jumps lead from one to another.

    In one regime fine power explains the data's scatter. In another the noise does, and the fine
    bands fall as far as the prior lets them.
    """

    def __init__(self, start: Array) -> None:
        self.hyper, self.stride = np.tile(start, (_WALKERS, 1)), 0.5
        self.rng = np.random.default_rng(0)  # the same data give the same spectrum, on any seed
        self.energy = np.zeros(_WALKERS)

    def sample(self, evidence: Evidence, turns: int = _TURNS) -> Array:
        """Rows of hyperparameters. The walkers stay where they end, for the next call."""
        if not evidence.prior.free.any():
            return self.hyper[:1]
        jumps, visited = _Jumps.of(evidence), []
        with np.errstate(all="ignore"):
            self.energy = evidence.energy(self.hyper)
            for turn in range(_WARM_UP + turns):
                if turn <= _WARM_UP:
                    root = np.zeros((evidence.prior.free.sum(), self.hyper.shape[1]))
                    root[:, evidence.prior.free] = inverse_root(evidence.stiffness(self.hyper[::4]))
                taken = self._accept(evidence, *self._trajectory(evidence, root))
                if turn < _WARM_UP:
                    self.stride = min(1.0, self.stride * np.exp(taken - _ACCEPTANCE))
                if jumps:
                    for _ in range(_JUMPS):
                        self._accept(evidence, *jumps.proposed(self.hyper, self.rng))
                visited.append(self.hyper)
        return np.vstack(visited[_WARM_UP:])

    def _trajectory(self, evidence: Evidence, root: Array) -> tuple[Array, Array]:
        hyper, first = self.hyper, self.rng.standard_normal((_WALKERS, len(root)))
        momentum, stride = first, self.stride * self.rng.uniform(0.1, 1.5, (_WALKERS, 1))
        for _ in range(_LEAPFROGS):
            hyper = hyper + stride / 2 * momentum @ root
            momentum = momentum - stride * evidence.gradient(hyper) @ root.T
            hyper = hyper + stride / 2 * momentum @ root
        return hyper, (np.vecdot(first, first) - np.vecdot(momentum, momentum)) / 2

    def _accept(self, evidence: Evidence, trial: Array, log_ratio: Array) -> float:
        """Metropolis and Hastings' rule. Returns the share that was taken."""
        energy = evidence.energy(trial)
        taken = energy - log_ratio < self.energy + self.rng.exponential(size=_WALKERS)
        self.hyper = np.where(taken[:, None], trial, self.hyper)
        self.energy = np.where(taken, energy, self.energy)
        return float(taken.mean())


@dataclass(frozen=True, eq=False)
class _Jumps:
    """Draw all bands finer than a random one afresh from the prior, given the coarser."""

    evidence: Evidence
    mean: Array  # of the prior's Gaussian part
    root: Array  # lower triangular: a band depends on its own innovation and the coarser ones'
    inverse: Array
    as_noise: Array  # the noise variance that each band's power mimics, over the centre's

    @classmethod
    def of(cls, evidence: Evidence) -> "_Jumps | None":
        spectrum = evidence.prior.problem.field_prior.spectrum
        if spectrum is None:
            return None
        # Any Gaussian would be valid. A band that is tied to no other gets an sd of 3.
        alone = ~spectrum.precision.any(axis=1)
        precision = spectrum.precision + np.diag(alone / 9 + 1e-6)
        inverse = linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
        mean = np.where(alone, evidence.centre[SPECTRUM], spectrum.centre)
        overlap = (evidence.counts * evidence.shares[:, NOISE]) @ evidence.shares
        return cls(evidence, mean, np.linalg.inv(inverse), inverse, overlap / overlap[NOISE])

    def proposed(self, hyper: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Trials, and the log of the ratio of the proposal's densities back and forth."""
        count, bands = len(hyper), self.mean.size
        finer = np.arange(bands) >= rng.integers(1, bands + 1, (count, 1))
        renewed = finer * np.exp(rng.uniform(-2.5, 1, (count, 1))).clip(max=1)
        old = (hyper[:, SPECTRUM] - self.mean) @ self.inverse.T
        new = np.sqrt(1 - renewed**2) * old + renewed * rng.standard_normal(old.shape)
        trial, log_ratio = hyper.copy(), (np.vecdot(new, new) - np.vecdot(old, old)) / 2
        trial[:, SPECTRUM] += (new - old) @ self.root.T
        if self.evidence.prior.free[NOISE]:
            # Half the walkers' noise makes up for the change in power, and half's walks freely.
            before, after = (np.exp(x - self.evidence.centre) for x in (hyper, trial))
            follows = np.log1p((before - after) @ self.as_noise / before[:, NOISE])
            walks = np.exp(rng.uniform(-2, 1.5, count)) * rng.standard_normal(count)
            does_follow = rng.random(count) < 0.5
            trial[:, NOISE] += np.where(does_follow, follows, walks)
            log_ratio -= np.where(does_follow, follows, 0)
        return trial, log_ratio


def representatives(evidence: Evidence, cloud: Array, count: int) -> Array:
    """`count` rows of the `cloud`, so that few stand for all.

    They are spread evenly over its noise level, or else over its fine power. Within that, they are
    swapped until they have its moments, of the powers and of their logarithms.
    """
    free = evidence.prior.free
    if not free.any():
        return cloud[:1]
    size = cloud[:, NOISE]
    if not free[NOISE]:
        modes = evidence.prior.problem.field_prior.bands.modes
        unresolved = (modes - evidence.counts @ evidence.shares[:, SPECTRUM]).clip(0)
        size = np.exp(cloud[:, 1:NOISE]) @ unresolved[1:]
    logs = _standardised(cloud[:, free])
    powers = _standardised(np.exp(cloud - cloud.max(axis=0))[:, free])
    moments = np.hstack([logs, (logs**2 - 1) / 2, powers])
    strata = np.array_split(np.argsort(size), min(count, len(cloud)))
    picked = np.array([rows[rows.size // 2] for rows in strata])
    error = moments[picked].sum(axis=0)
    for i in np.tile(np.random.default_rng(0).permutation(len(strata)), _PASSES):
        errors = error - moments[picked[i]] + moments[strata[i]]
        best = np.argmin(np.vecdot(errors, errors))
        picked[i], error = strata[i][best], errors[best]
    return np.asarray(cloud[picked])


def _standardised(columns: Array) -> Array:
    return np.asarray((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12))
