"""Solves through K = 1 + J J', the covariance of the data, where their rank is low.

Its Cholesky factor stays a good preconditioner when the gain changes, at any signal to noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...measurement.measurement import Measurement
from ...responses.linear import LinearMap, from_matrix, selection
from .batches import in_batches, rows_for
from .linear_model import LinearModel, Solver, Tolerance, dot

_MOST_STEPS = 600
_LEAST_BATCH = 16  # with fewer rows, a product with a large matrix only waits for memory
_BLOCK = 64  # directions that are added to a compression at a time
_LOST_CHI_SQUARE = 0.1  # what the directions that a compression leaves out may hold
_ROUNDING = 1e-12  # of M's eigenvalues, relative to the largest


class DataSpace(Solver):
    """The targets are whitened data, or with `compress` their few parts that the field can move."""

    def __init__(self, measurement: Measurement, compress: bool) -> None:
        count = measurement.data.size
        response, self._compress = measurement.whitened, selection(np.arange(count), count)
        if compress:
            rows, values = principal_rows(measurement)
            response = from_matrix(np.sqrt(values)[:, None] * rows)
            self._compress = from_matrix(rows / np.sqrt(values)[:, None]) @ measurement.whitened.T
        self.response: LinearMap = response @ measurement.sites
        self.rank = response.shape[0]
        self.batch = max(_LEAST_BATCH, rows_for(self.response.shape[1]))

    def target_of_data(self, white: Array) -> Array:
        return self._compress.forward(white)

    def target_of_field(self, field: Array) -> Array:
        return self.response.forward(field)

    def chi_square(self, field: Array) -> Array:
        return np.sum(self.response.forward(field) ** 2, axis=-1)

    def near(self, centre: LinearModel) -> "Factor":
        def covariance(rows: slice) -> Array:
            unit = np.eye(rows.stop - rows.start, self.rank, rows.start)
            return unit + self.forward(centre, self.adjoint(centre, unit))

        matrix = np.vstack(list(in_batches(covariance, self.rank, self.batch)))
        # Rounding must not make it indefinite where the data are 1e8 times the noise.
        matrix.flat[:: self.rank + 1] *= 1 + _ROUNDING
        factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        return Factor(self, centre, linalg.lapack.dtrtri(factor, lower=True)[0])

    def forward(self, model: LinearModel, modes: Array) -> Array:
        """J xi"""
        return self.response.forward(model.gain * model.to_field(modes))

    def adjoint(self, model: LinearModel, data: Array) -> Array:
        return model.to_modes(model.gain * self.response.adjoint(data))


@dataclass(frozen=True, eq=False)
class Factor:
    """K^-1 = whitener' whitener, for the model `centre`. It is a `Solve`."""

    solver: DataSpace
    centre: LinearModel
    whitener: Array

    def __call__(
        self,
        model: LinearModel,
        prior: Array,
        target: Array,
        tolerance: Tolerance,
        start: Array | None,
    ) -> Array:
        solver, modes = self.solver, prior.copy()
        residual = target - solver.forward(model, prior)
        direction, error = np.zeros_like(residual), np.ones((len(prior), 1))
        for _ in range(_MOST_STEPS):
            preconditioned = residual @ self.whitener.T @ self.whitener
            previous, error = error, dot(residual, preconditioned)
            direction = preconditioned + error / np.maximum(previous, 1e-300) * direction
            moved = solver.adjoint(model, direction)
            length = error / np.maximum(dot(direction, direction) + dot(moved, moved), 1e-300)
            modes += length * moved
            if model is self.centre:  # the factor is exact
                return modes
            residual -= length * (direction + solver.forward(model, moved))
            if dot(residual, residual).max() <= tolerance.energy:
                return modes
        solver.unsolved += 1
        return modes


def principal_rows(measurement: Measurement) -> tuple[Array, Array]:
    """The eigenvectors of M that the data can tell from nothing, and their eigenvalues."""
    white, rng = measurement.whitened, np.random.default_rng(0)
    signal = np.sum(measurement.noise.whiten(measurement.data) ** 2)
    negligible = max(_ROUNDING, _LOST_CHI_SQUARE / max(signal, 1e4))
    basis, total = np.zeros((0, measurement.n_sites)), 0.0
    while len(basis) < min(white.shape):
        count = min(_BLOCK, min(white.shape) - len(basis))
        block = white.adjoint(rng.standard_normal((count, white.shape[0])))
        total = total or np.sum(block**2) / count
        block -= block @ basis.T @ basis
        if np.sum(block**2) / count < negligible * total:
            break
        block = _orthonormal(block)
        block -= block @ basis.T @ basis  # what rounding has let back in
        basis = np.vstack([basis, _orthonormal(block)])
    products = in_batches(lambda rows: measurement.normal.forward(basis[rows]), len(basis), _BLOCK)
    values, vectors = linalg.eigh(basis @ np.vstack(list(products)).T)
    kept = values > negligible * values[-1]
    return vectors[:, kept].T @ basis, values[kept]


def _orthonormal(rows: Array) -> Array:
    return linalg.qr(rows.T, mode="economic", check_finite=False)[0].T
