"""Where the data lie and which scales they see: what stays fixed while the solver runs."""

import math

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...responses.response import Points
from ..start import nearest_pixels
from .preconditioner import Scales

_SITES_PER_PATCH = 16  # enough to average a few probes over, and small enough to follow a mask
_MOST_PATCHES = 8192  # the medium costs patches times bands
_RESPONSE_PROBES = 32  # with a patch's sites, they give diag(M) to about 6%


class Footprint:
    def __init__(self, problem: Problem) -> None:
        self.space, self.measurement = problem.space, problem.measurement
        self.n_pixels = math.prod(self.space.domain_shape)
        self.interpolates = isinstance(problem.response, Points)
        self.pixel_rank = self.space.tiling_order()
        self.site_pixel = nearest_pixels(problem)
        self.occupied, self.site_slot = np.unique(self.site_pixel, return_inverse=True)
        # Patches are square tiles of pixels, large enough to hold some data.
        size = max(_SITES_PER_PATCH / self.occupied.size, 1 / _MOST_PATCHES) * self.n_pixels
        tile = self.pixel_rank >> round(math.log2(size))
        self.pixel_patch = np.unique(tile, return_inverse=True)[1]
        self.patch_size = np.bincount(self.pixel_patch)
        self.site_patch = self.pixel_patch[self.site_pixel]
        self.site_rank = self.pixel_rank[self.site_pixel]
        if self.interpolates:
            self.site_rank = np.argsort(np.argsort(self.site_rank, kind="stable"))
        self.scales = Scales(self.space.harmonics)
        self.weight, self.transfer = self._probe_response()

    def patch_ratio(self, numerator: Array, denominator: Array) -> Array:
        """For each site, the ratio of two sums over its patch."""
        above, below = (np.bincount(self.site_patch, x) for x in (numerator, denominator))
        return np.divide(above, below, out=np.zeros_like(above), where=below > 0)[self.site_patch]

    def _probe_response(self) -> tuple[Array, Array | float]:
        """diag(M) over the sites, and over the modes relative to its mean."""
        measurement = self.measurement
        if measurement.is_local and not self.interpolates:
            return measurement.noise.sd**-2.0, 1.0
        rng = np.random.default_rng(0)
        weight, transfer = np.zeros(measurement.n_sites), np.zeros(self.space.n_modes)
        for _ in range(_RESPONSE_PROBES):
            seen = measurement.whitened.adjoint(rng.choice([-1.0, 1.0], measurement.data.size))
            weight += seen**2 / _RESPONSE_PROBES
            transfer += self.space.adjoint(measurement.sites.adjoint(seen)) ** 2 / _RESPONSE_PROBES
        transfer /= weight.sum()
        if measurement.is_local:  # random signs have given the weights exactly
            return weight, transfer
        return self.patch_ratio(weight, np.ones_like(weight)), transfer
