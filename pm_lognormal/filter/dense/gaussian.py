"""The Gaussian over the field, held as dense matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ...arrays import Array
from ...problem import Problem
from ...responses.linear import unit_rows
from ..equations import apply, relative_entropy

_STIFF = 1e8  # beyond this ratio of prior to noise variance, forming C^-1 loses too many digits


class Design:
    """The value of each mode at each site, with the modes sorted by band.

    Any covariates follow as one more band, whose power is fixed.
    """

    def __init__(self, problem: Problem) -> None:
        self.field, sites = problem.field_prior, problem.measurement.sites
        self.order = np.argsort(self.field.bands.of_mode, kind="stable")
        self.unsort = np.argsort(self.order)
        self.starts = np.cumsum(self.field.bands.modes) - self.field.bands.modes
        blocks = (problem.space.adjoint(sites.adjoint(rows)) for rows in unit_rows(sites.shape[0]))
        self.matrix = np.vstack([block[:, self.order] for block in blocks])
        self.covariates = problem.covariates
        if self.covariates:
            self.matrix = np.hstack([self.matrix, self.covariates.at_sites.T])
            self.starts = np.append(self.starts, self.order.size)

    def band_sums(self, values: Array, axis: int = 0) -> Array:
        return np.add.reduceat(values, self.starts, axis)

    def scaled(self, log_power: Array) -> Array:
        """The matrix, with each column times its prior sd."""
        amplitude = self.field.amplitude(log_power)[self.order]
        return self.matrix * np.append(amplitude, np.ones(len(self.covariates)))

    def prior(self, log_power: Array) -> "PriorRoot":
        root = self.scaled(log_power)
        if root.shape[1] <= 2 * root.shape[0]:  # a QR would cost more than it saves
            return PriorRoot(root, None)
        # The recursive QR is four times as fast on so tall a matrix, and leaves Q until it is used.
        reflectors, blocks, _ = lapack.dgeqrt(min(32, len(root)), root.T, overwrite_a=True)
        return PriorRoot(np.triu(reflectors[: len(root)]).T, (reflectors, blocks))


@dataclass(frozen=True, eq=False)
class PriorRoot:
    """s = root z at the sites, z standard normal.

    With far more modes than sites, z = basis' xi is the part of xi that the sites see at all.
    """

    root: Array
    reflections: tuple[Array, Array] | None  # the basis, as LAPACK holds it

    @cached_property
    def basis(self) -> Array | None:
        if self.reflections is None:
            return None
        modes, sites = self.reflections[0].shape
        columns = np.eye(modes, sites, order="F")
        return np.asarray(lapack.dgemqrt(*self.reflections, columns, overwrite_c=True)[0])

    def to_modes(self, z: Array) -> Array:
        return z if self.basis is None else self.basis @ z


class Gaussian:
    """The prior times exp(source . s - s' curvature s / 2); LinAlgError if that is improper."""

    def __init__(self, prior: PriorRoot, curvature: Array, source: Array) -> None:
        self.prior, self.curvature, self.source = prior, curvature, source
        root = prior.root
        strength = curvature if curvature.ndim == 1 else np.diag(curvature)
        stiff = strength.max() * (root[0] @ root[0]) > _STIFF
        factor = (_factor_by_qr if stiff and curvature.ndim == 1 else _factor)(root, curvature)
        # C = F F'. The quick inverse is accurate on the wrong side for a stiff factor.
        if stiff:
            self.inverse_factor = linalg.blas.dtrsm(1.0, factor, np.eye(len(factor)))
        else:
            self.inverse_factor = lapack.dtrtri(factor)[0]
        self.site_root = linalg.blas.dtrmm(1.0, self.inverse_factor, root.T, trans_a=True).T
        self.variance = np.einsum("ij,ij->i", self.site_root, self.site_root)
        self.z = self.inverse_factor @ (source @ self.site_root)
        for _ in range(3 if stiff else 1):  # refinement: the source may dwarf the answer
            residual = (source - apply(curvature, root @ self.z)) @ root - self.z
            self.z = self.z + self.inverse_factor @ (residual @ self.inverse_factor)
        self.mean = root @ self.z
        trace = np.einsum("ij,ij", self.inverse_factor, self.inverse_factor)
        self.log_det = 2 * np.log(np.abs(np.diag(factor))).sum()
        self.divergence = relative_entropy(self.z, trace, self.log_det)

    @cached_property
    def covariance(self) -> Array:
        """D at the sites."""
        return self.site_root @ self.site_root.T

    @cached_property
    def gain(self) -> Array:
        """1 - C: the share of the prior variance that the data remove."""
        return np.eye(self.z.size) - self.inverse_factor @ self.inverse_factor.T


def _cholesky(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise linalg.LinAlgError("The Gaussian is improper.")
    return factor


def _factor(root: Array, curvature: Array) -> Array:
    precision = root.T @ apply(curvature, root)
    precision.flat[:: len(precision) + 1] += 1
    return _cholesky(precision)


def _factor_by_qr(root: Array, curvature: Array) -> Array:
    """The same factor from square roots alone, which keeps twice the range."""
    rows, size = np.sqrt(np.abs(curvature))[:, None] * root, root.shape[1]
    strongest_first = np.argsort(-curvature)[: np.count_nonzero(curvature > 0)]
    factor = np.linalg.qr(np.vstack([rows[strongest_first], np.eye(size)]), mode="r")
    negative = linalg.solve_triangular(factor, rows[curvature < 0].T, "T", check_finite=False)
    return _cholesky(np.eye(size) - negative @ negative.T) @ factor
