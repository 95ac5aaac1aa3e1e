"""The typical level and spread of the field, guessed from the data.

Both scale with the data, which is what makes the defaults independent of units.
"""

import math

import numpy as np

from ..arrays import TINY, Array, rms
from ..errors import InputError
from .measurement import Measurement


def typical_offset(measurement: Measurement) -> float:
    """A prior mean for s."""
    if measurement.likelihood.is_discrete:
        return math.log(_mean_rate(measurement))
    if measurement.likelihood.needs_positive_signal:
        return math.log(np.median(measurement.data / _flat(measurement)))
    level, error = _best_constant(measurement)
    if measurement.link.is_linear:
        return level
    if measurement.instrument is None:
        # The median suits data that span decades, unless noise has swamped it.
        floor = min(level, float(np.median(measurement.noise.sd)))
        level = max(float(np.median(measurement.data)), floor)
    return float(measurement.link.inverse(max(level, error)))


def typical_spread(measurement: Measurement, offset: float) -> float:
    """The size of the fluctuations of s: 1 for a logarithm, else about that of the data."""
    if not measurement.link.is_linear:
        return 1.0
    residual = measurement.data - measurement.record(np.full(measurement.n_sites, offset))
    size = max(rms(residual), float(np.median(measurement.noise.sd)))
    return size / _gain(measurement)


def _flat(measurement: Measurement) -> Array:
    """The signal of a field of ones, for a likelihood that needs it to be positive."""
    flat = measurement.record(np.ones(measurement.n_sites))
    if flat.max() <= 0 or flat.min() < -1e-9 * flat.max():
        raise InputError(
            f"The {measurement.likelihood.name} likelihood needs a positive signal, "
            "but the response gives none for a constant field."
        )
    return flat.clip(TINY)


def _mean_rate(measurement: Measurement) -> float:
    """The signal that gives the total count, or the least that could be told from background."""
    mean, flat, total = measurement.likelihood.mean, _flat(measurement), measurement.data.sum()
    background = mean(0 * flat)
    excess = max(total - background.sum(), math.sqrt(total), 0.5)
    slope = measurement.likelihood.as_signal(background + 1)  # one over the exposure
    return float(excess / np.sum(flat / slope))


def _best_constant(measurement: Measurement) -> tuple[float, float]:
    """The constant field that fits best, and its standard error."""
    flat = measurement.record(np.ones(measurement.n_sites))
    gain = _gain(measurement)
    if rms(flat) < 0.5 * gain:  # an interferometer, say, barely sees a constant
        level = 0.0 if measurement.link.is_linear else rms(measurement.data) / gain
        return level, float(np.median(measurement.noise.sd)) / gain / math.sqrt(flat.size)
    template, data = measurement.noise.whiten(np.array([flat, measurement.data]))
    weight = float(template @ template)
    return float(template @ data) / weight, weight**-0.5


def _gain(measurement: Measurement) -> float:
    """The size of the data that a field of size 1 gives."""
    if measurement.instrument is None:
        return 1.0
    noise = np.random.default_rng(0).standard_normal((4, measurement.n_sites))
    gain = max(rms(measurement.record(field)) for field in (noise, np.ones(measurement.n_sites)))
    if not gain:
        raise InputError("Nothing is observed: the response is zero for every datum.")
    return gain
