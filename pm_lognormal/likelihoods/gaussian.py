"""Additive Gaussian noise, the paper's likelihood: d = signal + n, with n ~ G(n, N)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import Array
from .expectation import ExpectedLikelihood
from .likelihood import Factor, Lift, Likelihood
from .links import Link, LinkMoments
from .noise import Noise, unknown_noise

LOG_TWO_PI = math.log(2 * math.pi)


def hazard(z: Array) -> Array:
    """The standard normal density over its tail beyond z."""
    return math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2))


@dataclass(frozen=True, eq=False)
class GaussianLikelihood(Likelihood):
    noise: Noise

    name, parameter = "gaussian", "sd"

    @cached_property
    def weight(self) -> Array:
        """diag(N^-1): one over the variance of each datum, given all others."""
        correlation = self.noise.correlation
        return self.noise.sd**-2.0 * (1 if correlation is None else correlation.inverse_diagonal())

    def for_data(self, data: Array) -> "GaussianLikelihood":
        return GaussianLikelihood(self.noise.for_data(data))

    def centred_on(self, measured: Array) -> Self:
        return type(self)(unknown_noise(measured, self.noise.sd.size))

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.noise.take(rows))

    def value(self, factor: Factor = 1.0) -> Any:
        return self.noise.sd * factor

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        sd = self.weight**-0.5
        score = self.noise.whiten_adjoint(self.noise.whiten(data - signal)) * sd / factor
        return -(score**2 + LOG_TWO_PI) / 2 - np.log(factor) - np.log(sd)

    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return special.log_ndtr(side * (signal - data) / self.value(factor))

    def cdf(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return special.ndtr((data - signal) / self.value(factor))

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        return signal + self.value(factor) * special.ndtri(probability)

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        return signal + factor * self.noise.draw(signal.shape, rng)

    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return (self.noise.whiten(data - signal) / factor) ** 2

    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self.noise.whiten_adjoint(self.noise.whiten(data - signal)) / factor**2

    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        sd = self.value(factor)
        return side * hazard(side * (data - signal) / sd) / sd

    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.zeros_like(signal) + self.weight / factor**2

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return (self.misfit(data, signal, factor) - 1) / 2

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.full_like(signal, 0.5)

    def deviance(self, data: Array, signal: Array, precision: float = 1.0) -> Array:
        return precision * ((data - signal) / self.noise.sd) ** 2

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """<chi^2> = sum of ((d - <f>)^2 + var f) / sd^2, and its derivatives.

        Written about the residual, the terms do not cancel at high signal to noise.
        """
        f, weight = link.expected(mean, variance), precision * self.weight
        residual, fisher = data - f.mean, weight * f.slope_squared
        chi_square = precision * self._chi_square(data, f)
        return ExpectedLikelihood(
            deviance=chi_square,
            score=weight * (residual * f.slope - f.with_slope),
            curvature=fisher - weight * (residual * f.second - f.with_second),
            fisher=fisher,
            chi_square=chi_square,
        )

    def expected_deviance(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> float:
        return precision * self._chi_square(data, link.expected(mean, variance))

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        return pm.Normal, {"mu": signal, "sigma": self._parameter_tensor(lift, log_factor)}

    def observe(
        self, name: str, signal: Any, data: Array, lift: Lift, log_factor: Any = None, **kwargs: Any
    ) -> Any:
        if self.noise.correlation is None:
            return super().observe(name, signal, data, lift, log_factor, **kwargs)
        kwargs["observed"], sd = lift("observed", data), self._parameter_tensor(lift, log_factor)
        return self.noise.correlation.observe(name, signal, sd, lift, **kwargs)

    def _chi_square(self, data: Array, field: LinkMoments) -> float:
        return float(self.weight @ ((data - field.mean) ** 2 + field.variance))
