"""The prior covariance of s: the sum of its bands' kernels, and of its covariates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from .kernels import NUGGET, Kernels, Pairs

JITTER = 1e-10  # a share of the variance that lets two data at one place differ in s
_BLOCK, _MOST_KEPT = 2**21, 2**23  # entries of a matrix between places and sites
_ROWS = 400
_WAVES, _DRAWS_PER_WAVES = 256, 64  # in all bands together, and the draws that share them


@dataclass(frozen=True, eq=False)
class Places:
    """Positions in which the field is isotropic, and the standardised covariates there."""

    kernels: Kernels
    positions: Array
    covariates: Array  # (covariate, place)

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.kernels, self.positions, self.positions)

    def covariance(self, variances: Array) -> Array:
        """Among these places, given each band's variance."""
        matrix = self.pairs.values(self.kernels.table @ variances)
        if len(self.covariates):
            matrix += self.covariates.T @ self.covariates
        return matrix

    def band_sums(self, matrix: Array) -> Array:
        """For each band, the sum of the `matrix` times its correlations, entry by entry."""
        return np.asarray(self.pairs.adjoint(matrix) @ self.kernels.table)

    def jittered(self, variances: Array) -> Array:
        """The covariance, made fit for inverting."""
        matrix = self.covariance(variances)
        matrix.flat[:: len(self) + 1] += JITTER * variances.sum()
        return matrix

    def variance(self, variances: Array) -> Array:
        return (1 + NUGGET) * variances.sum() + np.sum(self.covariates**2, axis=0)

    def draw(self, variances: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For each row of `variances`: s, and the covariates' coefficients.

        Sums of random waves have exactly the covariance, at a cost that is linear in the places.
        """
        per_band, parts = math.ceil(_WAVES / self.kernels.k.size), []
        for rows in np.array_split(variances, math.ceil(len(variances) / _DRAWS_PER_WAVES)):
            vectors = self.kernels.wave_vectors(per_band, rng).reshape(-1, self.kernels.ndim)
            sd = np.repeat(np.sqrt(rows / per_band), per_band, axis=1)
            amplitudes = (sd * rng.standard_normal((2, *sd.shape))).astype(np.float32)
            blocks = np.array_split(self.positions, math.ceil(len(self) / 512))
            parts.append(np.hstack([_waves(amplitudes, vectors @ block.T) for block in blocks]))
        fields = np.vstack(parts, dtype=float)
        own = np.sqrt(NUGGET * variances.sum(axis=1, keepdims=True))
        fields += own * rng.standard_normal(fields.shape, np.float32)
        coefficients = rng.standard_normal((len(variances), len(self.covariates)))
        if len(self.covariates):
            fields += coefficients @ self.covariates
        return fields, coefficients


@dataclass(frozen=True, eq=False)
class Targets:
    """Places at which s is wanted, given what is known of it at the `sites`."""

    places: Places
    sites: Places
    _latest: dict[bytes, list[tuple[slice, Array]]] = field(default_factory=dict, repr=False)

    def covariances(self, variances: Array) -> Iterator[tuple[slice, Array]]:
        """With the sites, for one block of places after another."""
        if not self._kept:
            return self._covariances(variances)
        # The moments and then the draws ask for the same.
        if (key := variances.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = list(self._covariances(variances))
        return iter(self._latest[key])

    def spread(self, variances: Array, weights: Array) -> Array:
        """Each row of `weights` on the sites, times their covariance with the places."""
        return np.hstack([weights @ matrix.T for _, matrix in self.covariances(variances)])

    def add_spread(self, fields: Array, variances: Array, weights: Array) -> None:
        """Add `spread` to `fields`, where each row of `weights` has its own row of `variances`."""
        for rows, pairs in self._kept or self._blocks():
            for column, band in zip(self.sites.kernels.table.T, variances.T, strict=True):
                fields[:, rows] += (band[:, None] * weights) @ pairs.values(column).T
        if len(self.sites.covariates):
            fields += weights @ self.sites.covariates.T @ self.places.covariates

    def _covariances(self, variances: Array) -> Iterator[tuple[slice, Array]]:
        column, covariates = self.sites.kernels.table @ variances, self.places.covariates
        for rows, pairs in self._kept or self._blocks():
            matrix = pairs.values(column)
            if len(covariates):
                matrix += covariates[:, rows].T @ self.sites.covariates
            yield rows, matrix

    @cached_property
    def _kept(self) -> list[tuple[slice, Pairs]]:
        """The pairs then keep their lookups, for the next spectrum."""
        return list(self._blocks()) if len(self.places) * len(self.sites) <= _MOST_KEPT else []

    def _blocks(self) -> Iterator[tuple[slice, Pairs]]:
        # Few sites make a block that stays in the CPU's cache; many need rows enough to share them.
        size = max(1, min(_ROWS, _BLOCK // len(self.sites)))
        positions = self.places.positions
        for rows in (slice(first, first + size) for first in range(0, len(positions), size)):
            yield rows, Pairs(self.sites.kernels, positions[rows], self.sites.positions)


def pinned(variances: Array, values: Array) -> tuple[Array, Array]:
    """The curvature and source of sites at which s has these values: a row for each spectrum."""
    curvature = np.ones_like(values) / (JITTER * variances.sum(axis=1, keepdims=True))
    return curvature, curvature * values


def _waves(amplitudes: Array, cycles: Array) -> Array:
    # Whole cycles go first, in double precision: single would lose the phase of a long series.
    phase = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    return np.asarray(amplitudes[0] @ np.cos(phase) + amplitudes[1] @ np.sin(phase))
