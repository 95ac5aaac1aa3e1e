"""The expected chi-square and its derivatives, from m and diag(D) alone.

A local response needs no more, and is exact. Otherwise the paper's M_xy exp(D_xy) is split. M stays
whole. The rest, M_xy (exp(D_xy) - 1), becomes a diagonal with the same effect on the free energy:
its first order through `resolution`, the higher ones through `leak`, both measured by the probes.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...measurement.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Curvature:
    """gain M gain + diag(diagonal), over the sites. A local response has only the diagonal."""

    diagonal: Array
    gain: Array | None
    strength: Array  # the size of the first term, or of the diagonal, at each site; not negative

    def times(self, measurement: Measurement, values: Array) -> Array:
        product = self.diagonal * values
        if self.gain is not None:
            product += self.gain * measurement.normal.forward(self.gain * values)
        return product


@dataclass(frozen=True, eq=False)
class Expectation:
    chi_square: float
    force: Array  # m = S force at the solution
    curvature: Curvature  # D^-1 = S^-1 + curvature at the solution
    scoring: Curvature  # its average over data, which is never negative
    excess_share: float  # the diagonal's size next to M's, where they are apart


@dataclass(frozen=True, eq=False)
class Likelihood:
    """At fixed `variance` and noise; a function of the mean at the sites."""

    measurement: Measurement
    weight: Array  # diag(M) at the problem's own noise level
    precision: float  # the inverse of the factor on the noise variance
    variance: Array
    leak: Array  # sum over y of M_xy D_xy^2 / D_xx^2
    resolution: Array  # diag(M D) with the gains on M; zero for a local response

    def energy(self, mean: Array) -> float:
        """Minus the expected log likelihood, as far as it depends on the mean."""
        with np.errstate(over="ignore", invalid="ignore"):
            field, residual, spread = self._terms(mean)
            linear = self.resolution @ mean if not self.measurement.link.is_linear else 0.0
            return float(self.precision * (residual @ residual + spread.sum()) / 2 + linear)

    def at(self, mean: Array) -> Expectation:
        measurement, is_exp = self.measurement, not self.measurement.link.is_linear
        field, residual, spread = self._terms(mean)
        chi_square = self.precision * (residual @ residual + spread.sum()) + self.resolution.sum()
        force = self.precision * measurement.whitened.adjoint(residual)
        slope = field if is_exp else np.ones_like(field)
        strength = self.precision * self.weight * slope**2
        excess = surprise = np.zeros_like(field)
        if is_exp:
            force = field * force - self.precision * spread - self.resolution
            excess = self.precision * self.leak * field**2 * np.expm1(self.variance)
            surprise = -force
        if measurement.is_local:
            strength = strength + excess
            exact, scoring = (Curvature(strength + x, None, strength) for x in (surprise, 0))
            return Expectation(chi_square, force, exact, scoring, 0.0)
        gain = np.sqrt(self.precision) * slope
        exact, scoring = (
            Curvature(excess + x, gain, strength) for x in (surprise, surprise.clip(0))
        )
        return Expectation(
            chi_square, force, exact, scoring, excess.sum() / (strength.sum() + 1e-300)
        )

    def _terms(self, mean: Array) -> tuple[Array, Array, Array]:
        """The mean field, its whitened residual, and what D adds to the chi-square at each site."""
        measurement, variance = self.measurement, self.variance
        if not measurement.link.is_linear:
            field = np.exp(mean + variance / 2)
            orders = np.expm1(variance) - (0 if measurement.is_local else variance)
            spread = self.leak * field**2 * orders
        else:
            field, spread = mean, self.weight * variance * measurement.is_local
        return field, measurement.noise.whiten(measurement.data - measurement.record(field)), spread
