"""Covariates in the linear model. Their few coefficients are eliminated with one solve each."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...estimate import Coefficients
from ...responses.linear import LinearMap
from ...spaces.bands import Bands
from .linear_model import LinearModel, squares
from .moments import Moments


@dataclass(frozen=True, eq=False)
class Regression:
    """s = offset + c @ maps + B xi. A row of `mimics` is the xi that passes for that map."""

    maps: Array
    mimics: Array
    unmimicked: Array  # what is left of each map in the whitened data
    root: Array  # root' root is the covariance of c

    @classmethod
    def of(
        cls, model: LinearModel, response: LinearMap, maps: Array, mimics: Array
    ) -> "Regression":
        if not len(maps):
            return cls(maps, mimics, np.zeros((0, response.shape[0])), np.zeros((0, 0)))
        left = response.forward(model.gain * (maps - model.to_field(mimics)))
        precision = np.eye(len(maps)) + left @ left.T + mimics @ mimics.T
        return cls(maps, mimics, left, np.linalg.inv(np.linalg.cholesky(precision)))

    def coefficients(self, modes: Array, residual: Array) -> Array:
        """Their mean, from the fit without them."""
        return self.root.T @ self.root @ (self.unmimicked @ residual + self.mimics @ modes)

    def directions(self, model: LinearModel) -> Array:
        """The changes of s that one sd in each independent mix of coefficients brings."""
        if not len(self.maps):
            return self.maps
        return self.root @ (self.maps - model.to_field(self.mimics))

    def variance_from(self, model: LinearModel, changes: Array) -> Array:
        """The mean square change of s, over these rows of changes to the coefficients."""
        white, directions = np.linalg.solve(self.root.T, changes.T), self.directions(model)
        return np.sum(white @ white.T @ directions * directions, axis=0) / len(changes)

    def summary(self, model: LinearModel, mean: Array, draws: Array) -> Coefficients:
        with_field = self.root.T @ self.directions(model)
        return Coefficients(mean, self.root.T @ self.root, draws[None], with_field)

    def widen(self, moments: Moments, model: LinearModel, bands: Bands) -> Moments:
        """The moments for given coefficients, with their uncertainty added."""
        resolved = moments.resolved - bands.sum(squares(self.root @ self.mimics))
        return Moments(moments.variance + squares(self.directions(model)), resolved.clip(0))
