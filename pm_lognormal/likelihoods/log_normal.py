"""Errors in proportion to the signal: log d ~ G(log signal - sd^2 / 2, sd^2), so <d> = signal."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from .expectation import ExpectedLikelihood
from .gaussian import LOG_TWO_PI, hazard
from .likelihood import Factor, Lift, Likelihood
from .links import Link
from .noise import Noise, unknown_noise
from .per_datum import positive, real_values, refuse


@dataclass(frozen=True, eq=False)
class LogNormal(Likelihood):
    """Positive data whose errors are in proportion to the signal, which is their mean.

    sd: that of a datum's logarithm, so about its relative error; one number, one per datum, or
        None to infer it.
    """

    sd: Any = None

    name, parameter, needs_positive_signal = "lognormal", "sd", True
    misfit_name = "reduced chi-square of the logarithms"

    def bound(self, data: Array, observed: Array, unit: str) -> tuple[Self, Array]:
        values = real_values(data, observed, "LogNormal")
        advice = "give its detection limit as a censored datum, or use Gaussian noise"
        refuse(values <= 0, values, observed, "Log-normal data must be positive", advice)
        if self.sd is None:
            level = unknown_noise(np.log(values), values.size, size=1.0)
        else:
            level = Noise(positive(self.sd, "sd", data, observed))
        return self._with(sd=level.sd, noise=level).for_data(values), observed

    def for_data(self, data: Array) -> Self:
        return self._with(noise=Noise(self.sd * data, self.noise.inferred))

    def centred_on(self, measured: Array) -> Self:
        sd = unknown_noise(np.log(measured), self.sd.size).sd
        return self._with(sd=sd, noise=Noise(self.noise.sd * sd / self.sd, inferred=True))

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        z = self._z(data, signal, factor)
        return -(z**2 + LOG_TWO_PI) / 2 - np.log(self.value(factor) * data)

    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return special.log_ndtr(-side * self._z(data, signal, factor))

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        return self._at(special.ndtri(probability), signal, factor)

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        return self._at(rng.standard_normal(signal.shape), signal, factor)

    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._z(data, signal, factor) ** 2

    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._z(data, signal, factor) / (self.value(factor) * signal)

    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return side * hazard(side * self._z(data, signal, factor)) / (self.value(factor) * signal)

    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return (self.value(factor) * signal) ** -2.0

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        z = self._z(data, signal, factor)
        return (z * (z - self.value(factor)) - 1) / 2

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.zeros_like(signal) + 0.5 + self.value(factor) ** 2 / 4

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """In s = log signal, this is Gaussian noise."""
        sd = self.value(1 / math.sqrt(precision))
        z, weight = (np.log(data) - mean) / sd + sd / 2, sd**-2.0
        deviance = float(z @ z + variance @ weight)
        return ExpectedLikelihood(deviance, z / sd, weight, weight, deviance - float(z @ sd))

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        sd = self._parameter_tensor(lift, log_factor)
        return pm.LogNormal, {"mu": pm.math.log(signal) - sd**2 / 2, "sigma": sd}

    def _z(self, data: Array, signal: Array, factor: Factor) -> Array:
        sd = self.value(factor)
        return (np.log(np.maximum(data, TINY)) - np.log(np.maximum(signal, TINY))) / sd + sd / 2

    def _at(self, z: Array, signal: Array, factor: Factor) -> Array:
        sd = self.value(factor)
        return signal * np.exp(sd * (z - sd / 2))
