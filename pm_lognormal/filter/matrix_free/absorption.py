"""Covariates without matrices: how far the field can mimic each, and what that leaves of it.

Given the coefficients c, the field has the posterior that it would have without covariates, and its
modes move by -U c with U = C B' curvature X. So c costs one solve each, and needs no probes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...estimate import Coefficients
from ...problem import Problem
from ..hyper import positive_inverse
from .internal_energy import Curvature
from .probes import Probing, mixtures
from .system import System

_ERROR = 2e-3  # of the coefficients' precision, which is a small difference of large numbers
_TOLERANCE, _MOST_SOLVES = 0.03, 8  # each solve mends what the last one left


@dataclass(frozen=True, eq=False)
class Absorption:
    """Each array has a row for each covariate."""

    modes: Array  # U
    pixels: Array  # how the map moves with c, once the field has followed
    sites: Array  # and how s at the sites does
    covariance: Array  # of c

    @classmethod
    def solve(
        cls, problem: Problem, system: System, amplitude: Array, curvature: Curvature, start: Array
    ) -> "Absorption":
        space, measurement, covariates = problem.space, problem.measurement, problem.covariates
        modes = start
        for number in range(_MOST_SOLVES + 1):
            mimic = system.transform(space, amplitude * modes, False)
            left = covariates.at_sites - measurement.sites.forward(mimic)
            weighted = curvature.apply(measurement, left)
            # In this form, an error in U enters only squared.
            covariance = positive_inverse(np.eye(len(modes)) + modes @ modes.T + left @ weighted.T)
            residual = amplitude * system.transform(
                space, measurement.sites.adjoint(weighted), True
            )
            residual -= modes
            error = np.vdot(covariance, residual @ system.precondition(residual).T)
            if error < _ERROR or number == _MOST_SOLVES:
                break
            modes = modes + system.solve(residual, _TOLERANCE)[0]
        return cls(modes, covariates.maps - mimic, left, covariance)

    def variance(self, rows: Array) -> Array:
        """Of `c @ rows`."""
        return np.einsum("ij,ij->j", rows, self.covariance @ rows)

    def added_to(self, probing: Probing, band_sum: Callable[[Array], Array]) -> Probing:
        """The probes' findings, which are for given c, with c free."""
        return replace(
            probing,
            variance=probing.variance + self.variance(self.pixels),
            site_variance=probing.site_variance + self.variance(self.sites),
            resolved=np.maximum(
                probing.resolved - band_sum(self.variance(self.modes)), probing.resolved / 100
            ),
        )

    def coefficients(self, mean: Array) -> Coefficients:
        return Coefficients(mean, self.covariance, np.zeros(0), self.covariance @ self.pixels)

    def draw(self, probes: Array, sd: Array, count: int, rng: np.random.Generator) -> Array:
        """Centred draws of the map, whose `sd` includes the covariates' part, and then of c."""
        given = np.sqrt(np.maximum(sd**2 - self.variance(self.pixels), 1e-4 * sd**2))
        root = np.linalg.cholesky(self.covariance)
        drawn = rng.standard_normal((count, len(root))) @ root.T
        return np.hstack([mixtures(probes, given, count, rng) + drawn @ self.pixels, drawn])
