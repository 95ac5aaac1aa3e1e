"""Coordinates for a field that is seen at a few points: its Wiener filter at every spectrum.

Few data pin a few directions among many modes, and those turn as the spectrum changes. No scaling
of single modes follows that, but a Cholesky factor of the size of the data does.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ...arrays import Array
from ...backend.ops import matmul
from ...backend.terms import synthesis
from ...hyperparameters import NOISE, SPECTRUM
from ...problem import Problem
from ...responses.linear import LinearMap
from .gauss_newton import noise_share

# Past these, the Cholesky factor and the sum of the kernels cost more than the steps they save.
_MOST_SITES, _MOST_ENTRIES = 256, 2**23
_MODES_PER_SITE = 4  # with fewer the data fix whole bands, and scaling those is enough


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

    @classmethod
    def through(cls, problem: Problem, hyper: Array, mean: Array, curvature: Array) -> "PseudoData":
        """The one whose mean of xi at `hyper` is `mean`. The curvature must be positive."""
        field, share = problem.field_prior, noise_share(problem, hyper)
        noise = math.exp(share * hyper[NOISE] / 2)
        weight, norm = noise * np.sqrt(curvature), field.amplitude(0 * hyper[SPECTRUM])
        to_sites = problem.measurement.sites @ synthesis(problem.space)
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
