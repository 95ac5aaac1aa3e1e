"""The linear map under which a chain's draws look most like a standard normal's."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Array

_STIFFEST, _SOFTEST = 6, 2  # directions that get a scale of their own
_DRAWS_PER_DIRECTION = 8


class Metric(NamedTuple):
    """x = centre + scale * (position + (excess * (directions @ position)) @ directions)."""

    centre: Array
    scale: Array
    directions: Array  # orthonormal rows
    excess: Array

    @classmethod
    def plain(cls, size: int) -> "Metric":
        return cls(np.zeros(size), np.ones(size), np.zeros((0, size)), np.zeros(0))

    @classmethod
    def of(cls, draws: Array, slopes: Array) -> "Metric":
        """Its covariance is the geometric mean of the draws' and of the inverse of the gradients',
        as in nutpie. For a Gaussian that is exact from a few draws."""
        x, g = draws - draws.mean(axis=0), slopes - slopes.mean(axis=0)
        if not (x.any(axis=0) & g.any(axis=0)).all():  # the chains have stuck
            return cls.plain(x.shape[1])
        scale, basis = _balance(x, g), np.zeros((0, x.shape[1]))
        if min(len(x) / _DRAWS_PER_DIRECTION, x.shape[1] / 2) > _STIFFEST + _SOFTEST:
            # A stiff direction would narrow every entry that has a part in it.
            basis = _leading(g * scale, _STIFFEST)
            scale *= _balance(*(y - y @ basis.T @ basis for y in (x / scale, g * scale)))
            leading = [_leading(g * scale, _STIFFEST), _leading(x / scale, _SOFTEST)]
            basis = linalg.qr(np.vstack(leading).T, mode="economic")[0].T
        of_x, of_g = ((y @ basis.T).T @ (y @ basis.T) for y in (x / scale, g * scale))
        factor = np.linalg.cholesky(of_g)
        values, vectors = np.linalg.eigh(factor.T @ of_x @ factor)
        vectors, sd, _ = np.linalg.svd(np.linalg.solve(factor.T, vectors * np.abs(values) ** 0.25))
        metric = cls(draws.mean(axis=0), scale, np.ascontiguousarray(vectors.T @ basis), sd - 1)
        return metric._replace(centre=metric.entries(metric._bent(scale * slopes.mean(axis=0))))

    def entries(self, position: Array) -> Array:
        return self.centre + self.scale * self._bent(position)

    def position(self, entries: Array) -> Array:
        inverse = self._replace(excess=1 / (1 + self.excess) - 1)
        return inverse._bent((entries - self.centre) / self.scale)

    def _bent(self, position: Array) -> Array:
        return position + (self.excess * (self.directions @ position)) @ self.directions


def _balance(x: Array, g: Array) -> Array:
    return np.asarray((np.vecdot(x.T, x.T) / np.vecdot(g.T, g.T)) ** 0.25)


def _leading(rows: Array, count: int) -> Array:
    """The directions along which they spread most."""
    wide = len(rows) < rows.shape[1]
    gram = rows @ rows.T if wide else rows.T @ rows
    vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1].T
    vectors = vectors @ rows if wide else vectors
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
