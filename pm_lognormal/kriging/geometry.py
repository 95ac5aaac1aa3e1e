"""A problem on scattered places, as its sites and the places of its map."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..spaces.scattered import Scattered
from .covariance import Places, Targets
from .kernels import Kernels


@dataclass(frozen=True, eq=False)
class Geometry:
    problem: Problem
    space: Scattered
    kernels: Kernels
    change: Array | float = 0.0  # to the parameters of the space's stretch

    @classmethod
    def of(cls, problem: Problem) -> "Geometry":
        space = problem.space
        assert isinstance(space, Scattered)
        return cls(problem, space, Kernels(space.k, space.ndim))

    def stretched(self, change: Array) -> "Geometry":
        return replace(self, change=change) if change.size else self

    @cached_property
    def site_positions(self) -> Array:
        """With the stretch left in."""
        return np.ascontiguousarray(
            self.problem.measurement.sites.forward(self.space.positions.T).T
        )

    @cached_property
    def sites(self) -> Places:
        positions = self.site_positions @ self.space.undoing(self.change)
        return Places(self.kernels, positions, self.problem.covariates.at_sites)

    @cached_property
    def domain(self) -> Targets:
        positions = self.space.positions @ self.space.undoing(self.change)
        return Targets(Places(self.kernels, positions, self.problem.covariates.maps), self.sites)

    def variances(self, log_power: Array) -> Array:
        """What each band adds to the variance of s."""
        return np.asarray(np.exp(log_power) * self.space.modes_in_band / self.space.volume)

    def prior_draws(self, variances: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """For each row of `variances`: s over the domain and at the sites, and the coefficients."""
        fields, coefficients = self.domain.places.draw(variances, rng)
        return fields, self.problem.at_sites(fields, coefficients), coefficients
