"""A model of the evidence that costs microseconds, corrected by the true one at a few places.

It is that of `Variates`. So power that the data do not see may fall without limit, it cannot rise
far, and it can take the place of noise. No Gaussian in log P does so.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg

from ...arrays import TINY, Array
from ...hyperparameters import NOISE
from ..hyper import HyperPrior
from ..variates import Variates

_FARTHEST = 200.0  # of a change in log P: keeps its exponential finite
_COUNT_ERROR = 0.3  # of the number of variates in a group, relative to it
_LEAST = 0.05  # of a group's count and squares after a correction, over its count before
_WIDTH, _HEIGHT = 1.5, 1.0  # of a step; the height is its sd before any visit
_KNOTS = _WIDTH * np.arange(-4.0, 4.0)
# What no correction can follow, in the energy and in its change over one sd; and of a large miss.
_SLACK, _SLACK_SHARE = 0.3, 0.15


class Visit(NamedTuple):
    """Minus the true log posterior at `hyper`: its gradient, and its value up to a constant."""

    hyper: Array
    gradient: Array
    energy: float | None = None


@dataclass(frozen=True, eq=False)
class Evidence:
    """The model, with the prior. Its methods take rows of hyperparameters."""

    prior: HyperPrior
    centre: Array
    shares: Array  # (group, hyperparameter): of its variance at the centre. The rest is fixed.
    counts: Array  # of the variates in each group
    squares: Array  # their sum of squares, over that variance
    steps: Array  # heights of smooth steps in the likelihood's parameter, whose shape is its own
    # Behind an instrument: the powers as the data see them. Both ways over the centre's.
    apparent: Callable[[Array], Array] | None = None

    @classmethod
    def of(
        cls, prior: HyperPrior, centre: Array, variates: Variates, visits: Sequence[Visit]
    ) -> "Evidence":
        """From the `variates` at the `centre`, with their counts and squares fitted to `visits`."""
        counts, shares = variates.counts, variates.shares.copy()
        # Only a part of the noise may follow its parameter, as with counts.
        step = 1e-3 * np.eye(centre.size)[NOISE]
        shares[:, NOISE] *= -np.mean(np.log(prior.reweighting(centre, centre + step))) / step[NOISE]
        return cls(prior, centre, shares, counts, counts, 0 * _KNOTS)._fitted(visits)

    def energy(self, hyper: Array) -> Array:
        """Minus the log posterior."""
        power = self._powers(hyper)
        variance = self._variances(self.apparent(power) if self.apparent else power)
        own = (np.log(variance) @ self.counts + 1 / variance @ self.squares) / 2
        own += self._risen(hyper) @ self.steps
        return np.asarray(own + self.prior.energy(hyper) - hyper @ self.prior.normalisation)

    def gradient(self, hyper: Array) -> Array:
        """Of the energy, but for what `apparent` adds."""
        precision = 1 / self._variances(power := self._powers(hyper))
        own = ((self.counts - self.squares * precision) * precision) @ self.shares * power / 2
        own[:, NOISE] += (1 - self._risen(hyper) ** 2) @ self.steps / _WIDTH
        return np.asarray(own + self.prior.gradient(hyper) - self.prior.normalisation)

    def stiffness(self, hyper: Array) -> Array:
        """For the free hyperparameters: the rows' mean Fisher matrix, and the prior's Hessian."""
        rows = (self._slopes(hyper) * np.sqrt(self.counts / 2)[:, None]).reshape(-1, hyper.shape[1])
        whole = rows.T @ rows / len(hyper) + self.prior.hessian(hyper.mean(axis=0))
        return np.asarray(whole[np.ix_(self.prior.free, self.prior.free)])

    def _fitted(self, visits: Sequence[Visit]) -> "Evidence":
        """The energy is linear in counts and squares. Kept positive, they leave it no holes."""
        if not self.prior.free.any():
            return self
        # Before any visit, squares scatter about their count, and that is not quite sure.
        size, groups = self.counts + 1, np.arange(self.counts.size)
        sd = np.concatenate([_COUNT_ERROR * size, np.sqrt(2 * size), np.full(_KNOTS.size, _HEIGHT)])
        before = np.eye(sd.size, sd.size + 1) / sd[:, None]
        before[groups + groups.size, groups] = -1 / np.sqrt(2 * size)
        triangle = np.array(np.linalg.qr(np.vstack([self._equations(visits), before]), mode="r"))
        usual = np.concatenate([self.counts, self.squares, self.steps])
        least = np.append(_LEAST * np.tile(self.counts, 2), np.full(_KNOTS.size, -10 * _HEIGHT))
        system = triangle[:-1, :-1]
        wanted = triangle[:-1, -1] + system @ (usual - least)
        found = least + scipy.optimize.nnls(system, wanted, maxiter=100 * usual.size)[0]
        counts, squares, steps = np.split(found, [groups.size, 2 * groups.size])
        return replace(self, counts=counts, squares=squares, steps=steps)

    def _equations(self, visits: Sequence[Visit]) -> Array:
        """Rows of unit error: the effect of each count, square and step, and then the miss."""
        hyper = np.array([visit.hyper for visit in visits])
        variances, rows, trust = self._variances(self._powers(hyper)), [], np.ones(len(visits))
        misses = np.array([visit.gradient for visit in visits]) - self.gradient(hyper)
        risen, along = self._risen(hyper), np.eye(self.centre.size)[NOISE] / _WIDTH
        for i, slopes in enumerate(self._slopes(hyper) / 2):
            of_steps = np.outer(1 - risen[i] ** 2, along)
            terms = np.vstack([slopes, -slopes / variances[i, :, None], of_steps, misses[i]])
            per_sd = inverse_root(self.stiffness(hyper[[i]])) @ terms.T[self.prior.free]
            trust[i] = 1 / np.hypot(_SLACK, _SLACK_SHARE * np.linalg.norm(per_sd[:, -1]))
            rows.append(trust[i] * per_sd)
        if all(visit.energy is not None for visit in visits):
            miss = np.array([visit.energy for visit in visits]) - self.energy(hyper)
            values = np.column_stack([np.log(variances) / 2, 0.5 / variances, risen, miss])
            rows.append(trust[:, None] * (values - np.average(values, 0, trust**2)))
        return np.vstack(rows)

    def _risen(self, hyper: Array) -> Array:
        return np.asarray(np.tanh((hyper[:, NOISE, None] - self.centre[NOISE] - _KNOTS) / _WIDTH))

    def _variances(self, power: Array) -> Array:
        """Of the groups, over those at the centre."""
        return np.asarray(power @ self.shares.T + self._fixed)

    @cached_property
    def _fixed(self) -> Array:
        return np.asarray((1 - self.shares.sum(axis=1)).clip(0) + TINY)

    def _powers(self, hyper: Array) -> Array:
        return np.asarray(np.exp((hyper - self.centre).clip(-_FARTHEST, _FARTHEST)))

    def _slopes(self, hyper: Array) -> Array:
        """(row, group, hyperparameter): of the log variances."""
        power = self._powers(hyper)
        return np.asarray(self.shares * power[:, None] / self._variances(power)[..., None])


def inverse_root(matrix: Array) -> Array:
    """R with R' R the inverse. The entries may differ by many decades."""
    scale = np.diag(matrix) ** -0.5
    factor = linalg.cholesky(matrix * np.outer(scale, scale) + 1e-12 * np.eye(scale.size), True)
    return np.asarray(linalg.lapack.dtrtri(factor, lower=True)[0] * scale)
