"""The data as groups of independent Gaussian variates, as by Whittle.

The variance of each group is a sum of the bands' powers and the noise's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from ..hyperparameters import NOISE, SPECTRUM

_MOST_GROUPS = 64
_EVEN = 0.1  # the sd of the log of a precision that counts as the same everywhere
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
        if not rows or rows[-1][SPECTRUM].any():  # the last group is always of noise alone
            rows.append(np.sqrt(_NEW) * np.eye(len(fisher))[NOISE])
        sums = np.sum(rows, axis=1)
        return cls(sums**2, np.array(rows) / sums[:, None])

    def uneven(self, precision: Array) -> "Variates":
        """Each group in two halves, as the sites of high and of low `precision` see it.

        Otherwise power could pass for noise that is nowhere near white. The halves keep the
        information on the signal, and take what more variates they need from the last group.
        """
        spread = np.log(precision[precision > 0]).std()
        if spread < _EVEN or len(self.counts) < 2:
            return self
        signal = self.shares[:-1, SPECTRUM].sum(axis=1).clip(1e-100, 1 - 1e-12)
        wanted = special.logit(signal)
        odds = wanted + np.array([[spread], [-spread]])
        for _ in range(10):
            halves, rest = special.expit(odds), special.expit(-odds)
            odds += wanted - np.log(np.sum(halves**2, axis=0) / np.sum(halves * rest, axis=0))
        counts = self.counts[:-1] * signal / halves.sum(axis=0)
        shares = self.shares[:-1] * (halves / signal)[..., None]
        shares[..., NOISE] = rest
        last = max(self.counts.sum() - 2 * counts.sum(), _NEW)
        return Variates(np.append([counts, counts], last), np.vstack([*shares, self.shares[-1]]))
