"""What the likelihoods of counts share. Their mean is exposure * signal + background."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from ..arrays import TINY, Array
from ..errors import InputError
from .likelihood import Factor, Lift, Likelihood
from .noise import Noise
from .per_datum import positive, real_values, refuse

MOST_MEAN = 1e18  # NumPy draws no larger count


class Counts(Likelihood):
    misfit_name = "reduced Pearson chi-square"
    is_discrete = needs_positive_signal = True

    exposure: Any
    background: Any

    def bound(self, data: Array, observed: Array, unit: str) -> tuple[Self, Array]:
        counts = real_values(data, observed, type(self).__name__)
        advice = "give the raw counts, and any background as background="
        refuse(counts < 0, counts, observed, "Counts cannot be negative", advice)
        advice = "give the raw counts, and what they were divided by as exposure="
        refuse(counts != np.rint(counts), counts, observed, "Counts must be whole numbers", advice)
        exposure = positive(self.exposure, "exposure", data, observed, or_zero=True)
        background = positive(self.background, "background", data, observed, or_zero=True)
        impossible = (counts > 0) & (exposure == 0) & (background == 0)
        rule = "Nothing can be counted at zero exposure"
        refuse(impossible, counts, observed, rule, "mask it, or check the exposure")
        seen = exposure > 0  # the others say nothing of the signal
        if not seen.any():
            raise InputError("Nothing is observed: the exposure is zero for every datum.")
        return self._with(exposure=exposure[seen], background=background[seen]), observed[seen]

    def as_signal(self, data: Array) -> Array:
        return (data - self.background) / self.exposure

    def mean(self, signal: Array) -> Array:
        # A blurred signal can round to just below zero.
        return np.maximum(self.exposure * signal + self.background, TINY)

    @abstractmethod
    def variance(self, mean: Array, factor: Factor) -> Array:
        """Of a count with this mean."""

    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = np.log(self._tail(np.floor(data), self.mean(signal), side, factor))
            # Where a tail underflows, its first term is nearly all of it.
            return np.fmax(tail, self.log_density(np.floor(data), signal, factor))

    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        mean = self.mean(signal)
        return (data - mean) ** 2 / self.variance(mean, factor)

    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        mean = self.mean(signal)
        return self.exposure * (data - mean) / self.variance(mean, factor)

    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self.exposure**2 / self.variance(self.mean(signal), factor)

    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        """The chance of at least k rises with the mean at the rate k p(k) / mean."""
        first = data + (side < 0)
        log_ratio = self.log_density(first, signal, factor) - self.log_tail(
            data, signal, side, factor
        )
        rate = np.exp(log_ratio) * first / self.mean(signal)
        return side * self.exposure * np.where(side < 0, np.minimum(rate, 1), rate)

    @abstractmethod
    def _tail(self, counts: Array, mean: Array, side: Any, factor: Factor) -> Array: ...

    def _stand_in(self, counts: Array, inferred: bool = False) -> Self:
        sd = np.sqrt(self.variance(counts + 1, 1.0)) / self.exposure
        return self._with(noise=Noise(sd, inferred))

    def _mean_tensor(self, signal: Any, lift: Lift) -> Any:
        return lift("exposure", self.exposure) * signal + lift("background", self.background)
