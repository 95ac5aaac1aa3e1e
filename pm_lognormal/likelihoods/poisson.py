"""Counts of independent events: d ~ Poisson(exposure * signal + background)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy
from scipy import special

from ..arrays import Array
from .counts import MOST_MEAN, Counts
from .expectation import CHUNK, ExpectedLikelihood, gauss_hermite
from .likelihood import Factor, Lift
from .links import Link

_NODES = 16  # a background only rounds a corner, so few do


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """Counts, whose mean is `exposure * signal + background`.

    Each is one number, or one per datum. The background is in counts. Data of zero exposure are
    unobserved.
    """

    exposure: Any = 1.0
    background: Any = 0.0

    name = "poisson"

    def bound(self, data: Array, observed: Array, unit: str) -> tuple[Self, Array]:
        bound, observed = super().bound(data, observed, unit)
        return bound.for_data(data.ravel()[observed]), observed

    def for_data(self, data: Array) -> Self:
        return self._stand_in(data)

    def variance(self, mean: Array, factor: Factor) -> Array:
        return mean

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        mean = self.mean(signal)
        return data * np.log(mean) - mean - special.gammaln(data + 1)

    def cdf(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return special.gammaincc(np.maximum(np.floor(data) + 1, 0), self.mean(signal))

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        return scipy.stats.poisson.ppf(probability, self.mean(signal))

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        return rng.poisson(np.fmin(self.mean(signal), MOST_MEAN)).astype(float)

    def deviance(self, data: Array, signal: Array, precision: float = 1.0) -> Array:
        mean = self.mean(signal)
        return 2 * (mean - data - data * np.log(mean / np.maximum(data, 1)))

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """With e = exposure <exp(s)> and no background, score = d - e and curvature = e."""
        source = self.exposure * np.exp(mean + variance / 2)
        log_mean, share, bend = self._log_mean(data, mean, variance)
        total = source + self.background
        return ExpectedLikelihood(
            deviance=_deviance(data, total, log_mean),
            score=data * share - source,
            curvature=source - data * bend,
            # <source^2 / total>, in a form that is right whichever part is the larger
            fisher=source * (source / (source + self.background * np.exp(-variance))),
            chi_square=float(np.sum((data - total) ** 2 / total)),
        )

    def expected_deviance(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> float:
        total = self.exposure * np.exp(mean + variance / 2) + self.background
        return _deviance(data, total, self._log_mean(data, mean, variance)[0])

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Poisson, {"mu": self._mean_tensor(signal, lift)}

    def _log_mean(self, data: Array, mean: Array, variance: Array) -> tuple[Array, Any, Any]:
        """<log(exposure exp(s) + background)> where there are counts, and two derivatives."""
        log_mean = mean + np.log(self.exposure)
        if not self.background.any():
            return log_mean, 1.0, 0.0
        share, bend = np.ones(data.size), np.zeros(data.size)
        nodes, weights = gauss_hermite(_NODES)
        mixed = np.flatnonzero((data > 0) & (self.background > 0))
        for rows in (mixed[first : first + CHUNK] for first in range(0, mixed.size, CHUNK)):
            sd = np.sqrt(variance[rows]).clip(1e-6)
            source = np.exp(log_mean[rows] + sd * nodes[:, None])
            total = source + self.background[rows]
            source /= total
            log_mean[rows], share[rows] = weights @ np.log(total), weights @ source
            bend[rows] = (weights * nodes) @ source / sd
        return log_mean, share, bend

    def _tail(self, counts: Array, mean: Array, side: Any, factor: Factor) -> Array:
        at_least = np.where(counts > 0, special.gammainc(counts, mean), 1)
        return np.where(side < 0, special.gammaincc(np.maximum(counts + 1, 0), mean), at_least)


def _deviance(data: Array, mean: Array, log_mean: Array) -> float:
    return 2 * float(np.sum(mean - data - data * (log_mean - np.log(np.maximum(data, 1)))))
