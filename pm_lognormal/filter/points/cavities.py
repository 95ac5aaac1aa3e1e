"""The cavities of scattered places, and how they move with the hyperparameters."""

import numpy as np

from ...arrays import Array
from ...estimate import Cavities
from ...held_out.cavities import of_sites, refitted, with_noise_slopes
from ...hyperparameters import noise_factor
from .free_energy import Gaussian, PointsEnergy

_MOST_REFITTED = 500  # data. Among more, one hardly moves the spectrum, and each band costs n^3.
_LEAST_KEPT = 1e-10  # of the prior's precision: a site with less has no say, and no digits


def point_cavities(
    energy: PointsEnergy, gaussian: Gaussian, hyper: Array, hyper_cov: Array | None
) -> Cavities:
    """With `hyper_cov`, each datum's pull on the hyperparameters is undone too."""
    measurement, sites, score = energy.measurement, gaussian.sites, gaussian.score
    mean, factor = energy.site_offset + gaussian.mean, float(noise_factor(hyper))
    cavities = of_sites(mean, gaussian.variance, score, gaussian.kept, factor)
    if hyper_cov is None or not hyper_cov.any() or cavities.doubt or mean.size > _MOST_REFITTED:
        return cavities
    # A row of `errors` times s is what kriging from the other sites misses at that one.
    own = np.diag(gaussian.precision)[:, None]
    counts = np.abs(own) * sites.variance(gaussian.variances)[:, None] > _LEAST_KEPT
    errors = np.divide(gaussian.precision, own, out=np.zeros((mean.size,) * 2), where=counts)
    columns = (sites.kernels.table * gaussian.variances).T
    of_bands = [np.vecdot(errors @ sites.pairs.values(column), errors) for column in columns]
    loads = errors @ sites.covariates.T
    of_variance = np.column_stack([*of_bands, loads**2])
    of_mean = np.hstack([errors @ gaussian.products, loads * (sites.covariates @ score)])
    slopes = of_mean - score[:, None] * of_variance, of_variance
    return refitted(
        measurement, cavities, *with_noise_slopes(measurement, cavities, hyper, *slopes), hyper_cov
    )
