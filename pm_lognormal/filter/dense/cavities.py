"""The cavities of a dense Gaussian, and how they move with the hyperparameters."""

import numpy as np

from ...arrays import Array
from ...estimate import Cavities
from ...held_out.cavities import of_data, of_sites, refitted, with_noise_slopes
from ...hyperparameters import noise_factor
from .free_energy import FreeEnergy
from .gaussian import Gaussian


def dense_cavities(
    free_energy: FreeEnergy, gaussian: Gaussian, hyper: Array, hyper_cov: Array | None
) -> Cavities:
    """With `hyper_cov`, each datum's pull on the hyperparameters is undone too."""
    measurement, factor = free_energy.measurement, float(noise_factor(hyper))
    mean, root = free_energy.site_offset + gaussian.mean, gaussian.site_root
    if measurement.is_local:
        kept = 1 - gaussian.curvature * gaussian.variance
        score = gaussian.source - gaussian.curvature * gaussian.mean
        cavities = of_sites(mean, gaussian.variance, score, kept, factor)
        root = root * (cavities.variance / gaussian.variance)[:, None]
    else:
        likelihood, link, data = measurement.likelihood, measurement.link, measurement.data
        moments = link.expected(mean, gaussian.variance)
        white = measurement.noise.whiten(measurement.record(moments.slope * root.T))
        root = measurement.noise.whiten_adjoint(white).T / factor**2
        precision = likelihood.information(data, data, factor) - np.vecdot(root, root)
        score = likelihood.score(data, measurement.record(moments.mean), factor)
        cavities = of_data(measurement, score, precision, factor)
        root = root / precision[:, None]
    if hyper_cov is None or not hyper_cov.any() or cavities.doubt:
        return cavities
    # Without each datum: the covariance of the modes with its signal, and their mean.
    prior, sums = gaussian.prior, free_energy.design.band_sums
    covariance = prior.to_modes(gaussian.inverse_factor @ root.T)
    modes = prior.to_modes(gaussian.z)[:, None] - covariance * score
    slopes = (sums(covariance * x).T for x in (modes, covariance))
    return refitted(
        measurement, cavities, *with_noise_slopes(measurement, cavities, hyper, *slopes), hyper_cov
    )
