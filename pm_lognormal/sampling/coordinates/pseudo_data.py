"""Coordinates for a field of which the data fix little: its Wiener filter at every spectrum.

Few data pin a few directions among many modes, and those turn as the spectrum changes. No scaling
of single modes follows that, but a Cholesky factor of the size of the data does.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ...arrays import Array
from ...backend.ops import matmul
from ...backend.terms import synthesis
from ...hyperparameters import NOISE, SPECTRUM
from ...problem import Problem
from ...responses.linear import LinearMap, from_matrix
from .gauss_newton import Curvature, GaussNewton, noise_share
from .whitening import RANK_STEP, stiffest

# Past these, the Cholesky factor and the sum of the kernels cost more than the steps they save.
_MOST_SITES, _MOST_ENTRIES = 256, 2**23
_MODES_PER_SITE = 4  # with fewer the data fix whole bands, and scaling those is enough
_MOST_SUMS = 128
_WORTH_FOLLOWING, _LEAST_TOLD = 1.5, 1e-8  # eigenvalues of the precision, and of the data's part


@dataclass(frozen=True, eq=False)
class PseudoData:
    """Gaussian stand-ins for the data. Its parts may be arrays or tensors.

    They see G xi with unit noise, where G = diag(weight / noise) sites Y diag(amplitude).
    """

    to_sites: LinearMap  # sites Y
    weight: Any
    data: Any
    norm: Any  # each mode's amplitude at unit power
    kernels: Any  # each band's part of G G' at unit power, flattened
    noise_share: Any  # the noise goes as the likelihood's factor to this power
    drift: Any = None  # rows: how `data` moves with each of the effects

    @staticmethod
    def suits(problem: Problem) -> bool:
        n, bands = problem.measurement.n_sites, len(problem.field_prior.bands)
        small = n <= min(_MOST_SITES, problem.space.n_modes / _MODES_PER_SITE)
        return small and bands * n**2 <= _MOST_ENTRIES and problem.measurement.is_local

    @staticmethod
    def sums_suit(problem: Problem, resolved: Array) -> bool:
        """They do not follow covariates."""
        few = resolved.sum() < _MOST_SUMS / 2
        return few and not (problem.measurement.is_local or problem.covariates)

    @classmethod
    def at_sites(cls, linear: GaussNewton, mean: Array, curvature: Array) -> "PseudoData":
        """The one whose mean of xi at the guess is `mean`. The curvature must be positive."""
        to_sites = linear.measurement.sites @ synthesis(linear.problem.space)
        return cls._through(linear.problem, linear.hyper, mean, to_sites, curvature)

    @classmethod
    def of_stiffest(cls, linear: GaussNewton, mean: Array, curvature: Curvature) -> "PseudoData":
        """Behind an instrument, the few sums of the data that say most take the sites' place."""
        values, vectors = stiffest(partial(linear.precision, curvature), mean.size)
        count = max(1, int(np.sum(values > _WORTH_FOLLOWING)))
        count = min(_MOST_SUMS, RANK_STEP * math.ceil(count / RANK_STEP))
        told = np.maximum(values[:count, None] - 1, _LEAST_TOLD)
        sums = curvature(linear.to_sites(vectors[:count])) / np.sqrt(told)
        rows = linear.problem.space.adjoint(linear.measurement.sites.adjoint(sums))
        return cls._through(linear.problem, linear.hyper, mean, from_matrix(rows), np.ones(count))

    @classmethod
    def _through(
        cls, problem: Problem, hyper: Array, mean: Array, to_sites: LinearMap, curvature: Array
    ) -> "PseudoData":
        field, share = problem.field_prior, noise_share(problem, hyper)
        noise = math.exp(share * hyper[NOISE] / 2)
        weight, norm = noise * np.sqrt(curvature), field.amplitude(0 * hyper[SPECTRUM])
        rows = weight[:, None] * to_sites.dense() * norm
        blocks = (rows[:, field.bands.of_mode == band] for band in range(len(field.bands)))
        kernels = np.array([(block @ block.T).ravel() for block in blocks])
        design = rows * np.exp(hyper[field.bands.of_mode] / 2) / noise
        data = np.linalg.lstsq(design.T, mean)[0] + design @ mean
        return cls(to_sites, weight, noise * data, norm, kernels, share)

    def at(
        self, log_power: Any, log_noise: Any, of_mode: Any, xp: Any = np, effects: Any = None
    ) -> "Wiener":
        data = self.data if effects is None else self.data + matmul(effects, self.drift)
        algebra, log_noise = linalg if xp is np else pt.linalg, self.noise_share * log_noise
        amplitude = self.norm * xp.exp(log_power / 2 - log_noise)[of_mode]
        eye = np.eye(self.to_sites.shape[0])
        gram = matmul(xp.exp(log_power - 2 * log_noise), self.kernels).reshape(eye.shape)
        return Wiener(
            lambda modes: self.weight * self.to_sites.forward(amplitude * modes),
            lambda sites: amplitude * self.to_sites.adjoint(self.weight * sites),
            data * xp.exp(-log_noise),
            algebra.cholesky(eye + gram, lower=True),
            eye,
            algebra.solve_triangular,
        )


@dataclass(frozen=True, eq=False)
class Wiener:
    """xi = G' (1 + G G')^-1 data + R z, where R R' = (1 + G' G)^-1.

    With L L' = 1 + G G', such a root is R = 1 - G' L'^-1 (L + 1)^-1 G, and det R = 1 / det L.
    """

    design: Any  # G
    design_adjoint: Any
    data: Any
    factor: Any
    eye: Array
    solve: Any

    def modes(self, z: Any) -> Any:
        solved = self.solve(self.factor, self.data, lower=True)
        solved = solved - self.solve(self.factor + self.eye, self.design(z), lower=True)
        return z + self.design_adjoint(self.solve(self.factor.T, solved, lower=False))

    def white(self, modes: Any) -> Any:
        solved = self.solve(self.factor, self.data, lower=True)
        offset = modes - self.design_adjoint(self.solve(self.factor.T, solved, lower=False))
        solved = self.solve((self.factor + self.eye).T, self.design(offset), lower=False)
        return offset + self.design_adjoint(solved)

    def log_det(self) -> Any:
        return -pt.log(pt.diagonal(self.factor)).sum()
