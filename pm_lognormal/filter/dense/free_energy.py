"""The Gibbs free energy G and its derivatives, computed exactly."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM, hyper_matrix, hyper_vector, noise_precision
from ...problem import Problem
from ..hyper import HyperPrior
from .gaussian import Design, Gaussian, PriorRoot, times


@dataclass(frozen=True, eq=False)
class State:
    """A Gaussian and hyperparameters, their G, and what the filter equations ask for there."""

    gaussian: Gaussian
    hyper: Array
    energy: float
    chi_square: float  # its expectation
    force: Array  # m = S force at the solution
    curvature: Array  # D^-1 = S^-1 + curvature at the solution

    @property
    def source(self) -> Array:
        return self.force + times(self.curvature, self.gaussian.mean)


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of G in the hyperparameters."""

    gradient: Array
    hessian: Array  # the paper's; for the exp link it holds the curvature fixed
    fisher: Array  # its average over data: less sharp, but it does not turn negative
    resolved: Array  # per band, the sum of 1 - C_ii


class FreeEnergy:
    """G = <chi^2> / 2 + KL(q, prior of the field) - log prior(hyperparameters)."""

    def __init__(self, problem: Problem) -> None:
        self.design, self.hyper_prior = Design(problem), HyperPrior(problem)
        self.offset, self.measurement = problem.offset, problem.measurement
        self.white_data = self.measurement.noise.whiten(self.measurement.data)
        if self.measurement.is_local:
            self.response = 1 / self.measurement.noise.sd
            self.weight = self.response**2  # the paper's M
        else:
            self.response = self.measurement.whitened.dense()
            self.weight = self.response.T @ self.response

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
    ) -> State | None:
        """None where the Gaussian is improper or G overflows."""
        gaussian = self.gaussian(curvature, source, hyper, prior)
        if gaussian is None:
            return None
        with np.errstate(all="ignore"):
            covariance = gaussian.variance if self.weight.ndim == 1 else gaussian.covariance
            precision = noise_precision(hyper)
            chi_square, force, curvature = self.expect(gaussian.mean, covariance)
            chi_square *= precision
            energy = chi_square / 2 + gaussian.divergence + self.hyper_prior.energy(hyper)
        if not np.isfinite(energy):
            return None
        return State(gaussian, hyper, energy, chi_square, precision * force, precision * curvature)

    def expect(self, mean: Array, covariance: Array) -> tuple[float, Array, Array]:
        """<chi^2>, minus half its gradient in m, and its gradient in D, at the problem's noise."""
        local = self.weight.ndim == 1
        field = self.offset + mean
        if not self.measurement.link.is_linear:
            field = np.exp(field + (covariance if local else np.diag(covariance)) / 2)
        residual = self.white_data - times(self.response, field)
        pull = times(self.response.T, residual)
        if self.measurement.link.is_linear:
            return residual @ residual + np.vdot(self.weight, covariance), pull, self.weight
        # Written about the residual, the paper's terms do not cancel at high signal to noise.
        linear = self.weight * (field**2 if local else np.outer(field, field))
        excess = linear * np.expm1(covariance)
        spread = excess if local else excess.sum(axis=1)
        force = field * pull - spread
        curvature = linear + excess - (force if local else np.diag(force))
        return residual @ residual + spread.sum(), force, curvature

    def hyper_derivatives(self, gaussian: Gaussian, hyper: Array, chi_square: float) -> Derivatives:
        design = self.design
        gain, basis = gaussian.gain, gaussian.prior.basis
        coefficients = gaussian.prior.to_modes(gaussian.z)
        # With K = 1 - C in blocks of bands: coupling = mu_b' K_bc mu_c, overlap = |K_bc|^2.
        if basis is None:
            resolved = design.band_sums(np.diag(gain))
            coupling = design.band_sums(
                design.band_sums(gain * coefficients, 1).T * coefficients, 1
            )
            overlap = design.band_sums(design.band_sums(gain**2, 1))
        else:
            blocks = np.split(basis, design.starts[1:])
            shares = np.array([gain @ (block.T @ block) for block in blocks])
            pieces = design.band_sums(basis * coefficients[:, None])
            resolved = np.trace(shares, axis1=1, axis2=2)
            coupling = pieces @ gain @ pieces.T
            overlap = np.tensordot(shares, shares, axes=([1, 2], [2, 1]))
        power, partial = design.band_sums(coefficients**2), resolved - overlap.sum(axis=1)
        kept, slope = power - coupling.sum(axis=1), (resolved - power) / 2
        corner = (chi_square - overlap.sum()) / 2 - kept.sum()
        hessian = hyper_matrix(coupling - overlap / 2 + np.diag(slope), kept - partial / 2, corner)
        unresolved = self.white_data.size - resolved.sum() - partial.sum()
        fisher = hyper_matrix(overlap, partial, unresolved) / 2
        gradient = hyper_vector(slope, -chi_square / 2) + self.hyper_prior.gradient(hyper)
        from_prior = self.hyper_prior.hessian(hyper)
        return Derivatives(gradient, hessian + from_prior, fisher + from_prior, resolved)
