"""The Gaussian posterior of a field that is seen at its sites, and what it says of other places."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..arrays import Array
from ..estimate import Coefficients
from .covariance import Places, Targets

_LEAST_WEIGHT = 1e-4  # of a site's curvature over its prior precision; less would lose digits


class Posterior:
    """The prior times exp(source . s - s' curvature s / 2); LinAlgError if that is improper.

    With S the prior covariance at the sites and W the diagonal curvature, all follows from
    Q = (S + W^-1)^-1 and the `score`, S^-1 m. One Cholesky factor, of 1 + W^1/2 S W^1/2, gives
    both, and S is never inverted. It needs a positive W. So the sites that have too little get
    more, and Woodbury's identity takes that away again.
    """

    def __init__(self, sites: Places, variances: Array, curvature: Array, source: Array) -> None:
        self.sites, self.variances = sites, variances
        self.curvature, self.source = curvature, source
        matrix = sites.covariance(variances)
        weight = np.maximum(curvature, _LEAST_WEIGHT / np.diag(matrix))
        self._root = root = np.sqrt(weight)
        matrix *= root
        matrix *= root[:, None]
        matrix.flat[:: root.size + 1] += 1
        self._inverse, self.log_det = _inverse_factor(matrix)
        self.score = root * (self._inverse @ (source / root) @ self._inverse)
        self.mean = (source - self.score) / weight
        kept = np.einsum("ij,ij->j", self._inverse, self._inverse)
        self.variance = (1 - kept) / weight
        self._undone = np.zeros((root.size, 0))  # Q = that of `weight`, less this times itself
        if (lifted := np.flatnonzero(curvature < weight)).size:
            self._undo(lifted, np.sqrt(weight - curvature)[lifted])
            kept = np.where(curvature < weight, 1 - curvature * self.variance, kept)
            kept -= (curvature >= weight) * np.sum(self._undone**2, axis=1) / weight
        self.kept = kept  # 1 - curvature * variance, without its cancellation
        self.divergence = float(self.mean @ self.score - np.sum(1 - kept) + self.log_det) / 2

    def _undo(self, lifted: Array, lift: Array) -> None:
        root, inverse = self._root, self._inverse
        columns = blas.dtrmm(1.0, inverse, inverse[:, lifted], lower=True, trans_a=True)
        columns *= lift / root[lifted]
        covariance = -columns / root[:, None]
        covariance[lifted, np.arange(lifted.size)] += lift / root[lifted] ** 2
        inner, log_det = _inverse_factor(np.eye(lifted.size) - lift[:, None] * covariance[lifted])
        self._undone, wider = root[:, None] * columns @ inner.T, covariance @ inner.T
        amounts = inner @ (lift * self.mean[lifted])
        self.score, self.mean = self.score + self._undone @ amounts, self.mean + wider @ amounts
        self.variance, self.log_det = (
            self.variance + np.sum(wider**2, axis=1),
            self.log_det + log_det,
        )

    @cached_property
    def precision(self) -> Array:
        """Q."""
        matrix = lapack.dlauum(self._inverse * self._root, lower=True)[0]
        matrix += np.tril(matrix, -1).T
        if self._undone.size:
            matrix -= self._undone @ self._undone.T
        return np.asarray(matrix.T)

    def solve(self, rows: Array) -> Array:
        """Each row times Q."""
        return np.asarray(self._lifted_solve(rows) - rows @ self._undone @ self._undone.T)

    def moments(self, targets: Targets, root: Array | None = None) -> tuple[Array, Array]:
        """The mean and variance. root' root is a further covariance of the sites' values."""
        wider = self._undone if root is None else np.hstack([self._undone, self.solve(root).T])
        mean, prior = np.empty(len(targets.places)), targets.places.variance(self.variances)
        variance = prior.copy()
        for rows, covariance in targets.covariances(self.variances):
            mean[rows], white = covariance @ self.score, self._whiten(covariance)
            variance[rows] -= np.einsum("ij,ij->j", white, white)
            variance[rows] += np.sum((covariance @ wider) ** 2, axis=1)
        return mean, np.maximum(variance, 1e-15 * prior)  # less is rounding

    def coefficients(self, targets: Targets, root: Array | None = None) -> Coefficients | None:
        """Of the covariates, without draws. `root` is as in `moments`."""
        if not len(rows := self.sites.covariates):
            return None
        solved = self.solve(rows)
        covariance = np.eye(len(rows)) - solved @ rows.T
        if root is not None:
            through = solved @ root.T
            covariance, solved = (
                covariance + through @ through.T,
                solved - self.solve(through @ root),
            )
        with_field = targets.places.covariates - targets.spread(self.variances, solved)
        return Coefficients(rows @ self.score, covariance, np.zeros(0), with_field)

    def correction(self, at_sites: Array, rng: np.random.Generator) -> Array:
        """Matheron's rule. A draw from the prior, with the values `at_sites`, becomes a centred one
        from the posterior when this times the covariance with the sites is added."""
        noise = rng.standard_normal(at_sites.shape) / self._root
        undone = rng.standard_normal((len(at_sites), self._undone.shape[1])) @ self._undone.T
        return np.asarray(undone - self._lifted_solve(at_sites + noise))

    def _whiten(self, rows: Array) -> Array:
        """As columns."""
        scaled = (rows * self._root).T
        return np.asarray(blas.dtrmm(1.0, self._inverse, scaled, lower=True, overwrite_b=True))

    def _lifted_solve(self, rows: Array) -> Array:
        solved = blas.dtrmm(1.0, self._inverse, self._whiten(rows), lower=True, trans_a=True)
        return np.asarray(solved.T * self._root)


def _inverse_factor(matrix: Array) -> tuple[Array, float]:
    """The inverse of the lower Cholesky factor, and the log of the matrix's determinant."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    log_det = 2 * np.log(np.diag(factor)).sum() if not failed else np.nan
    if not np.isfinite(log_det):
        raise linalg.LinAlgError("The Gaussian is improper.")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], float(log_det)
