"""The typical level and spread of the field, guessed from the data.

Both scale with the data, which is what makes the defaults independent of units.
"""

import math

import numpy as np

from ..arrays import rms
from ..errors import InputError
from .measurement import Measurement


def typical_offset(measurement: Measurement) -> float:
    """A prior mean for s."""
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
