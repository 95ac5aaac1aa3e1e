"""Leave-one-out without refits. A datum's cavity is the posterior at its site without it.

Vehtari, Mononen, Tolvanen, Sivula and Winther 2016, "Bayesian leave-one-out cross-validation
approximations for Gaussian latent variable models".
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..estimate import Cavities
from ..hyperparameters import NOISE
from ..likelihoods.censored import Censored
from ..likelihoods.gaussian import GaussianLikelihood
from ..likelihoods.links import Identity
from ..likelihoods.noise import Noise
from ..measurement.measurement import Measurement
from .predictive import Predictive

_LEAST_KEPT = 1e-13  # of a site's precision: less is rounding
_MOST_LOST = 0.02  # the share of the data that may lack a cavity
_MOST_WIDER = 4.0  # a cavity's variance under one spectrum, over its median under all
_MOST_APART = 2.0  # and over the filter's
_STEP = 1e-3  # of a finite difference: in sd, or in a log
_MOST_PULL = 3.0  # of one datum on the hyperparameters, in their sd: beyond it no line holds


def of_sites(
    mean: Array, variance: Array, score: Array, kept: Array, noise_factor: float = 1.0
) -> Cavities:
    """From the posterior of s at the sites, and the slope of each datum's log likelihood there.

    `kept` = 1 - curvature * variance is the share of the precision that the other data give.
    """
    lost = ~(kept > _LEAST_KEPT)  # where outliers lean on a datum, nothing proper is left of it
    wider = variance / np.where(lost, 0.1, kept)
    if kept.max() > 1:  # negative curvature, which must not make a cavity wider than any prior
        wider = np.minimum(wider, 2 * (mean.var() + variance.max()))
    return Cavities(mean - wider * score, wider, noise_factor, doubt=_doubt(lost))


def of_data(
    measurement: Measurement,
    slope: Array,
    precision: Array,
    noise_factor: float = 1.0,
    doubt: str = "",
) -> Cavities:
    """For Gaussian data of covariance K, from K^-1 (data - their prior mean) and diag(K^-1)."""
    own = noise_factor**2 / measurement.likelihood.information(*[measurement.data] * 2)
    lost = ~(precision * own > _LEAST_KEPT)
    total = 1 / np.where(lost, 0.1 / own, precision)
    mean, variance = measurement.data - slope * total, np.maximum(total - own, _LEAST_KEPT * own)
    return Cavities(mean, variance, noise_factor, of_signal=True, doubt=doubt or _doubt(lost))


def predictive(measurement: Measurement, cavities: Cavities) -> Predictive:
    """Of each datum, before any limit clips it."""
    likelihood, link = measurement.likelihood, measurement.link
    likelihood = likelihood.inner if isinstance(likelihood, Censored) else likelihood
    mean, variance = cavities.mean, cavities.variance
    if isinstance(likelihood, GaussianLikelihood):  # of the noise, what that of the others leaves
        likelihood = GaussianLikelihood(Noise(likelihood.weight**-0.5))
    if cavities.of_signal and likelihood.needs_positive_signal:
        # A log-normal signal of those moments, with a mean that never quite reaches zero.
        mean = np.maximum(mean, np.sqrt(variance) / 2)
        variance = np.log1p(variance / mean**2)
        mean = np.log(mean) - variance / 2
    elif cavities.of_signal:
        link = Identity()
    factor = np.broadcast_to(cavities.noise_factor, mean.shape)
    return Predictive(likelihood, link, mean, np.sqrt(variance) + TINY**0.25, factor)


def sides(measurement: Measurement) -> Array:
    """-1 for each datum that lay below its value, +1 above it, 0 if it was measured."""
    likelihood, data = measurement.likelihood, measurement.data
    return likelihood.side(data) if isinstance(likelihood, Censored) else np.zeros(data.size, int)


def log_density(measurement: Measurement, cavities: Cavities) -> Array:
    """Of each datum; for a censored one, the log of its chance."""
    new, data, side = predictive(measurement, cavities), measurement.data, sides(measurement)
    values = new.log_density(data)
    for sign in np.unique(side[side != 0]):
        at = np.flatnonzero(side == sign)
        values[at] = np.log(new[at].tail(data[at], sign) + TINY)
    return values


def averaged(measurement: Measurement, parts: Sequence[Cavities], weights: Array) -> Cavities:
    """Over draws of the hyperparameters, whose `weights` are given all data.

    Without a datum, each draw's weight is divided by the density that it gives to that datum.
    """
    variances = np.array([part.variance for part in parts])
    surprise = -np.array([log_density(measurement, part) for part in parts])
    # Truncated as by Ionides 2008, but from the median, which one wild draw cannot move.
    surprise = np.minimum(surprise - np.median(surprise, axis=0), np.log(len(parts)) / 2)
    # Negative curvature nearby can leave one draw's cavity all but improper.
    sound = variances <= _MOST_WIDER * np.median(variances, axis=0)
    shares = (weights[:, None] + TINY) * np.exp(surprise) * sound
    shares /= shares.sum(axis=0)
    means = np.array([part.mean for part in parts])
    mean = np.sum(shares * means, axis=0)
    variance = np.sum(shares * ((means - mean) ** 2 + variances), axis=0)
    factor = np.sqrt(np.array([part.noise_factor**2 for part in parts]) @ shares)
    heaviest = parts[int(np.argmax(weights))]
    return replace(heaviest, mean=mean, variance=variance, noise_factor=factor)


def steadied(matched: Cavities, variational: Cavities) -> Cavities:
    """Those of expectation propagation, except where they are far wider than the filter's.

    Beside an outlier a datum may be all that offsets its negative curvature, which a refit without
    that datum would not keep.
    """
    wild = matched.variance > _MOST_APART * variational.variance
    mean = np.where(wild, variational.mean, matched.mean)
    return replace(
        matched, mean=mean, variance=np.where(wild, variational.variance, matched.variance)
    )


def refitted(
    measurement: Measurement,
    cavities: Cavities,
    mean_slopes: Array,
    variance_slopes: Array,
    hyper_cov: Array,
) -> Cavities:
    """With each datum's pull on the best hyperparameters undone, by one Newton step.

    The slopes are those of the cavities' mean and variance: a row for each datum, and a column
    for each hyperparameter, with the noise last.
    """
    if not hyper_cov.any():
        return cavities
    mean, variance, factor = cavities.mean, cavities.variance, cavities.noise_factor
    growth, nudge, there = (
        variance_slopes / variance[:, None],
        _STEP * variance**0.5,
        log_density(measurement, cavities),
    )

    def change(**moved: Any) -> Array:
        return (log_density(measurement, replace(cavities, **moved)) - there)[:, None]

    pull = change(mean=mean + nudge) / nudge[:, None] * mean_slopes
    pull += change(variance=variance * np.exp(_STEP)) / _STEP * growth
    if hyper_cov[NOISE, NOISE]:
        pull[:, NOISE] += change(noise_factor=factor * np.exp(_STEP / 2))[:, 0] / _STEP
    pull = np.nan_to_num(pull, posinf=0, neginf=0)
    move = -pull @ hyper_cov
    move /= np.maximum(1, np.sqrt(np.abs(np.vecdot(move, pull))) / _MOST_PULL)[:, None]
    return replace(
        cavities,
        mean=mean + np.vecdot(move, mean_slopes),
        variance=variance * np.exp(np.vecdot(move, growth).clip(-2, 2)),
        noise_factor=factor * np.exp(move[:, NOISE].clip(-2, 2) / 2),
    )


def with_noise_slopes(
    measurement: Measurement, cavities: Cavities, hyper: Array, of_mean: Array, of_variance: Array
) -> tuple[Array, Array]:
    """The slopes for `refitted`, from those in each log P and then in any covariates' log variance.

    More noise moves the mean as less of all those would, and then scales the variance up.
    """
    h, data = hyper[NOISE], measurement.data
    exponent = -np.mean(np.log(measurement.likelihood.reweighting(data, h, h + _STEP))) / _STEP
    by_noise = -of_mean.sum(axis=1), cavities.variance - of_variance.sum(axis=1)
    mean, variance = (
        np.column_stack([slopes[:, : hyper.size - 1], exponent * column])
        for slopes, column in zip((of_mean, of_variance), by_noise, strict=True)
    )
    return mean, variance


def _doubt(lost: Array) -> str:
    if lost.mean() <= _MOST_LOST:
        return ""
    return f"without one of {lost.sum():,} of the data, the fit's Gaussian is improper"
