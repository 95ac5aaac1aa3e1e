"""s at the sites, from variables z that are nearly standard normal at every spectrum.

Gaussian stand-ins y for the data, of weights w^2, give s a posterior N(mean, D). Then

    s = mean + root(D) z        N(s; 0, S) ds = N(z; 0, 1) dz  N(y; 0, S + w^-2) / N(y; s, w^-2)

whatever they are. So they cost time if they are poor, and never accuracy. After Murray and Adams
2010, "Slice sampling covariance hyperparameters of latent Gaussian models". With G = w S w and
Q = (1 + G)^-1, w D w is 1 - Q, and S is never inverted.

A faint datum bounds exp(s) from above alone, and steps that suit the open side diverge at that
wall. So each z may be `skewed`: it is then t + skew (sqrt(1 + t^2) - mean), and the sampler sees t.
"""

import copy
import hashlib
import threading
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...backend import triangles
from ...kriging.covariance import JITTER, Places
from . import loops

_ROUNDING = 1e-13  # of 1 - Q
_MEAN_HYPOT, _SKEWNESS_PER_SKEW, _MOST_SKEW = 1.35, 1.7, 0.6  # the first two of a standard normal


@dataclass(frozen=True, eq=False)
class _Factors:
    """Lower triangles."""

    gram: Array  # G
    inverse: Array  # Q
    root: Array  # of 1 - Q
    log_det: float  # of 1 + G

    def solve(self, vector: Array) -> Array:
        return np.asarray(
            self.inverse @ vector + vector @ self.inverse - self.inverse.diagonal() * vector
        )


