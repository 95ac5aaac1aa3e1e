"""What ADVI has found so far, and the coordinates in which that is a standard normal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM, hyper_vector
from ...problem import Problem
from ..coordinates.gaussian import Coordinates
from ..coordinates.guess import guess_coordinates
from ..coordinates.roots import Dense, Diagonal
from .hessian import hyper_covariance

MOST_MODES = 1024  # of a full-rank Gaussian: the steps needed grow with them, as does their cost
_PROBES = 512  # draws behind the sd of a large mean-field fit, for an error of 3%


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A point for the hyperparameters, and a Gaussian over xi and then any coefficients."""

    problem: Problem
    hyper: Array
    mean: Array
    root: Dense | Diagonal

    @classmethod
    def cold(cls, problem: Problem, diagonal: bool) -> tuple["Gaussian", Coordinates]:
        """The spectrum at the centre of its prior, and a narrow Gaussian, which cannot overflow."""
        guess = guess_coordinates(problem, rounds=0)
        hyper, mean = hyper_vector(guess.log_power, 0.0), guess.latent
        root: Dense | Diagonal
        if diagonal:
            variance = guess.variance[problem.field_prior.bands.of_mode]
            if guess.coefficient_root:
                variance = np.append(variance, guess.coefficient_root.variance())
            root = Diagonal(np.sqrt(variance))
        else:
            root = Dense(guess.deviations(np.eye(mean.size)))
        wide = cls(problem, hyper, mean, root)._coordinates(np.eye(hyper.size))
        narrow = Diagonal(root.scale / 4) if isinstance(root, Diagonal) else Dense(root.matrix / 2)
        start = cls(problem, hyper, mean, narrow)
        steps = {"power_root": guess.power_root, "noise_sd": guess.noise_sd}
        shares = {"variance": guess.variance, "covariance": wide.covariance}
        return start, replace(start._coordinates(np.eye(hyper.size)), **steps, **shares)

    def moved(
        self, old: Coordinates, white: dict[str, Array], root: Dense | Diagonal
    ) -> "Gaussian":
        """The one that has the mean `white` and the root `root` in the coordinates `old`."""
        of_mode = self.problem.field_prior.bands.of_mode
        log_power, log_noise, modes = old.decode(white, of_mode)
        mean = np.append(modes, old.decode_coefficients(white))
        at = log_power, log_noise, of_mode
        if isinstance(root, Dense):
            root = Dense(old.deviations(root.matrix, at))
        else:
            root = Diagonal(old.deviations(root.scale, at))
        return Gaussian(self.problem, hyper_vector(log_power, 2 * log_noise), mean, root)

    @cached_property
    def hyper_cov(self) -> Array:
        return hyper_covariance(self.problem, self.hyper, self.mean, self.root)

    def coordinates(self) -> Coordinates:
        return self._coordinates(self.hyper_cov)

    def _coordinates(self, hyper_cov: Array) -> Coordinates:
        """Coordinates describe the coefficients first, and xi given those."""
        size, root, drift, of_coefficients = self.problem.space.n_modes, self.root, None, None
        if self.problem.covariates and isinstance(root, Dense):
            modes, slopes = np.split(root.matrix, [size], axis=1)
            others = np.linalg.qr(slopes, mode="complete")[0][:, slopes.shape[1] :]
            root, drift = Dense(others.T @ modes), np.linalg.lstsq(slopes, modes)[0]
            of_coefficients = Dense.of_covariance(slopes.T @ slopes)
        elif self.problem.covariates and isinstance(root, Diagonal):
            of_coefficients, root = Dense(np.diag(root.scale[size:])), Diagonal(root.scale[:size])
            drift = np.zeros((self.mean.size - size, size))
        coordinates = Coordinates.around(
            self.problem, self.hyper, hyper_cov, self.mean[:size], root.variance(), root
        )
        if of_coefficients is None:
            return coordinates
        return replace(
            coordinates,
            drift=drift,
            coefficients=self.mean[size:],
            coefficient_root=of_coefficients,
        )

    def covariance_of_coefficients(self) -> Array:
        """With xi and with each other."""
        size, root = self.problem.space.n_modes, self.root
        if isinstance(root, Dense):
            return root.matrix[:, size:].T @ root.matrix
        return np.eye(self.mean.size - size, self.mean.size, size) * root.variance()

    def to_map(self, latent: Array) -> Array:
        """s, less its offset."""
        problem, size = self.problem, self.problem.space.n_modes
        amplitude = problem.field_prior.amplitude(self.hyper[SPECTRUM])
        field = problem.space.synthesize(amplitude * latent[..., :size])
        return field + latent[..., size:] @ problem.covariates.maps

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and sd of s, then of any coefficients. Only a large mean-field fit has to
        estimate the sd of s from draws."""
        size = self.problem.space.n_modes
        if size <= MOST_MODES:
            white = np.eye(self.mean.size)
        else:
            white = np.random.default_rng(0).standard_normal((_PROBES, self.mean.size))
            white /= math.sqrt(_PROBES)
        sd = np.linalg.norm(self.to_map(self.root(white)), axis=0)
        mean = self.problem.offset + self.to_map(self.mean)
        return np.append(mean, self.mean[size:]), np.append(sd, self.root.variance()[size:] ** 0.5)
