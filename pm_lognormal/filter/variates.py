"""The data as groups of independent Gaussian variates, as by Whittle.

The variance of each group is a sum of the bands' powers and the noise's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array

_MOST_GROUPS = 64
_NEW = 1e-3  # the share of a band's information that coarser bands must leave, to form a group


class Variates(NamedTuple):
    counts: Array
    shares: Array  # (group, hyperparameter): of its variance. Covariates make up any rest.

    @classmethod
    def along_axes(
        cls, signal: Array, in_bands: Callable[[Array], Array], n_data: int
    ) -> "Variates":
        """Along the eigenvectors of the `signal`'s covariance, in units of the noise.

        `in_bands` gives each band's variance along each of some rows.
        """
        values, vectors = (x[..., ::-1][..., :n_data] for x in np.linalg.eigh(signal))
        # The strongest stand alone. Later ones are much alike, so one stands for its neighbours.
        edges = (
            np.unique(np.geomspace(1, values.size + 1, 2 * _MOST_GROUPS).round().astype(int)) - 1
        )
        picked = (edges[:-1] + edges[1:]) // 2
        parts = np.column_stack([in_bands(vectors.T[picked]).clip(0), np.ones(picked.size)])
        shares = parts / np.maximum(1 + values[picked], parts.sum(axis=1))[:, None]
        noise_alone = np.eye(shares.shape[1])[-1]
        return cls(
            np.diff(edges, append=max(n_data, edges[-1] + 1e-3)), np.vstack([shares, noise_alone])
        )

    @classmethod
    def of_information(cls, fisher: Array) -> "Variates":
        """Those that have this Fisher matrix, which Gaussian noise would give.

        They are the rows of its Cholesky factor, each with a band, finer ones and the noise. No
        share may be negative.
        """
        rest, rows = 2 * fisher, []
        for i in range(len(fisher)):
            left = np.diag(rest).clip(0)
            if left[i] > 2 * _NEW * abs(fisher[i, i]):
                row = (rest[i] / np.sqrt(left[i])).clip(0, np.sqrt(left))
                row[:i] = 0
                rest -= np.outer(row, row)
                rows.append(row)
        sums = np.sum(rows, axis=1)
        return cls(sums**2, np.array(rows) / sums[:, None])
