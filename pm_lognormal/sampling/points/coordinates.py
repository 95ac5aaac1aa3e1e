"""The coordinates in which the posterior of scattered places is close to a standard normal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...backend.ops import matmul
from ...kriging.geometry import Geometry
from ..coordinates.gaussian import HyperCoordinates
from ..coordinates.roots import Dense
from .whitening import Whitening

_LEAST_SAY = 0.02  # of a stand-in, in the precision of s at its site


@dataclass(frozen=True, eq=False)
class StandIns:
    """Gaussian data in place of the real ones. Its parts may be arrays or tensors.

    There is a row for each of a few noise levels, since the value that a datum suggests for s
    changes with the noise unless the link is linear.
    """

    levels: Any  # logs of the factor on the noise's sd
    spacing: Any
    log_weights: Any  # of the roots of their precisions, brought to a factor of 1
    values: Any
    noise_share: Any  # a root goes as the factor to minus this power

    @classmethod
    def of(
        cls, levels: Array, share: float, *rows: tuple[Array, Array, Array, Array]
    ) -> "StandIns":
        """A row is the mean and variance of s, and the slope and curvature of log likelihood."""
        mean, variance, score, curvature = np.array(rows).swapaxes(0, 1)
        curvature = np.maximum(curvature, _LEAST_SAY / variance)
        log_weights = np.log(curvature) / 2 + share * levels[:, None]
        spacing = abs(levels[1] - levels[0]) if levels.size > 1 else 1.0
        return cls(levels, spacing, log_weights, mean + score / curvature, share)

    def at(self, log_noise: Any, xp: Any = np) -> list[Any]:
        """The roots of the precisions, and the values."""
        distance = ((log_noise - self.levels) / self.spacing) ** 2
        blend = xp.exp(distance.min() - distance)
        blend = blend / blend.sum()
        log_weights = matmul(blend, self.log_weights) - self.noise_share * log_noise
        return [xp.exp(log_weights), matmul(blend, self.values)]


@dataclass(frozen=True, eq=False)
class SiteCoordinates(HyperCoordinates):
    """See `Whitening`. ADVI goes on to whiten its z, which is then `mean` + `root`(white)."""

    geometry: Geometry
    whitening: Whitening
    stand_ins: StandIns
    mean: Array | None = None
    root: Dense | None = None

    def parameters(self, log_power: Array, log_noise: Any) -> Array:
        """Of the whitening."""
        return np.concatenate([self.geometry.variances(log_power), *self.stand_ins.at(log_noise)])

    def in_z(self, white: Array) -> Array:
        return white if self.root is None else np.asarray(self.mean + self.root(white))
