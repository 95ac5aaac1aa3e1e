"""The spectra that the paper draws its fields from."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class BrokenPowerLaw:
    """P = level (1 + (k / knee)^2)^(-index / 2)"""

    level: float
    knee: float
    index: float

    def __call__(self, k: Array) -> Array:
        return self.level * (1 + (k / self.knee) ** 2) ** (-self.index / 2)


@dataclass(frozen=True)
class GaussianCorrelation:
    """P = sqrt(2 pi) width variance exp(-(width k)^2 / 2)"""

    variance: float
    width: float

    def __call__(self, k: Array) -> Array:
        peak = np.sqrt(2 * np.pi) * self.width * self.variance
        return peak * np.exp(-((self.width * k) ** 2) / 2)


@dataclass(frozen=True)
class TriangularCorrelation:
    """P = 2 variance (1 - cos(k length)) / (k^2 length)"""

    variance: float
    length: float

    def __call__(self, k: Array) -> Array:
        return self.variance * self.length * np.sinc(k * self.length / (2 * np.pi)) ** 2
