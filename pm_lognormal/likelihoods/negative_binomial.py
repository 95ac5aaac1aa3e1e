"""Counts that scatter more than Poisson's: their variance is mean + dispersion * mean^2."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy
from scipy import special

from ..arrays import Array
from .counts import MOST_MEAN, Counts
from .likelihood import Factor, Lift
from .per_datum import positive

_MEDIAN_DISPERSION = 0.1  # of its prior: each rate is off by about a third


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """Counts of mean `exposure * signal + background`, and variance `mean + dispersion * mean^2`.

    Each is one number, or one per datum. A dispersion of None is inferred.
    """

    exposure: Any = 1.0
    background: Any = 0.0
    dispersion: Any = None

    name, parameter, nodes = "negative-binomial", "dispersion", 20

    def bound(self, data: Array, observed: Array, unit: str) -> tuple[Self, Array]:
        bound, observed = super().bound(data, observed, unit)
        inferred = self.dispersion is None
        given = _MEDIAN_DISPERSION if inferred else self.dispersion
        bound = bound._with(dispersion=positive(given, "dispersion", data, observed))
        return bound._stand_in(data.ravel()[observed], inferred), observed

    def for_data(self, data: Array) -> Self:
        return self._stand_in(data, self.noise.inferred)

    def value(self, factor: Factor = 1.0) -> Any:
        return self.dispersion * factor**2

    def variance(self, mean: Array, factor: Factor) -> Array:
        return mean * (1 + self.value(factor) * mean)

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        size = 1 / self.value(factor)
        odds = self.mean(signal) / size
        ways = -special.betaln(size, data + 1) - np.log(data + size)
        return ways - data * np.log1p(1 / odds) - size * np.log1p(odds)

    def cdf(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        size = 1 / self.value(factor)
        at_most = special.betainc(size, np.floor(data) + 1, size / (size + self.mean(signal)))
        return np.where(data < 0, 0, at_most)

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        size = 1 / self.value(factor)
        return scipy.stats.nbinom.ppf(probability, size, size / (size + self.mean(signal)))

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        size = 1 / self.value(factor)
        rate = rng.gamma(size, self.mean(signal) / size)
        return rng.poisson(np.fmin(rate, MOST_MEAN)).astype(float)

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        size, mean = 1 / self.value(factor), self.mean(signal)
        ways = special.digamma(data + size) - special.digamma(size)
        return size * (np.log1p(mean / size) - ways + (data - mean) / (size + mean))

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """It has no closed form. This has the right limits for few counts and for many."""
        size, mean = 1 / self.value(factor), self.mean(signal)
        many = size**2 * special.polygamma(1, size) - size
        return mean**2 / (2 * size * (size + 1) + (4 * size + mean / many) * mean)

    def reweighting(self, data: Array, start: float, end: float) -> Factor:
        excess = self.dispersion * data
        return (1 + excess * math.exp(start)) / (1 + excess * math.exp(end))

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        dispersion = self._parameter_tensor(lift, None if log_factor is None else 2 * log_factor)
        return pm.NegativeBinomial, {"mu": self._mean_tensor(signal, lift), "alpha": 1 / dispersion}

    def _tail(self, counts: Array, mean: Array, side: Any, factor: Factor) -> Array:
        size = 1 / self.value(factor)
        at_most = special.betainc(size, counts + 1, size / (size + mean))
        at_least = special.betainc(counts, size, mean / (size + mean))
        return np.where(
            side < 0, np.where(counts < 0, 0, at_most), np.where(counts > 0, at_least, 1)
        )
