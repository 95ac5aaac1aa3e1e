"""The correlation of the noise between data, held by a triangular root."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array


class Correlation(ABC):
    """K = L L', with ones on its diagonal. Each method acts on the last axis of a batch."""

    @abstractmethod
    def whiten(self, x: Array) -> Array:
        """L^-1 x."""

    @abstractmethod
    def whiten_adjoint(self, white: Array) -> Array: ...

    @abstractmethod
    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """diag(K^-1)."""

    @abstractmethod
    def take(self, rows: Array) -> "Correlation":
        """That between some of the data."""

    @abstractmethod
    def observe(
        self, name: str, mean: Any, sd: Any, lift: Callable[[str, Any], Any], **kwargs: Any
    ) -> Any:
        """A PyMC variable: Gaussian, with this correlation. See `Likelihood.observe`."""


@dataclass(frozen=True, eq=False)
class DenseCorrelation(Correlation):
    cholesky: Array

    def whiten(self, x: Array) -> Array:
        return self._solve(x, "N")

    def whiten_adjoint(self, white: Array) -> Array:
        return self._solve(white, "T")

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape) @ self.cholesky.T

    def inverse_diagonal(self) -> Array:
        return np.sum(linalg.lapack.dtrtri(self.cholesky, lower=True)[0] ** 2, axis=0)

    def take(self, rows: Array) -> "DenseCorrelation":
        return DenseCorrelation(np.linalg.cholesky(self.cholesky[rows] @ self.cholesky[rows].T))

    def observe(
        self, name: str, mean: Any, sd: Any, lift: Callable[[str, Any], Any], **kwargs: Any
    ) -> Any:
        import pymc as pm

        root = sd[:, None] * lift("noise_cholesky", self.cholesky)
        return pm.MvNormal(name, mean, chol=root, **kwargs)

    def _solve(self, x: Array, trans: str) -> Array:
        columns = x.reshape(-1, x.shape[-1]).T
        solved = linalg.solve_triangular(self.cholesky, columns, trans, True, check_finite=False)
        return solved.T.reshape(x.shape).astype(x.dtype, copy=False)
