"""s at the sites, from variables z that are nearly standard normal at every spectrum.

Gaussian stand-ins y for the data, of weights w^2, give s a posterior N(mean, D). Then

    s = mean + root(D) z        N(s; 0, S) ds = N(z; 0, 1) dz  N(y; 0, S + w^-2) / N(y; s, w^-2)

whatever they are. So they cost time if they are poor, and never accuracy. After Murray and Adams
2010, "Slice sampling covariance hyperparameters of latent Gaussian models". With G = w S w and
Q = (1 + G)^-1, w D w is 1 - Q, and S is never inverted.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...arrays import Array
from ...backend import triangles
from ...kriging.covariance import JITTER, Places

_ROUNDING = 1e-13  # of 1 - Q


@dataclass(frozen=True, eq=False)
class _Factors:
    gram: Array  # G
    inverse: Array  # Q, below the diagonal and on it
    root: Array  # of 1 - Q
    log_det: float  # of 1 + G

    def solve(self, vector: Array) -> Array:
        return np.asarray(
            self.inverse @ vector + vector @ self.inverse - self.inverse.diagonal() * vector
        )


class Whitening:
    """`parameters` are each band's variance, then w, then y. `z` may have a batch of rows."""

    def __init__(self, sites: Places) -> None:
        self.size, self.order = len(sites), _coarse_to_fine(sites.positions)
        self.unsort = np.argsort(self.order)
        self.sites = Places(
            sites.kernels, sites.positions[self.order], sites.covariates[:, self.order]
        )
        self._lower = np.tri(self.size)

    def __str__(self) -> str:
        """All that a compiled model keeps of it."""
        parts = self.sites.kernels.k, self.sites.positions, self.sites.covariates
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]

    def forward(self, parameters: Array, z: Array) -> Array:
        """s, and after it the log of the ratio of densities. NaN where the spectrum is absurd."""
        (_, w, y), factors = self._split(parameters), self._factors(parameters)
        if factors is None:
            return np.full((*z.shape[:-1], self.size + 1), np.nan)
        score = factors.solve(w * y)
        misfit = score - z @ factors.root.T  # w (y - s)
        log_ratio = (np.vecdot(misfit, misfit) - score @ (w * y) - factors.log_det) / 2
        return np.concatenate([(y - misfit / w)[..., self.unsort], log_ratio[..., None]], axis=-1)

    def pullback(self, parameters: Array, z: Array, cotangent: Array) -> tuple[Array, Array]:
        """The gradients in `parameters` and z. That of a Cholesky factor is Murray's (2016)."""
        (_, w, y), factors = self._split(parameters), self._factors(parameters)
        if factors is None:
            return np.full_like(parameters, np.nan), np.full_like(z, np.nan)
        rows, cotangent = np.atleast_2d(z, cotangent)
        of_s, of_ratio, root = cotangent[:, self.order], cotangent[:, -1:], factors.root
        score, total = factors.solve(w * y), of_ratio.sum()
        misfit = score - rows @ root.T
        of_misfit = of_ratio * misfit - of_s / w
        of_z, solved = -of_misfit @ root, factors.solve(of_misfit.sum(axis=0))
        through = triangles.inverse(root.copy())
        through -= root.T  # root^-1 Q
        of_gram = through.T @ self._lower_product(of_z, rows, through)
        # `through` is spent, and holds each further term: new matrices would cost as much again.
        of_gram += np.outer(total * score / 2 - solved, score, out=through)
        of_gram -= np.multiply(factors.inverse, total, out=through)
        of_gram.flat[:: self.size + 1] += total / 2 * factors.inverse.diagonal()
        of_data, parts = solved - total * score, np.multiply(of_gram, factors.gram, out=through)
        of_w = np.sum(of_s * misfit, axis=0) / w**2 + of_data * y
        of_w += (parts.sum(axis=0) + parts.sum(axis=1)) / w
        of_gram *= w
        of_gram *= w[:, None]
        of_variances = self.sites.pairs.adjoint(of_gram) @ self.sites.kernels.table
        of_variances += JITTER * np.trace(of_gram)
        of_y = of_s.sum(axis=0) + of_data * w
        of_all = np.concatenate([of_variances, of_w[self.unsort], of_y[self.unsort]])
        return of_all, of_z.reshape(z.shape)

    def gaussian(self, parameters: Array) -> tuple[Array, Array]:
        """The mean and matrix for which s = mean + z @ matrix."""
        factors, w = self._factors(parameters), self._split(parameters)[1]
        assert factors is not None
        mean = self.forward(parameters, np.zeros(self.size))[:-1]
        return mean, (factors.root.T / w)[:, self.unsort]

    def _lower_product(self, left: Array, right: Array, matrix: Array) -> Array:
        """The lower triangle of left' right, with half its diagonal, times the matrix."""
        if len(left) > 1:
            return np.asarray((left.T @ right * (self._lower - np.eye(self.size) / 2)) @ matrix)
        half = right.T / 2 * matrix
        sums = np.cumsum(half, axis=0)
        sums *= 2
        sums -= half
        sums *= left.T
        return sums

    def _split(self, parameters: Array) -> tuple[Array, Array, Array]:
        n = self.size
        return (
            parameters[: -2 * n],
            parameters[-2 * n : -n][self.order],
            parameters[-n:][self.order],
        )

    def _factors(self, parameters: Array) -> _Factors | None:
        return self._recent(parameters[: -self.size].tobytes())

    @cached_property
    def _recent(self):  # type: ignore[no-untyped-def]
        """A gradient follows its value, in each of the chains that run at once."""
        return lru_cache(maxsize=4)(self._factorise)

    def _factorise(self, key: bytes) -> _Factors | None:
        variances, w = np.split(np.frombuffer(key), [-self.size])
        w, diagonal = w[self.order], np.s_[:: self.size + 1]
        with np.errstate(all="ignore"):
            gram = self.sites.jittered(variances)
            gram *= w
            gram *= w[:, None]
            factor = gram * self._lower
            factor.flat[diagonal] += 1
            try:
                log_det = 2 * np.log(triangles.cholesky(factor).diagonal()).sum()
                root = -triangles.inverse_from_cholesky(factor)
                root.flat[diagonal] += 1 + _ROUNDING
                return _Factors(gram, factor, triangles.cholesky(root), float(log_det))
            except np.linalg.LinAlgError:
                return None

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "_recent"}


def _coarse_to_fine(positions: Array) -> Array:
    """Each site is the farthest from those before it. The columns of a Cholesky factor are then
    local, and hardly turn as the spectrum changes."""
    order, distance = [], np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    for _ in positions:
        order.append(chosen := int(np.argmax(distance)))
        distance = np.minimum(distance, np.linalg.norm(positions - positions[chosen], axis=1))
        distance[chosen] = -1
    return np.array(order)
