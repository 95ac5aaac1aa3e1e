"""The likelihood's part of the paper's internal energy, from m and diag(D) alone.

A local response needs no more, and is exact. Otherwise the M_xy exp(D_xy) of eq:log-normal-D is
split. M stays whole. The rest, M_xy (exp(D_xy) - 1), becomes a diagonal with the same effect on the
free energy: its first order through `resolution`, the higher ones through `second_order`. The
probes measure both.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import TINY, Array
from ...measurement.measurement import Measurement
from .. import equations


@dataclass(frozen=True, eq=False)
class Curvature:
    """gain M gain + diag(diagonal), over the sites. A local response has only the diagonal."""

    diagonal: Array
    gain: Array | None
    strength: Array  # the size of the first term, or of the diagonal, at each site; not negative

    def apply(self, measurement: Measurement, values: Array) -> Array:
        product = self.diagonal * values
        if self.gain is not None:
            product += self.gain * measurement.normal.forward(self.gain * values)
        return product


@dataclass(frozen=True, eq=False)
class EnergyTerms:
    chi_square: float
    score: Array  # m = S score at the solution
    curvature: Curvature  # D^-1 = S^-1 + curvature at the solution
    fisher: Curvature  # its average over data, which is never negative
    excess_share: float  # the diagonal's size next to M's, where they are apart


@dataclass(frozen=True, eq=False)
class InternalEnergy:
    """At fixed `variance` and noise; a function of the mean at the sites."""

    measurement: Measurement
    weight: Array  # diag(M) at the problem's own noise level
    precision: float  # the inverse of the factor on the noise variance
    variance: Array
    second_order: Array  # sum over y of M_xy D_xy^2 / D_xx^2
    resolution: Array  # diag(M D) with the gains on M; zero for a local response

    def value(self, mean: Array) -> float:
        """Minus the expected log likelihood, as far as it depends on the mean."""
        measurement = self.measurement
        with np.errstate(over="ignore", invalid="ignore"):
            if measurement.is_local:
                moments = measurement.link, mean, self.variance, self.precision
                return measurement.likelihood.expected_deviance(measurement.data, *moments) / 2
            _, residual, higher = self._mixed_terms(mean)
            first = 0.0 if measurement.link.is_linear else self.resolution @ mean
            return float(self.precision * (residual @ residual + higher.sum()) / 2 + first)

    def terms(self, mean: Array) -> EnergyTerms:
        measurement, precision = self.measurement, self.precision
        if measurement.is_local:
            local = equations.local_field(measurement, mean, self.variance, precision)
            exact, fisher = (
                Curvature(x, None, local.fisher) for x in (local.curvature, local.fisher)
            )
            return EnergyTerms(local.chi_square, local.score, exact, fisher, 0.0)
        field, residual, higher = self._mixed_terms(mean)
        chi_square = precision * (residual @ residual + higher.sum()) + self.resolution.sum()
        score = precision * measurement.whitened.adjoint(residual)
        if measurement.link.is_linear:
            gain, strength = np.full(field.size, np.sqrt(precision)), precision * self.weight
            curvature = Curvature(np.zeros(field.size), gain, strength)
            return EnergyTerms(chi_square, score, curvature, curvature, 0.0)
        score = field * score - precision * higher - self.resolution
        gain, strength = np.sqrt(precision) * field, precision * self.weight * field**2
        excess = precision * self.second_order * field**2 * np.expm1(self.variance)
        exact, fisher = (Curvature(excess - x, gain, strength) for x in (score, score.clip(max=0)))
        return EnergyTerms(chi_square, score, exact, fisher, excess.sum() / (strength.sum() + TINY))

    def _mixed_terms(self, mean: Array) -> tuple[Array, Array, Array]:
        """The mean field, its whitened residual, and the chi-square of D's higher orders."""
        measurement, variance = self.measurement, self.variance
        field, higher = mean, np.zeros(1)
        if not measurement.link.is_linear:
            field = np.exp(mean + variance / 2)
            higher = self.second_order * field**2 * (np.expm1(variance) - variance)
        return field, measurement.noise.whiten(measurement.data - measurement.record(field)), higher
