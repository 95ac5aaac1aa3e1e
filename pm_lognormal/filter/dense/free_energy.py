"""The Gibbs free energy G and its derivatives, computed exactly."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM, noise_precision
from ...likelihoods.expectation import ExpectedLikelihood
from ...measurement.measurement import Measurement
from ...problem import Problem
from .. import equations
from ..hyper import HyperPrior
from .gaussian import Design, Gaussian, PriorRoot


@dataclass(frozen=True, eq=False)
class Iterate:
    """A Gaussian and hyperparameters, their G, and what the filter equations ask for there."""

    gaussian: Gaussian
    hyper: Array
    energy: float
    chi_square: float  # its expectation
    score: Array  # m = S score at the solution
    curvature: Array  # D^-1 = S^-1 + curvature at the solution

    @property
    def source(self) -> Array:
        return equations.information_source(self.score, self.curvature, self.gaussian.mean)


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of G in the hyperparameters."""

    gradient: Array
    hessian: Array  # the paper's
    fisher: Array  # its average over data: less sharp, but it does not turn negative
    resolved: Array  # per band, the sum of 1 - C_ii


class FreeEnergy:
    def __init__(self, problem: Problem) -> None:
        self.design, self.hyper_prior = Design(problem), HyperPrior(problem)
        self.measurement = measurement = problem.measurement
        self.site_offset = measurement.at_sites(problem.field_prior.offset)
        self.white_data = measurement.noise.whiten(measurement.stand_in.data)
        if not measurement.is_local:
            response = measurement.whitened.dense()
            self.dense_data = equations.DenseData(response, self.white_data, response.T @ response)

    def gaussian(
        self, curvature: Array, source: Array, hyper: Array, prior: PriorRoot | None = None
    ) -> Gaussian | None:
        """None where it is improper. `prior` saves computing that of `hyper` again."""
        try:
            with np.errstate(all="ignore"):
                return Gaussian(prior or self.design.prior(hyper[SPECTRUM]), curvature, source)
        except np.linalg.LinAlgError:
            return None

    def state(
        self, curvature: Array, source: Array, hyper: Array, prior: PriorRoot | None = None
    ) -> Iterate | None:
        """None where the Gaussian is improper or G overflows."""
        gaussian = self.gaussian(curvature, source, hyper, prior)
        if gaussian is None:
            return None
        with np.errstate(all="ignore"):
            covariance = gaussian.variance if self.measurement.is_local else gaussian.covariance
            found = self.expected(
                self.measurement, gaussian.mean, covariance, noise_precision(hyper)
            )
            hyper_energy = self.hyper_prior.energy(hyper)
            energy = equations.free_energy(found.deviance, gaussian.divergence, hyper_energy)
            if not np.isfinite(energy + found.chi_square + found.curvature.sum()):
                return None
        return Iterate(gaussian, hyper, energy, found.chi_square, found.score, found.curvature)

    def expected(
        self, measurement: Measurement, mean: Array, covariance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """For the problem's `measurement` or its stand-in. A local one takes just diag(D)."""
        mean = self.site_offset + mean
        if measurement.is_local:
            return equations.local_field(measurement, mean, covariance, precision)
        field = equations.gaussian_field if measurement.is_linear else equations.log_normal_field
        parts = vars(field(self.dense_data, mean, covariance)).values()
        return ExpectedLikelihood(*(precision * part for part in parts))

    def hyper_derivatives(self, gaussian: Gaussian, hyper: Array, chi_square: float) -> Derivatives:
        power, resolved, coupling, overlap = self._band_sums(gaussian)
        gradient = equations.hyper_gradient(power, resolved, chi_square)
        hessian = equations.hyper_hessian(power, resolved, coupling, overlap, chi_square)
        fisher = equations.hyper_fisher(resolved, overlap, self.white_data.size)
        if self.design.covariates:  # their band is no hyperparameter
            kept = np.delete(np.arange(gradient.size), -2)
            gradient, resolved = gradient[kept], resolved[:-1]
            hessian, fisher = hessian[np.ix_(kept, kept)], fisher[np.ix_(kept, kept)]
        hessian, fisher = (self.hyper_prior.weighed(x, hyper) for x in (hessian, fisher))
        from_prior = self.hyper_prior.hessian(hyper)
        gradient += self.hyper_prior.gradient(hyper)
        return Derivatives(gradient, hessian + from_prior, fisher + from_prior, resolved)

    def information(self, gaussian: Gaussian) -> Array:
        """The data's part of the Fisher matrix, were the noise Gaussian."""
        _, resolved, _, overlap = self._band_sums(gaussian)
        fisher = equations.hyper_fisher(resolved, overlap, self.white_data.size)
        return np.delete(np.delete(fisher, -2, 0), -2, 1) if self.design.covariates else fisher

    def _band_sums(self, gaussian: Gaussian) -> tuple[Array, Array, Array, Array]:
        """The power, resolved modes, coupling and overlap that `equations` defines."""
        sums, gain, basis = self.design.band_sums, gaussian.gain, gaussian.prior.basis
        mu = gaussian.prior.to_modes(gaussian.z)
        if basis is not None and len(basis) ** 2 < self.design.starts.size * gain.size:
            gain, basis = basis @ gain @ basis.T, None  # cheaper than a product for each band
        if basis is None:
            coupling = sums(sums(gain * mu, 1).T * mu, 1)
            return sums(mu**2), sums(np.diag(gain)), coupling, sums(sums(gain**2, 1))
        blocks = np.split(basis, self.design.starts[1:])
        shares = np.array([gain @ (block.T @ block) for block in blocks])
        pieces = sums(basis * mu[:, None])
        overlap = np.tensordot(shares, shares, axes=([1, 2], [2, 1]))
        return sums(mu**2), np.trace(shares, axis1=1, axis2=2), pieces @ gain @ pieces.T, overlap
