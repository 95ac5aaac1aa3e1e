"""Cavities from the probes, with no solve of their own.

At high signal to noise, 1 - curvature * variance is a small difference that no probe can give. But
it is also the variance of a probe's residual, its noise less what it fits of that noise.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array, rms
from ...estimate import Cavities
from ...held_out.cavities import of_data, of_sites
from ...held_out.probed import doubt_of, probed_precision
from ...measurement.measurement import Measurement
from .absorption import Absorption
from .probes import Probing


def local_cavities(
    probing: Probing,
    absorption: Absorption | None,
    curvature: Array,
    mean: Array,
    score: Array,
    factor: float,
) -> Cavities:
    """The `curvature` and the `absorption` are those of when the probes ran."""
    fitted = curvature * probing.site_variance
    left = probing.residuals - (
        curvature * absorption.variance(absorption.sites) if absorption else 0
    )
    # Each estimate is the sharper where its own value is small.
    trust = fitted.clip(0) ** 2 / (fitted**2 + probing.residuals**2)
    kept = trust * np.maximum(left, probing.residuals / 10) + (1 - trust) * (1 - fitted)
    found = of_sites(mean, probing.site_variance, score, kept, factor)
    # A cavity feels the error of a variance only as far as its own datum fixes the site.
    error = 2 * probing.sd_errors[0] * rms(fitted.clip(0, 1))
    return replace(found, doubt=found.doubt or doubt_of(error, probing.count))


def mixed_cavities(
    measurement: Measurement,
    probing: Probing,
    absorption: Absorption | None,
    gain: Array,
    field: Array,
    factor: float,
) -> Cavities:
    """`field` is the mean of the linked field at the sites."""
    noise, data = measurement.noise, measurement.data
    precision, doubt = probed_precision(measurement, probing.residuals, probing.count)
    if absorption:
        signals = noise.whiten_adjoint(measurement.whitened.forward(gain * absorption.sites))
        precision = np.maximum(precision - absorption.variance(signals), precision / 10)
    score = measurement.likelihood.score(data, measurement.record(field), factor)
    return of_data(measurement, score, precision / factor**2, factor, doubt)
