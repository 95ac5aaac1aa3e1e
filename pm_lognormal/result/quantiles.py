"""Quantiles of a new measurement, where s is Gaussian."""

import numpy as np
from scipy import special

from ..arrays import Array
from ..likelihoods.likelihood import Likelihood
from ..likelihoods.links import Link

# Where the measurement is precise, its distribution function is a step in s, and that step lies at
# the same quantile of s. So the nodes crowd there: 0.02 sd apart, and reaching 7 sd away.
_STEPS = np.linspace(-5, 5, 49)[:, None]
_OFFSETS = 0.1 * np.sinh(_STEPS)


def measurement_quantile(
    likelihood: Likelihood, link: Link, mean: Array, sd: Array, probability: float
) -> Array:
    """By bisection. For counts it is the least number that reaches the probability."""
    if likelihood.name == "gaussian":
        return _with_gaussian_noise(link, mean, sd, likelihood.value(), probability)
    nodes = special.ndtri(probability) + _OFFSETS
    weights = special.softmax(np.log(np.cosh(_STEPS)) - nodes**2 / 2).ravel()
    signals = link(mean + sd * nodes)
    # Each of s and the scatter falls beyond these with half the chance, so they enclose the answer.
    low, high = (
        likelihood.quantile(p, link(mean + sd * special.ndtri(p)))
        for p in (probability / 2, (1 + probability) / 2)
    )
    low = low - likelihood.is_discrete
    for _ in range(60):
        if np.all(high - low <= (1 if likelihood.is_discrete else 1e-6 * np.abs(high))):
            break
        middle = (low + high) / 2
        wide = (low > 0) & (high > 9 * low)
        middle[wide] = np.sqrt(low[wide]) * np.sqrt(high[wide])
        middle = np.floor(middle) if likelihood.is_discrete else middle
        below = weights @ likelihood.cdf(middle, signals) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray(high)


def _with_gaussian_noise(
    link: Link, mean: Array, sd: Array, noise: Array, probability: float
) -> Array:
    """Of link(s) + noise, by bisection on its distribution function."""
    z = special.ndtri(probability)
    if link.is_linear:
        return mean + z * np.hypot(sd, noise)
    nodes, weights = special.roots_hermitenorm(40)
    weights = weights / weights.sum()
    bound = link(mean + z * sd)
    low, high = link(mean + (z - 1.5) * sd) - 4 * noise, link(mean + (z + 1.5) * sd) + 4 * noise
    # Sum over whichever term is the narrower at this quantile: the other keeps the sum smooth.
    over_noise = (noise < bound * sd)[:, None]
    mean, sd, noise = mean[:, None], sd[:, None], noise[:, None]
    field = link(mean + sd * nodes)
    for _ in range(30):
        middle = (low + high)[:, None] / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            by_field = (np.log((middle - noise * nodes).clip(0)) - mean) / sd
            score = np.where(over_noise, by_field, (middle - field) / noise)
        below = special.ndtr(score) @ weights < probability
        low, high = np.where(below, middle[:, 0], low), np.where(below, high, middle[:, 0])
    return (low + high) / 2
