"""Draws of s at the sites, and the maps that go with them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...estimate import Estimate, SiteMixture
from ...kriging.covariance import pinned
from ...kriging.geometry import Geometry
from ...problem import Problem
from ...resources import in_threads
from ...spaces.space import Space
from ..draws import Draws
from .coordinates import SiteCoordinates

_MOST_COMPONENTS = 1000  # behind predictions: each costs a Cholesky factor, and they err by 0.03 sd
_BLOCKS = 8  # of draws, for the threads


@dataclass(frozen=True, eq=False)
class SiteDraws(Draws):
    """`fields` is s less its offset, at the sites alone. All else follows from that exactly."""

    geometry: Geometry

    @classmethod
    def of(cls, coordinates: SiteCoordinates, white: dict[str, Array]) -> "SiteDraws":
        log_power, log_noise = coordinates.decode_hyper(white)
        z = coordinates.in_z(white["modes"])

        def at_sites(draw: tuple[int, ...]) -> Array:
            parameters = coordinates.parameters(log_power[draw], log_noise[draw])
            return coordinates.whitening.forward(parameters, z[draw])[:-1]

        fields = np.reshape(in_threads(at_sites, list(np.ndindex(log_noise.shape))), z.shape)
        return cls(fields, log_power, log_noise, fields[..., :0], coordinates.geometry)

    def watched(self, space: Space) -> Array:
        return self.fields

    def estimate(self, problem: Problem, kept: Any) -> Estimate:
        lead, geometry = self.log_noise.shape, self.geometry
        values, log_power = (x.reshape(math.prod(lead), -1) for x in (self.fields, self.log_power))
        variances = geometry.variances(log_power)
        # The chains' own numbers seed it, so the same seed gives the same maps.
        rng = np.random.default_rng(np.abs(values[-1] * 2**20).astype(np.uint64))
        blocks = np.array_split(np.arange(len(values)), min(len(values), _BLOCKS))
        work = [
            (variances[i], values[i], own)
            for i, own in zip(blocks, rng.spawn(len(blocks)), strict=True)
        ]
        parts = in_threads(lambda given: _kriged(geometry, *given), work)
        fields, coefficients = map(np.vstack, zip(*parts, strict=True))
        del parts
        fields += problem.offset
        fields, coefficients = (x.reshape(*lead, x.shape[1]) for x in (fields, coefficients))
        estimate = Draws(fields, self.log_power, self.log_noise, coefficients).estimate(
            problem, kept
        )
        few = np.s_[:: math.ceil(len(values) / _MOST_COMPONENTS)]
        shares = np.full(len(values[few]), 1 / len(values[few]))
        estimate.mixture = SiteMixture(shares, log_power[few], *pinned(variances[few], values[few]))
        return estimate


def _kriged(
    geometry: Geometry, variances: Array, values: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Maps and coefficients, by Matheron's rule: a draw from the prior, plus the kriging of what it
    misses at the sites."""
    fields, at_sites, coefficients = geometry.prior_draws(variances, rng)
    weights = values - at_sites
    for row, own in zip(weights, variances, strict=True):
        factor = linalg.cho_factor(geometry.sites.jittered(own).T, True, True, False)
        row[:] = linalg.cho_solve(factor, row, check_finite=False)
    geometry.domain.add_spread(fields, variances, weights)
    return fields, coefficients + weights @ geometry.sites.covariates.T
