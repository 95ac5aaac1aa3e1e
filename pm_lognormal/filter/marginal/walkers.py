"""Sample the model of the evidence, with many walkers at once."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...arrays import TINY, Array
from ...hyperparameters import NOISE, SPECTRUM
from .evidence import Evidence, inverse_root

_WALKERS, _LEAPFROGS = 128, 4
# Jumps in each turn. It takes dozens to cross between regimes, of which a loose noise level tells.
_FEW_JUMPS, _MANY_JUMPS, _LOOSE = 2, 8, 0.1
_ALONE = 0.35  # the share of the jumps in which only the noise moves
_WARM_UP, _TURNS = 6, 18
_DRIFT, _MOST_DOUBLINGS = 2.5, 4  # in standard errors of the walkers' mean; and of the turns
_ACCEPTANCE = 0.7
_WEIGHT = 3.0  # of a relative error in a variance, against one of an sd in a logarithm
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
                    for _ in range(
                        _MANY_JUMPS if self.hyper[:, NOISE].std() > _LOOSE else _FEW_JUMPS
                    ):
                        self._accept(evidence, *jumps.proposed(self.hyper, self.rng))
                visited.append(self.hyper)
        return np.vstack(visited[_WARM_UP:])

    def at_rest(self, evidence: Evidence) -> tuple[Array, bool]:
        """Rows as from `sample`, once the noise level has stopped drifting; and whether it drifted.

        The walkers start in the regime of the peak, which may hold next to none of the mass.
        """
        for doublings in range(_MOST_DOUBLINGS + 1):
            before, cloud = self.hyper, self.sample(evidence, _TURNS * 2**doublings)
            change = np.exp(self.hyper[:, NOISE]) - np.exp(before[:, NOISE])
            if abs(change.mean()) <= _DRIFT * change.std() / _WALKERS**0.5:
                break
        return cloud[-_TURNS * _WALKERS :], doublings > 0

    def move_to(self, cloud: Array, weights: Array) -> None:
        """Resample them, systematically: that shifts them between regimes faster than jumps do."""
        levels = (np.arange(_WALKERS) + self.rng.random()) / _WALKERS
        order = np.argsort(cloud[:, NOISE], kind="stable")
        rows = np.searchsorted(np.cumsum(weights[order]), levels).clip(max=len(cloud) - 1)
        self.hyper = cloud[order[rows]]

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
        count, bands, inferred = len(hyper), self.mean.size, self.evidence.prior.free[NOISE]
        # Either the noise walks alone, or it makes up for the change in power.
        alone = rng.random(count) < _ALONE * inferred
        finer = np.arange(bands) >= rng.integers(bands // 3, bands, (count, 1))
        renewed = finer * ~alone[:, None] * np.exp(rng.uniform(-1.5, 1, (count, 1))).clip(max=1)
        old = (hyper[:, SPECTRUM] - self.mean) @ self.inverse.T
        new = np.sqrt(1 - renewed**2) * old + renewed * rng.standard_normal(old.shape)
        trial, log_ratio = hyper.copy(), (np.vecdot(new, new) - np.vecdot(old, old)) / 2
        trial[:, SPECTRUM] += (new - old) @ self.root.T
        if inferred:
            before, after = (np.exp(x - self.evidence.centre) for x in (hyper, trial))
            follows = np.log1p((before - after) @ self.as_noise / before[:, NOISE])
            walks = np.exp(rng.uniform(-1, 1.5, count)) * rng.standard_normal(count)
            trial[:, NOISE] += follows + alone * walks
            log_ratio -= follows
        return trial, log_ratio


def representatives(evidence: Evidence, cloud: Array, count: int) -> Array:
    """`count` rows of the `cloud`, so that few stand for all.

    They are spread evenly over its noise level, or else over its fine power. Within that, they are
    swapped until they have its moments, of the powers and of their logarithms.
    """
    free = evidence.prior.free
    if not free.any():
        return cloud[:1]
    logs = _standardised(cloud[:, free])
    # The variance at and below each scale is what the map's own is made of.
    modes = evidence.prior.problem.field_prior.bands.modes
    finer = np.cumsum((modes * np.exp(cloud[:, SPECTRUM]))[:, ::-1], axis=1)
    variances = np.column_stack([finer, np.exp(cloud[:, NOISE])]) + TINY
    excess = variances / variances.mean(axis=0) - 1
    moments = np.hstack([logs, (logs**2 - 1) / 2, _WEIGHT * excess / excess.std(axis=0).clip(1)])
    strata = np.array_split(_ranked(evidence, cloud), min(count, len(cloud)))
    picked = np.array([rows[rows.size // 2] for rows in strata])
    error = moments[picked].sum(axis=0)
    for i in np.tile(np.random.default_rng(0).permutation(len(strata)), _PASSES):
        errors = error - moments[picked[i]] + moments[strata[i]]
        best = np.argmin(np.vecdot(errors, errors))
        picked[i], error = strata[i][best], errors[best]
    return np.asarray(cloud[picked])


def scouts(evidence: Evidence, cloud: Array, count: int) -> Array:
    """Rows at which to check the model. Two are at its ends, where another regime may begin."""
    if count < 3 or not evidence.prior.free.any():
        return cloud[:0]
    ends = cloud[_ranked(evidence, cloud)[[0, -1]]]
    ends[0, NOISE] -= (np.median(cloud[:, NOISE]) - ends[0, NOISE]) / 2  # a plateau may lie beyond
    return np.vstack([ends, representatives(evidence, cloud, count - 2)])


def _ranked(evidence: Evidence, cloud: Array) -> Array:
    """The rows, in the order of their noise level, or else of the power that the data miss."""
    if evidence.prior.free[NOISE]:
        return np.argsort(cloud[:, NOISE])
    modes = evidence.prior.problem.field_prior.bands.modes
    unresolved = (modes - evidence.counts @ evidence.shares[:, SPECTRUM]).clip(0)
    return np.argsort(np.exp(cloud[:, 1:NOISE]) @ unresolved[1:])


def _standardised(columns: Array) -> Array:
    return np.asarray((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12))
