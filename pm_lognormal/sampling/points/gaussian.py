"""What ADVI has found of scattered places, and the coordinates in which that is standard normal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...estimate import Estimate, SiteMixture
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector, noise_factor, noise_precision
from ...kriging.covariance import pinned
from ...kriging.geometry import Geometry
from ...kriging.posterior import Posterior
from ...likelihoods.noise import LOG_LEVEL_SD
from ...problem import Problem
from ..coordinates.gauss_newton import noise_share
from ..coordinates.gaussian import HyperCoordinates
from ..coordinates.roots import Dense
from ..point_estimate import free_inverse, hyper_parts
from .coordinates import SiteCoordinates, StandIns
from .whitening import Whitening

_COLD_STEPS = 30  # of Gauss-Newton, each by at most one sd of the prior


@dataclass(frozen=True, eq=False)
class SiteGaussian:
    """A point for the hyperparameters, and a Gaussian over s less its offset at the sites."""

    geometry: Geometry
    whitening: Whitening
    hyper: Array
    mean: Array
    root: Dense

    @property
    def problem(self) -> Problem:
        return self.geometry.problem

    @classmethod
    def cold(cls, problem: Problem) -> tuple["SiteGaussian", SiteCoordinates]:
        """The spectrum at the centre of its prior, and a narrow Gaussian, which cannot overflow."""
        geometry, hyper = Geometry.of(problem), hyper_vector(problem.field_prior.log_power, 0.0)
        whitening, variances = Whitening.of(geometry.sites), geometry.variances(hyper[SPECTRUM])
        sd = np.sqrt(variances.sum())
        mean, root = np.zeros(whitening.size), sd / 2 * np.eye(whitening.size)
        for _ in range(_COLD_STEPS):
            stand_ins = cls(geometry, whitening, hyper, mean, Dense(root / 2)).stand_ins
            wanted, root = whitening.gaussian(np.concatenate([variances, *stand_ins.at(0.0)]))
            mean = mean + (wanted - mean) / max(2, np.abs(wanted - mean).max() / sd)
        start = cls(geometry, whitening, hyper, mean, Dense(root / 2))
        return start, start.coordinates()

    def moved(self, old: SiteCoordinates, white: dict[str, Array], root: Dense) -> "SiteGaussian":
        """The one that has the mean `white` and the root `root` in the coordinates `old`."""
        assert old.root is not None
        log_power, log_noise = old.decode_hyper(white)
        origin, matrix = self.whitening.gaussian(old.parameters(log_power, log_noise))
        return replace(
            self,
            hyper=hyper_vector(log_power, 2 * log_noise),
            mean=origin + old.in_z(white["modes"]) @ matrix,
            root=Dense(old.root(root.matrix) @ matrix),
        )

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.mean, np.sqrt(self.root.variance())

    @cached_property
    def stand_ins(self) -> StandIns:
        problem, variance, h = self.problem, self.root.variance(), self.hyper[NOISE]
        measurement, level = problem.measurement, problem.offset + self.mean
        expected = measurement.likelihood.expected(
            measurement.data, measurement.link, level, variance, noise_precision(self.hyper)
        )
        row = (
            self.mean,
            variance,
            expected.score,
            np.maximum(expected.curvature, expected.fisher / 4),
        )
        return StandIns.of(np.array([h / 2]), noise_share(problem, self.hyper), row)

    def coordinates(self) -> SiteCoordinates:
        hyper = HyperCoordinates.parts(self.problem, self.hyper, self.hyper_cov)
        plain = SiteCoordinates(*hyper, self.geometry, self.whitening, self.stand_ins)
        origin, matrix = self.whitening.gaussian(plain.parameters(plain.log_power, plain.log_noise))
        z = np.linalg.solve(matrix.T, np.vstack([self.mean - origin, self.root.matrix]).T).T
        return replace(plain, mean=z[0], root=Dense(z[1:]))

    @cached_property
    def hyper_cov(self) -> Array:
        """The inverse of the Fisher matrix that the stand-ins would have, with the prior's."""
        problem, sites, hyper = self.problem, self.geometry.sites, self.hyper
        variances, w = (
            self.geometry.variances(hyper[SPECTRUM]),
            self.stand_ins.at(hyper[NOISE] / 2)[0],
        )
        precision = Posterior(sites, variances, w**2, 0 * w).precision
        measurement, spectrum = problem.measurement, problem.field_prior.spectrum
        signal = measurement.link(problem.offset + self.mean)
        telling = measurement.likelihood.parameter_information(
            measurement.data, signal, noise_factor(hyper)
        )
        slopes = [sites.pairs.values(column) for column in (sites.kernels.table * variances).T]
        parts = np.array([precision @ x for x in (*slopes, np.diag(np.sqrt(2 * telling) / w**2))])
        hessian = np.tensordot(parts, parts, ((1, 2), (2, 1))) / 2
        hessian[NOISE, NOISE] += (2 * LOG_LEVEL_SD) ** -2
        if spectrum:
            hessian[SPECTRUM, SPECTRUM] += spectrum.hessian(hyper[SPECTRUM])
        return free_inverse(problem, hessian)

    def estimate(self, draws: int, rng: np.random.Generator) -> Estimate:
        """The map is kriged from s at the sites."""
        geometry, hyper, root = self.geometry, self.hyper, self.root
        variances, domain = geometry.variances(hyper[SPECTRUM]), geometry.domain
        sites = pinned(variances[None], self.mean[None])
        posterior = Posterior(geometry.sites, variances, sites[0][0], sites[1][0])
        mean, variance = posterior.moments(domain, root.matrix)
        fields, at_sites, slopes = geometry.prior_draws(np.tile(variances, (draws, 1)), rng)
        weights = posterior.solve(self.mean + root(rng.standard_normal(at_sites.shape)) - at_sites)
        of_hyper = hyper_parts(hyper, self.hyper_cov, draws, rng)
        if coefficients := posterior.coefficients(domain, root.matrix):
            slopes += weights @ geometry.sites.covariates.T
            coefficients = replace(coefficients, draws=slopes[None])
        return Estimate(
            mean=self.problem.offset + mean,
            variance=variance,
            field_draws=(self.problem.offset + fields + domain.spread(variances, weights))[None],
            converged=False,
            coefficients=coefficients,
            mixture=SiteMixture(np.ones(1), hyper[None, SPECTRUM], *sites, root.matrix),
            **of_hyper,
        )
