"""The diagonal of the data's inverse covariance, from random probes that are not stratified."""

import numpy as np

from ..arrays import TINY, Array, rms
from ..measurement.measurement import Measurement

_NEIGHBOURS, _REGION = 63, 255  # in the data's order: those that set a level, and a scatter
_ALIKE = 8  # neighbours that a probe gets wrong together, as behind a beam
_MOST_ERROR = 0.12  # relative; it adds 2% to the error of the predictions


def probe_squares(measurement: Measurement, noise: Array, signal: Array) -> Array:
    """Two rows: the squares of the residuals and of the `signal`, summed over the probes.

    Each probe is whitened `noise`, and the whitened `signal` that it and a prior draw lead to.
    """
    weighted = measurement.noise.whiten_adjoint(np.stack([noise - signal, signal]))
    return np.einsum("kij,kij->kj", weighted, weighted, dtype=float)


def probed_precision(measurement: Measurement, squares: Array, count: int) -> tuple[Array, str]:
    """From the mean of `probe_squares` over `count` probes; and any doubt about it."""
    from scipy import ndimage  # slow to load, and few fits need it

    weight = measurement.likelihood.information(measurement.data, measurement.data)
    left, fitted = squares / weight + TINY
    # Each estimate is the sharper where its own value is small: weigh them by inverse variance.
    trust = fitted**2 / (fitted**2 + left**2)
    kept = np.log(np.maximum(trust * left + (1 - trust) * (1 - fitted), left / 4))
    # Where neighbours differ no more than chance would have it, they are pooled.
    chance = ndimage.uniform_filter1d(2 * trust / count, _NEIGHBOURS).clip(TINY)
    apart = kept - ndimage.uniform_filter1d(kept, _NEIGHBOURS)
    scatter = np.maximum(ndimage.uniform_filter1d(apart**2, _REGION), apart**2 / 4)
    pooled = chance / np.maximum(scatter, chance)
    error = rms(np.sqrt(chance * (1 - pooled + pooled * _ALIKE / _NEIGHBOURS)))
    return weight * np.exp(kept - pooled * apart), doubt_of(error, count)


def doubt_of(error: float, count: int) -> str:
    """From the relative error that `count` probes leave in the cavities' precision."""
    return f"{count} probes are too few for it, so raise probes" * bool(error > _MOST_ERROR)
