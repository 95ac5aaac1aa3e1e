"""The covariances that are searched: a smooth spectrum in stretched k, and white noise.

The parameters are the stretch's, for each ellipse, then log P at knots in log k, then the log of
the noise variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from ...arrays import Array
from ...spaces.stretch import N_PARAMETERS, log_wavenumbers
from .sample import Sample

_KNOT_STEP = 0.5  # in log k
_CURVATURE_VARIANCE = 10.0  # as in the default prior of the spectrum
_LEVEL_SD = 10.0  # of log P and of the log of the noise variance: it only keeps them finite
_STRETCH_SD = 3.0
_DRIFT_SD = 0.3  # of a stretch's parameters, over a factor of e in k
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Family:
    """`centre` is the stretch that is expected, or fixed if there are no `ellipses` to learn."""

    sample: Sample
    centre: Array
    knots: Array
    ellipses: Array  # the log k of each

    @classmethod
    def about(cls, sample: Sample, centre: Array) -> "Family":
        log_k = log_k_of(sample, centre[None])
        low, high = log_k[log_k > log_k.flat[0]].min(), log_k.max()  # past the monopole's copies
        count = max(3, math.ceil((high - low) / _KNOT_STEP) + 1)
        return cls(sample, centre, np.linspace(low, max(high, low + 1), count), np.zeros(0))

    @property
    def n_stretch(self) -> int:
        return N_PARAMETERS * self.ellipses.size

    def stretches(self, parameters: Array) -> Array:
        free = parameters[: self.n_stretch].reshape(-1, N_PARAMETERS)
        return free if free.size else self.centre[None]

    @cached_property
    def start(self) -> Array:
        """An exponential covariance of unit variance, with a little noise."""
        log_power = -(self.sample.grid.ndim + 1) * np.logaddexp(0, self.knots - self.knots[2])
        log_k = log_k_of(self.sample, self.centre[None])
        power = np.exp(np.interp(log_k, self.knots, log_power))
        log_power -= math.log(np.mean(power * self.sample.transfer))
        return np.concatenate([np.tile(self.centre, self.ellipses.size), log_power, [-2.0]])

    @cached_property
    def precision(self) -> Array:
        """Of the Gaussian prior about `start`."""
        n, step = self.knots.size, self.knots[1] - self.knots[0]
        bends = np.diff(np.eye(n), 2, axis=0) / math.sqrt(_CURVATURE_VARIANCE * step**3)
        count = self.ellipses.size
        drifts = np.diff(np.eye(count), axis=0) / np.sqrt(np.diff(self.ellipses))[:, None]
        along = drifts.T @ drifts / _DRIFT_SD**2 + np.eye(count) / max(count, 1) / _STRETCH_SD**2
        spectrum = bends.T @ bends + np.eye(n) / n / _LEVEL_SD**2
        return linalg.block_diag(np.kron(along, np.eye(N_PARAMETERS)), spectrum, _LEVEL_SD**-2)

    def covariance(self, parameters: Array, lags: Array) -> tuple[Array, Array, float]:
        """At `lags`; its derivatives, as columns; and the noise variance."""
        sample, stretches = self.sample, self.stretches(parameters)
        log_power, step = parameters[self.n_stretch : -1], self.knots[1] - self.knots[0]
        log_k = log_k_of(sample, stretches, self.ellipses)
        position = np.maximum((log_k - self.knots[0]) / step, 0)
        below = np.minimum(position.astype(int), log_power.size - 2)
        rise, fraction = np.diff(log_power)[below], position - below
        power = np.exp(log_power[below] + rise * fraction) * sample.transfer

        def at_lags(spectrum: Array) -> Array:
            return np.asarray(fft.irfftn(spectrum, sample.shape).ravel()[lags])

        slopes = np.empty((lags.size, parameters.size - 1))
        steepness = power * rise / step * (position > 0)
        for i, nudge in enumerate(_DIFFERENCE * np.eye(self.n_stretch)):
            moved = log_k_of(sample, stretches + nudge.reshape(stretches.shape), self.ellipses)
            slopes[:, i] = at_lags(steepness * (moved - log_k) / _DIFFERENCE)
        for i in range(log_power.size):
            share = (below == i) * (1 - fraction) + (below == i - 1) * fraction
            slopes[:, self.n_stretch + i] = at_lags(power * share)
        return at_lags(power), slopes, math.exp(parameters[-1])


def log_k_of(sample: Sample, stretches: Array, ellipses: Array | None = None) -> Array:
    """Of each mode of the lattice. The monopole's is finite, and far below the others."""
    return log_wavenumbers(sample.cycles, sample.grid.spacing, stretches, ellipses)
