"""The Gibbs free energy G of scattered places, and its derivatives in spectrum, stretch and noise.

With S_i the derivative of the sites' prior covariance in a hyperparameter, a = S^-1 m, and
Q = S^-1 - S^-1 D S^-1, the sums that `equations` takes over modes become

    power_i = a' S_i a        resolved_i = tr(Q S_i)        coupling_ij = a' S_i Q S_j a

The overlap, tr(Q S_i Q S_j), would cost a matrix product for each band. It is the mean of the
coupling over data, so the coupling stands in for it: the "average information" of Gilmour,
Thompson and Cullis (1995).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE
from ...kriging.geometry import Geometry
from ...kriging.posterior import Posterior
from ...problem import Problem
from ...spaces.stretch import N_PARAMETERS
from .. import equations
from ..dense.free_energy import Derivatives, FreeEnergy
from ..hyper import HyperPrior

_NUDGE = 1e-5  # in a parameter of the stretch, for the derivative of its metric


@dataclass(frozen=True, eq=False)
class _HyperPrior(HyperPrior):
    """Between the bands and the noise stand `extra` standard normals, which add to the stretch."""

    extra: int
    start: Array | None
    farthest: float  # a soft limit on their norm

    @cached_property
    def stretch(self) -> slice:
        return slice(NOISE - self.extra, NOISE)

    @cached_property
    def plain(self) -> HyperPrior:
        return HyperPrior(self.problem)

    @cached_property
    def free(self) -> Array:
        return self._with(self.plain.free, np.ones(self.extra, bool))

    @property
    def centre(self) -> Array:
        start = self.plain.centre if self.start is None else self.start
        return self._with(start, np.zeros(self.extra))

    def without_stretch(self, hyper: Array) -> Array:
        return np.delete(hyper, self.stretch, axis=-1)

    def energy(self, hyper: Array) -> Any:
        square, wall = self._square_and_wall(hyper)
        return self.plain.energy(self.without_stretch(hyper)) + square * (1 / 2 + wall / 8)

    def gradient(self, hyper: Array) -> Array:
        own = hyper[self.stretch] * (1 + self._square_and_wall(hyper)[1])
        return self._with(self.plain.gradient(self.without_stretch(hyper)), own)

    def hessian(self, hyper: Array) -> Array:
        hessian = np.eye(hyper.size) * (1 + 7 * self._square_and_wall(hyper)[1])  # at the most
        own = self.without_stretch(np.arange(hyper.size))
        hessian[np.ix_(own, own)] = self.plain.hessian(self.without_stretch(hyper))
        return hessian

    def _square_and_wall(self, hyper: Array) -> tuple[float, float]:
        """The wall's energy is (norm / farthest)^8."""
        square = float(np.sum(hyper[self.stretch] ** 2))
        return square, 8 * square**3 / self.farthest**8

    def _with(self, plain: Array, stretch: Array) -> Array:
        return np.concatenate([plain[:NOISE], stretch, plain[NOISE:]])


class Gaussian(Posterior):
    def __init__(self, prior: Geometry, variances: Array, curvature: Array, source: Array) -> None:
        super().__init__(prior.sites, variances, curvature, source)
        self.prior = prior

    @cached_property
    def products(self) -> Array:
        """(site, hyperparameter): S_i a, for the bands and then any stretch."""
        products = self.sites.pairs.products(self.score) * self.variances
        return np.column_stack([products, *(slope @ self.score for slope in self._stretch_slopes)])

    @cached_property
    def resolved(self) -> Array:
        in_bands = self.sites.band_sums(self.precision)
        in_stretch = [np.vdot(self.precision, slope) for slope in self._stretch_slopes]
        return np.append(in_bands * self.variances, in_stretch)

    @cached_property
    def _stretch_slopes(self) -> list[Array]:
        """The derivatives of the covariance, by way of those of the squared distances."""
        geometry, slopes = self.prior, []
        if not np.ndim(geometry.change):
            return []
        in_distance = self.sites.pairs.values(geometry.kernels.slopes @ self.variances)
        for nudge in _NUDGE * np.eye(N_PARAMETERS):
            up, down = (geometry.space.undoing(geometry.change + x) for x in (nudge, -nudge))
            places = geometry.site_positions
            turned = places @ (up @ up - down @ down) / (2 * _NUDGE)
            own = np.sum(places * turned, axis=1, keepdims=True)
            ones = np.ones_like(own)
            squared = np.hstack([own, ones, -2 * places]) @ np.hstack([ones, own, turned]).T
            slopes.append(np.multiply(squared, in_distance, out=squared))
        return slopes


class PointsEnergy(FreeEnergy):
    hyper_prior: _HyperPrior

    def __init__(self, problem: Problem, start: Array | None, farthest: float = 0.0) -> None:
        """The stretch may change by a factor of about exp(`farthest`)."""
        self.geometry = Geometry.of(problem)
        self.hyper_prior = _HyperPrior(problem, N_PARAMETERS * bool(farthest), start, farthest or 1)
        self.measurement = measurement = problem.measurement
        self.site_offset = measurement.at_sites(problem.field_prior.offset)
        self.white_data = measurement.noise.whiten(measurement.stand_in.data)
        self._last: Gaussian | None = None

    def gaussian(self, curvature: Array, source: Array, hyper: Array, prior: Any = None) -> Any:
        geometry = prior or self.geometry.stretched(hyper[self.hyper_prior.stretch])
        variances = geometry.variances(hyper[: geometry.space.k.size])
        # Gaussian sites are right at once, and a step in them then asks for the same again.
        if (last := self._last) and last.prior is geometry:
            pairs = (last.variances, variances), (last.curvature, curvature), (last.source, source)
            if all(np.allclose(old, new, rtol=1e-10, atol=0) for old, new in pairs):
                return last
        try:
            with np.errstate(all="ignore"):
                self._last = Gaussian(geometry, variances, curvature, source)
        except np.linalg.LinAlgError:
            return None
        return self._last

    def hyper_derivatives(self, gaussian: Any, hyper: Array, chi_square: float) -> Derivatives:
        products, resolved = gaussian.products, gaussian.resolved
        power = gaussian.score @ products
        gradient = equations.hyper_gradient(power, resolved, chi_square)
        solved = gaussian.solve(np.vstack([products.T, gaussian.mean]))
        rest = gaussian.score - solved[-1]  # Q W^-1 a: for the noise, W^-1 stands for S_i
        mixed, coupling = rest @ products, solved[:-1] @ products
        misfit = self.white_data.size - np.sum(1 - gaussian.kept)
        if self.measurement.has_gaussian_noise:
            misfit += chi_square - self.white_data.size
        noise = max(misfit - rest @ gaussian.mean, _least_noise(coupling, mixed))
        information = np.block([[coupling, mixed[:, None]], [mixed, noise]]) / 2
        information = self.hyper_prior.weighed(information, hyper) + self.hyper_prior.hessian(hyper)
        gradient += self.hyper_prior.gradient(hyper)
        return Derivatives(gradient, information, information, resolved[: gaussian.variances.size])


def _least_noise(coupling: Array, mixed: Array) -> float:
    """The noise's entry that keeps the information positive, with a little slack in the bands."""
    return float(mixed @ np.linalg.lstsq(coupling + 0.01 * np.eye(mixed.size), mixed)[0])
