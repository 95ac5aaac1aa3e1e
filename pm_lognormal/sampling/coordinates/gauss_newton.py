"""A problem about one field, as least squares with Fisher's weights."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, noise_factor
from ...problem import Problem
from ...responses.linear import LinearMap

CLOSE = 0.1  # in log P, in sds or in chi-square: coordinates need be no better than this
_MOST_CG_STEPS = 500  # reached only if the guess is poor

Curvature = Callable[[Array], Array]  # of minus the log likelihood, in s at the sites


class GaussNewton:
    """At given hyperparameters. Its `latent` vectors are standard normal under the prior: xi, and
    then the covariates' coefficients unless those are `held`."""

    def __init__(self, problem: Problem, hyper: Array, held: Array | None = None) -> None:
        self.problem, self.measurement, self.hyper = problem, problem.measurement, hyper
        self.amplitude = problem.field_prior.amplitude(hyper[SPECTRUM])
        self.factor = float(noise_factor(hyper))
        columns = problem.covariates.at_sites
        self.level = problem.offset + (0 if held is None else held @ columns)
        self.columns = columns if held is None else columns[:0]

    def to_sites(self, latent: Array) -> Array:
        modes, coefficients = np.split(latent, [self.amplitude.size], axis=-1)
        field = self.problem.space.synthesize(self.amplitude * modes)
        return self.measurement.sites.forward(field) + coefficients @ self.columns

    def to_latent(self, sites: Array) -> Array:
        modes = self.amplitude * self.problem.space.adjoint(self.measurement.sites.adjoint(sites))
        return np.concatenate([modes, sites @ self.columns.T], axis=-1)

    def linked(self, latent: Array) -> tuple[Array, Array]:
        """The linked field at the sites, and its derivative in s."""
        link, s = self.measurement.link, self.level + self.to_sites(latent)
        return link(s), link.slope(s)

    def signal(self, latent: Array) -> Array:
        return self.measurement.record(self.linked(latent)[0])

    def energy(self, latent: Array) -> float:
        """Minus twice the log posterior, up to a constant."""
        data, likelihood = self.measurement.data, self.measurement.likelihood
        with np.errstate(all="ignore"):
            if self.measurement.has_gaussian_noise:  # which may be correlated
                deviance = likelihood.misfit(data, self.signal(latent), self.factor)
            else:
                deviance = likelihood.deviance(data, self.signal(latent), self.factor**-2)
            return float(deviance.sum() + latent @ latent)

    def score(self, latent: Array) -> Array:
        """The gradient of the log likelihood, in s at the sites."""
        data, likelihood = self.measurement.data, self.measurement.likelihood
        score = likelihood.score(data, self.signal(latent), self.factor)
        if instrument := self.measurement.instrument:
            score = instrument.adjoint(score)
        return np.asarray(self.linked(latent)[1] * score)

    def gradient(self, latent: Array) -> Array:
        """Of the log posterior."""
        return self.to_latent(self.score(latent)) - latent

    def whitening(self, latent: Array) -> LinearMap:
        """From changes of the signal to units of the data's scatter."""
        data, likelihood = self.measurement.data, self.measurement.likelihood
        shape, noise = (data.size, data.size), likelihood.noise
        if self.measurement.has_gaussian_noise:
            return LinearMap(
                shape,
                lambda x: noise.whiten(x) / self.factor,
                lambda x: noise.whiten_adjoint(x) / self.factor,
            )
        weight = np.sqrt(likelihood.information(data, self.signal(latent), self.factor))
        return LinearMap(shape, weight.__mul__, weight.__mul__)

    def curvature(self, latent: Array) -> Curvature:
        slope, white = self.linked(latent)[1], self.whitening(latent)
        if instrument := self.measurement.instrument:
            white = white @ instrument
        return lambda s: slope * white.adjoint(white.forward(slope * s))

    def precision(self, curvature: Curvature, latent: Array) -> Array:
        return latent + self.to_latent(curvature(self.to_sites(latent)))

    def solve(self, curvature: Curvature, source: Array) -> Array:
        """The inverse of `precision`, roughly."""
        shape = source.size, source.size
        operator = LinearOperator(shape, partial(self.precision, curvature), dtype=float)
        return cg(operator, source, rtol=0, atol=CLOSE, maxiter=_MOST_CG_STEPS)[0]

    def noise_information(self, latent: Array) -> float:
        """What a datum tells of the likelihood's parameter: 1 for Gaussian noise."""
        data, likelihood = self.measurement.data, self.measurement.likelihood
        return 2 * likelihood.parameter_information(data, self.signal(latent), self.factor).mean()


def noise_share(problem: Problem, hyper: Array) -> float:
    """The share of a change in the likelihood's parameter that the data's weight follows: all of
    it for a noise level, and less for a dispersion, which only adds to Poisson's scatter."""
    measurement, h = problem.measurement, hyper[NOISE]
    ratios = measurement.likelihood.reweighting(measurement.data, h + 0.5, h - 0.5)
    return math.log(np.mean(ratios))
