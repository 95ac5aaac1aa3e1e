"""Any likelihood as Gaussian noise about the present signal, as in Fisher's scoring.

Each datum gets the weight of its information, and the value that gives it its true score.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import TINY, Array
from ...hyperparameters import NOISE
from ...likelihoods.gaussian import GaussianLikelihood
from ...likelihoods.noise import Noise
from ...measurement.measurement import Measurement

_STEP = 1e-3  # of a finite difference: in the noise sd, or in the log of its variance
_LEAST_SIGNAL = 1e-9  # of the largest: a blurred field can round to below zero
_LEAST_WEIGHT = 1e-12  # of the largest: a datum far beyond its limit has none


@dataclass(frozen=True, eq=False)
class Scoring:
    """The defaults are those of noise that is Gaussian already."""

    measurement: Measurement  # with Gaussian noise
    log_noise: float = 0.0  # the h at which it holds
    exponent: float = 1.0  # the weights go as exp(-exponent h)
    surplus: Array | None = None  # 1 - the observed information over the expected
    steadiness: Array | None = None  # 1 + d log(weight) / d log(signal), from 0 to 1
    parameter_score: float | None = None  # of the log likelihood, in h
    parameter_information: float = 0.5  # per datum

    @classmethod
    def about(
        cls, measurement: Measurement, log_level: Array, hyper: Array, temperature: float
    ) -> "Scoring":
        likelihood, data = measurement.likelihood, measurement.data
        signal, factor = measurement.signal(log_level), math.exp(hyper[NOISE] / 2)
        if likelihood.needs_positive_signal:
            signal = np.maximum(signal, _LEAST_SIGNAL * signal.max())

        def information(at: Array, factor: float = factor) -> Array:
            found = likelihood.information(data, at, factor)
            return np.maximum(found, _LEAST_WEIGHT * found.max() + TINY)

        # While the noise is raised, a datum must not pass for an outlier: move the signal to it.
        near = signal + (1 - 1 / temperature) * (likelihood.as_signal(data) - signal)
        credence = likelihood.credence(data, near, factor)
        at_near, at_signal = information(near), information(signal)
        weight, score = credence * at_near, likelihood.score(data, near, factor)
        values = signal + temperature * score / weight
        shift = _STEP / np.sqrt(weight)
        change = likelihood.score(data, near + shift, factor) - score
        lighter = information(near, factor * math.exp(_STEP / 2))
        brighter = information(signal * (1 + _STEP))
        noise = Noise((credence * at_signal) ** -0.5)
        return cls(
            replace(measurement, data=values, likelihood=GaussianLikelihood(noise)),
            float(hyper[NOISE]),
            float(np.mean(np.log(at_near / lighter)) / _STEP),
            1 + change * shift / _STEP**2,
            (1 + np.log(brighter / at_signal) / _STEP).clip(0, 1),
            float(likelihood.parameter_score(data, near, factor).sum()),
            float(likelihood.parameter_information(data, near, factor).mean()),
        )

    def noise_factor(self, hyper: Array) -> Array:
        """On the sd of `measurement`, for one vector of hyperparameters or for rows."""
        return np.exp(self.exponent * (hyper[..., NOISE] - self.log_noise) / 2)

    def noise_gradient(self, chi_square: float, resolved: float) -> float:
        """Of minus the log evidence in h, less the n / 2 that the prior holds."""
        if self.parameter_score is not None:
            chi_square = 2 * self.parameter_score + self.measurement.data.size
        return -(chi_square + self.exponent * resolved) / 2
