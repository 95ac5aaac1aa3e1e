"""s at the sites, from variables z that are nearly standard normal at every spectrum.

Gaussian stand-ins y for the data, of weights w^2, give s a posterior N(mean, D). Then

    s = mean + root(D) z        N(s; 0, S) ds = N(z; 0, 1) dz  N(y; 0, S + w^-2) / N(y; s, w^-2)

whatever they are. So they cost time if they are poor, and never accuracy. After Murray and Adams
2010, "Slice sampling covariance hyperparameters of latent Gaussian models". With G = w S w and
Q = (1 + G)^-1, w D w is 1 - Q, and S is never inverted.

A faint datum bounds exp(s) from above alone, and steps that suit the open side diverge at that
wall. So each z may be `skewed`: it is then t + skew (sqrt(1 + t^2) - mean), and the sampler sees t.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, frozen
from ...backend.site_numerics import Sites, factorise, forward
from ...kriging.covariance import JITTER, Places

_SKEWNESS_PER_SKEW, _MOST_SKEW = 1.7, 0.6


@dataclass(frozen=True, eq=False)
class Whitening:
    """Its `parameters` are each band's variance, then w, then y."""

    sites: Sites

    @classmethod
    def of(cls, places: Places, first: Array | bool = False) -> "Whitening":
        """The sites that come `first` are nearly one z each."""
        positions, covariates = places.positions, places.covariates
        order, (row, column) = _coarse_to_fine(positions, first), np.tril_indices(len(places))
        lookup = places.kernels.lookup(np.sum((positions[row] - positions[column]) ** 2, axis=1))
        pairs = lookup.data.reshape(-1, 4), lookup.indices.reshape(-1, 4).astype(np.uint32)
        fixed = (covariates.T @ covariates)[row, column]
        # Read-only, like a compiled model's constants, so that Numba needs one version for both.
        constants = map(frozen, (places.kernels.table.copy(), *pairs, fixed))
        return cls(Sites._make([order, np.zeros(order.size), *constants, JITTER]))

    @property
    def size(self) -> int:
        return self.sites.order.size

    def skewed(self, parameters: Array, skewness: Array) -> "Whitening":
        """For sites whose marginals have this skewness."""
        order = self.sites.order
        matrix = self.gaussian(parameters)[1][:, order]
        own_share = matrix.diagonal() / np.linalg.norm(matrix, axis=0)
        skew = skewness[order] * own_share**3 / _SKEWNESS_PER_SKEW
        return Whitening(self.sites._replace(skew=skew.clip(-_MOST_SKEW, _MOST_SKEW)))

    def forward(self, parameters: Array, t: Array) -> Array:
        """s, and after it the log of the ratio of densities. NaN where the spectrum is absurd."""
        factors = factorise(self.sites, parameters)[1]
        return np.asarray(forward(self.sites, factors, t[None].copy())[0])

    def gaussian(self, parameters: Array) -> tuple[Array, Array]:
        """Of one that is not skewed: the mean and matrix for which s = mean + z @ matrix."""
        factors = factorise(self.sites, parameters)[1]
        values, root = forward(self.sites, factors, np.zeros((1, self.size))), factors[: self.size]
        w = parameters[-2 * self.size : -self.size]
        return values[0, :-1], root.T[:, np.argsort(self.sites.order)] / w


def _coarse_to_fine(positions: Array, first: Array | bool) -> Array:
    """Each site is the farthest from those before it. The columns of a Cholesky factor are then
    local, and hardly turn as the spectrum changes."""
    order, distance = [], np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    lead = 4 * distance.max() * first
    for _ in positions:
        order.append(chosen := int(np.argmax(distance + lead)))
        distance = np.minimum(distance, np.linalg.norm(positions - positions[chosen], axis=1))
        distance[chosen] = -np.inf
    return np.array(order)
