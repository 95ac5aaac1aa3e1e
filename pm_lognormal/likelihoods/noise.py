"""Gaussian noise: known per datum, correlated, or of one unknown level."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array, as_array, rms
from ..errors import FitWarning, InputError
from ..spaces.space import Space
from .correlation import Correlation, DenseCorrelation
from .per_datum import positive
from .smoothed_noise import SmoothedNoise, highest_sd, is_too_smooth
from .vecchia import SparseCorrelation

LOG_LEVEL_SD = 1.5  # an unknown level has the prior log(sd) ~ Normal(log(Noise.sd), this)
_EXPECTED_SHARE = 0.2  # of the data's scatter: most of that is taken to be signal


class NoiseCovariance:
    """Correlated noise: N, the covariance matrix of the flattened data.

    For visibilities it is that of the real parts and, independently, of the imaginary parts.
    """

    def __init__(self, matrix: Any) -> None:
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        self.matrix = as_array(dense, "noise covariance")


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of the observed data. If `inferred`, `sd` is the median of its prior."""

    sd: Array
    inferred: bool = False
    correlation: Correlation | None = None
    measured: bool = False  # `sd` was read off the data beforehand, and the engines hold it fixed

    def for_data(self, values: Array) -> "Noise":
        """The noise that other data would have been given."""
        if not self.measured:
            return self
        assert isinstance(self.correlation, SparseCorrelation)
        return replace(self, sd=np.full(values.size, highest_sd(self.correlation, values)))

    def take(self, rows: Array | slice) -> "Noise":
        correlation = self.correlation and self.correlation.take(np.arange(self.sd.size)[rows])
        return replace(self, sd=self.sd[rows], correlation=correlation)

    def whiten(self, residual: Array) -> Array:
        scaled = residual / self.sd.astype(residual.dtype, copy=False)
        return scaled if self.correlation is None else self.correlation.whiten(scaled)

    def whiten_adjoint(self, white: Array) -> Array:
        scaled = white if self.correlation is None else self.correlation.whiten_adjoint(white)
        return scaled / self.sd.astype(white.dtype, copy=False)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        if self.correlation is None:
            return self.sd * rng.standard_normal(shape)
        return self.sd * self.correlation.draw(shape, rng)


def make_noise(noise: Any, space: Space, data: Array, observed: Array, unit: str) -> Noise:
    """The noise of the entries `observed` of `data`; of both parts, if the data are complex."""
    parts = 2 if np.iscomplexobj(data) else 1
    if isinstance(noise, SmoothedNoise):
        return _smoothed_noise(noise, space, data, observed, unit)
    if isinstance(noise, NoiseCovariance):
        cholesky = linalg.block_diag(*[_factor(noise.matrix, data.size, observed)] * parts)
        sd = np.linalg.norm(cholesky, axis=1)
        return Noise(sd, correlation=DenseCorrelation(cholesky / sd[:, None]))
    return independent_noise(noise, "noise", data, observed, unit)


def independent_noise(sd: Any, name: str, data: Array, observed: Array, unit: str) -> Noise:
    parts = 2 if np.iscomplexobj(data) else 1
    if sd is None:
        return unknown_noise(data.ravel()[observed], parts * observed.size)
    return Noise(np.tile(positive(sd, name, data, observed, unit), parts))


def _smoothed_noise(
    noise: SmoothedNoise, space: Space, data: Array, observed: Array, unit: str
) -> Noise:
    level = make_noise(noise.sd, space, data, observed, unit)
    if level.correlation is not None:
        raise InputError("The sd of smoothed noise must be a number, a map or None.")
    correlation, values = noise.correlation(space, observed), data.ravel()[observed]
    if level.inferred and is_too_smooth(correlation, values):
        return Noise(level.sd, False, correlation, measured=True).for_data(values)
    return replace(level, correlation=correlation)


def unknown_noise(values: Array, count: int, size: float = 0.0) -> Noise:
    """`size` is that of the values, for where they do not scatter."""
    size = size or rms(values) or 1.0
    robust = 1.48 * float(np.median(np.abs(values - np.median(values.real))))
    scatter = next((x for x in (robust, float(np.std(values))) if x > 1e-12 * size), None)
    if scatter is None and values.size > 1:  # the likelihood would drive the level to zero
        level = 1e-3 * size
        message = (
            f"The data are constant, so their noise cannot be inferred: it is set to {level:.3g}."
        )
        warnings.warn(message, FitWarning, stacklevel=6)
        return Noise(np.full(count, level))
    return Noise(np.full(count, _EXPECTED_SHARE * (scatter or size)), inferred=True)


def _factor(matrix: Array, size: int, observed: Array) -> Array:
    if matrix.shape != (size, size):
        raise InputError(
            f"The noise covariance has shape {matrix.shape}, but there are {size} data."
        )
    kept = matrix[np.ix_(observed, observed)]
    if not np.isfinite(kept).all() or np.abs(kept - kept.T).max() > 1e-6 * np.abs(kept).max():
        raise InputError("The noise covariance must be finite and symmetric.")
    try:
        return linalg.cholesky(kept, lower=True)
    except linalg.LinAlgError:
        raise InputError("The noise covariance must be positive definite.") from None
