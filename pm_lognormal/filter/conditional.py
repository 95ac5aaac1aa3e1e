"""The Gaussian posterior for given sites and hyperparameters, however D is held."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..estimate import Cavities, Coefficients
from .variates import Variates


@dataclass(frozen=True, eq=False)
class SiteFactors:
    """exp(source . s - s' curvature s / 2) in place of the likelihood, in s less the offset.

    The curvature is its diagonal for a local response. Otherwise only its solver can read it.
    """

    curvature: Array
    source: Array

    def scaled(self, factor: Array | float) -> "SiteFactors":
        return SiteFactors(factor * self.curvature, factor * self.source)


class Conditional(Protocol):
    """Means are of s less the offset."""

    site_mean: Array
    site_variance: Array
    # log of the integral of prior times sites, less the sites' log at the mean; None if unknown
    log_evidence: float | None

    def pixels(self) -> tuple[Array, Array]:
        """The mean and variance over the domain."""

    def coefficients(self) -> Coefficients | None:
        """Of the covariates, without draws."""

    def cavities(self, hyper_cov: Array | None = None) -> Cavities:
        """With `hyper_cov`, it may undo each datum's pull on the hyperparameters too."""

    def resolved(self) -> float:
        """The number of modes that the data fix: the trace of the curvature times D."""

    def gradient(self, chi_square: float) -> Array:
        """Of minus the log posterior of the hyperparameters."""

    def variates(self) -> Variates:
        """The sites, taken as data with Gaussian noise."""

    def sharpen(self) -> bool:
        """Make later variances right near this point. True if they hardly needed it."""

    def seeds(self, hypers: Array, rng: np.random.Generator) -> Array:
        """A row for each row of `hypers`: that part of a draw which is cheaper for many at once."""

    def drawn(self, seeds: Array, rng: np.random.Generator) -> Array:
        """Centred draws of s over the domain, each followed by the covariates' coefficients.

        The `seeds` are those of this Gaussian's hyperparameters.
        """


Conditioner = Callable[[SiteFactors, Array], Conditional | None]  # None: the Gaussian is improper