class Whitening:
    """`parameters` are each band's variance, then w, then y. `t` may have a batch of rows."""

    def __init__(self, sites: Places, first: Array | bool = False) -> None:
        """The sites that come `first` are nearly one z each."""
        self.size, self.order = len(sites), _coarse_to_fine(sites.positions, first)
        self.unsort, self._skew = np.argsort(self.order), np.zeros(self.size)
        positions, covariates = sites.positions[self.order], sites.covariates[:, self.order]
        first, second = np.tril_indices(self.size)
        lookup = sites.kernels.lookup(np.sum((positions[first] - positions[second]) ** 2, axis=1))
        self._table = sites.kernels.table
        self._pairs = lookup.data.reshape(-1, 4), lookup.indices.reshape(-1, 4).astype(np.uint32)
        self._fixed = (covariates.T @ covariates)[first, second]
        self._recent: dict[int, tuple[bytes, _Factors | None]] = {}

    def __str__(self) -> str:
        """All that a compiled model keeps of it."""
        parts = self.order, self._table, *self._pairs, self._fixed, self._skew
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]

    def skewed(self, parameters: Array, skewness: Array) -> "Whitening":
        """For sites whose marginals have this skewness."""
        twin, matrix = copy.copy(self), self.gaussian(parameters)[1][:, self.order]
        own_share = matrix.diagonal() / np.linalg.norm(matrix, axis=0)
        skew = skewness[self.order] * own_share**3 / _SKEWNESS_PER_SKEW
        twin._skew = skew.clip(-_MOST_SKEW, _MOST_SKEW)
        return twin

    def forward(self, parameters: Array, t: Array) -> Array:
        """s, and after it the log of the ratio of densities. NaN where the spectrum is absurd."""
        (_, w, y), factors = self._split(parameters), self._factors(parameters)
        if factors is None:
            return np.full((*t.shape[:-1], self.size + 1), np.nan)
        score, (z, slope) = factors.solve(w * y), self._warp(t)
        misfit = score - z @ factors.root.T  # w (y - s)
        log_ratio = (np.vecdot(misfit, misfit) - score @ (w * y) - factors.log_det) / 2
        log_ratio += np.sum((t**2 - z**2) / 2 + np.log(slope), axis=-1)
        return np.concatenate([(y - misfit / w)[..., self.unsort], log_ratio[..., None]], axis=-1)

    def pullback(self, parameters: Array, t: Array, cotangent: Array) -> tuple[Array, Array]:
        """The gradients in `parameters` and t. That of a Cholesky factor is Murray's (2016)."""
        (_, w, y), factors = self._split(parameters), self._factors(parameters)
        if factors is None:
            return np.full_like(parameters, np.nan), np.full_like(t, np.nan)
        (rows, slope), cotangent = self._warp(np.atleast_2d(t)), np.atleast_2d(cotangent)
        of_s, of_ratio, root = cotangent[:, self.order], cotangent[:, -1:], factors.root
        score, total = factors.solve(w * y), of_ratio.sum()
        misfit = score - rows @ root.T
        of_misfit = of_ratio * misfit - of_s / w
        of_z, solved = -of_misfit @ root, factors.solve(of_misfit.sum(axis=0))
        through = triangles.inverse(root.copy())
        through -= root.T  # root^-1 Q
        if len(rows) == 1:
            of_gram = through.T @ loops.lower_outer_times(of_z[0], rows[0], through)
        else:
            lower = np.tril(of_z.T @ rows) - np.diag(np.vecdot(of_z.T, rows.T)) / 2
            of_gram = through.T @ (lower @ through)
        loops.add_terms(of_gram, total * score / 2 - solved, score, -total, factors.inverse)
        of_column, of_w = loops.gram_pullback(
            *self._pairs, len(self._table), w, factors.gram, of_gram
        )
        of_variances = of_column @ self._table + JITTER * (of_gram.diagonal() @ w**2)
        of_data = solved - total * score
        of_w += np.sum(of_s * misfit, axis=0) / w**2 + of_data * y
        of_y = of_s.sum(axis=0) + of_data * w
        of_all = np.concatenate([of_variances, of_w[self.unsort], of_y[self.unsort]])
        bend = self._skew / np.hypot(1, t) ** 3
        of_t = of_z * slope + of_ratio * (t - rows * slope + bend / slope)
        return of_all, of_t.reshape(t.shape)

    def gaussian(self, parameters: Array) -> tuple[Array, Array]:
        """The mean and matrix for which s = mean + z @ matrix."""
        (_, w, y), factors = self._split(parameters), self._factors(parameters)
        assert factors is not None
        return (y - factors.solve(w * y) / w)[self.unsort], (factors.root.T / w)[:, self.unsort]

    def _warp(self, t: Array) -> tuple[Array, Array]:
        """z, and its slope."""
        hypot = np.hypot(1, t)
        return t + self._skew * (hypot - _MEAN_HYPOT), 1 + self._skew * t / hypot

    def _split(self, parameters: Array) -> tuple[Array, Array, Array]:
        n = self.size
        return (
            parameters[: -2 * n],
            parameters[-2 * n : -n][self.order],
            parameters[-n:][self.order],
        )

    def _factors(self, parameters: Array) -> _Factors | None:
        """A gradient follows its value, so each thread keeps its last."""
        key, thread = parameters[: -self.size].tobytes(), threading.get_ident()
        if self._recent.get(thread, (b"",))[0] != key:
            with np.errstate(all="ignore"):
                self._recent[thread] = key, self._factorise(*self._split(parameters)[:2])
        return self._recent[thread][1]

    def _factorise(self, variances: Array, w: Array) -> _Factors | None:
        gram = loops.gram(*self._pairs, self._table @ variances, self._fixed, w)
        diagonal = np.s_[:: self.size + 1]
        gram.flat[diagonal] += JITTER * variances.sum() * w**2
        factor = gram.copy()
        factor.flat[diagonal] += 1
        try:
            log_det = 2 * np.log(triangles.cholesky(factor).diagonal()).sum()
            root = -triangles.inverse_from_cholesky(factor)
            root.flat[diagonal] += 1 + _ROUNDING
            return _Factors(gram, factor, triangles.cholesky(root), float(log_det))
        except np.linalg.LinAlgError:
            return None


def _coarse_to_fine(positions: Array, first: Array | bool) -> Array:
    """Each site is the farthest from those before it. The columns of a Cholesky factor are then
    local, and hardly turn as the spectrum changes."""
    order, distance = [], np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    lead = 4 * distance.max() * first
    for _ in positions:
        order.append(chosen := int(np.argmax(distance + lead)))
        distance = np.minimum(distance, np.linalg.norm(positions - positions[chosen], axis=1))
        distance[chosen] = -np.inf
    return np.array(order)
