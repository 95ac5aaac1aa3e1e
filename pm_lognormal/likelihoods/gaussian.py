"""Additive Gaussian noise, the paper's likelihood: d = signal + n, with n ~ G(n, N)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .likelihood import ExpectedLikelihood, Lift, Likelihood
from .links import Link, LinkMoments
from .noise import Noise

_LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class GaussianLikelihood(Likelihood):
    noise: Noise

    @cached_property
    def weight(self) -> Array:
        """diag(N^-1): one over the variance of each datum, given all others."""
        correlation = self.noise.correlation
        return self.noise.sd**-2.0 * (1 if correlation is None else correlation.inverse_diagonal())

    def for_data(self, data: Array) -> "GaussianLikelihood":
        return GaussianLikelihood(self.noise.for_data(data))

    def log_density(self, data: Array, signal: Array, factor: Array | float = 1.0) -> Array:
        sd = self.weight**-0.5
        score = self.noise.whiten_adjoint(self.noise.whiten(data - signal)) * sd / factor
        return -(score**2 + _LOG_TWO_PI) / 2 - np.log(factor) - np.log(sd)

    def deviance(self, data: Array, signal: Array, rows: Array | slice) -> Array:
        return ((data[rows, None] - signal) / self.noise.sd[rows, None]) ** 2

    def expected_deviance(self, data: Array, field: LinkMoments) -> float:
        return float(self.weight @ ((data - field.mean) ** 2 + field.variance))

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """<chi^2> = sum of ((d - <f>)^2 + var f) / sd^2, and its derivatives.

        Written about the residual, the terms do not cancel at high signal to noise.
        """
        f, weight = link.expected(mean, variance), precision * self.weight
        residual, fisher = data - f.mean, weight * f.slope_squared
        return ExpectedLikelihood(
            deviance=precision * self.expected_deviance(data, f),
            score=weight * (residual * f.slope - f.with_slope),
            curvature=fisher - weight * (residual * f.second - f.with_second),
            fisher=fisher,
        )

    def draw(self, signal: Array, rng: np.random.Generator, factor: Array | float = 1.0) -> Array:
        return signal + factor * self.noise.draw(signal.shape, rng)

    def observe(
        self, name: str, signal: Any, data: Array, lift: Lift, log_factor: Any = None, **kwargs: Any
    ) -> Any:
        import pymc as pm

        noise, kwargs = self.noise, kwargs | {"observed": lift("observed", data)}
        if log_factor is None:
            sd = lift("known_sd", noise.sd)
        else:
            sd = pm.Deterministic("noise_sd", lift("noise_median", noise.sd[0]) * log_factor.exp())
        if noise.correlation is None:
            return pm.Normal(name, signal, sd, **kwargs)
        return noise.correlation.observe(name, signal, sd, lift, **kwargs)
