"""The Fisher matrix of the hyperparameters, from pairs of probes.

A prior draw less its posterior draw, u, has the covariance K = 1 - C. For two such draws the bands'
products u_b . u'_b have the covariance |K_bc|^2, which is twice the Fisher matrix.
"""

import numpy as np

from ...arrays import Array
from ...hyperparameters import hyper_matrix
from ...spaces.bands import Bands

FISHER_PROBES = 96  # their 4,560 pairs give the matrix to a few per cent
_PAIRS_PER_BAND = 4  # with so many, the measured matrix counts as much as a model of it


def fisher_matrix(
    bands: Bands, resolved: Array, n_data: int, prior: Array, posterior: Array
) -> Array:
    """The data's part of it. `resolved` is each band's trace of K."""
    posterior = posterior[:FISHER_PROBES]
    fixed, count = prior[:FISHER_PROBES] - posterior, len(posterior)
    # The traces are known better than these few probes give them.
    size = bands.sum(np.mean(fixed**2, axis=0))
    fixed = fixed * np.sqrt(resolved / np.maximum(size, 1e-300))[bands.of_mode]
    members = np.split(np.argsort(bands.of_mode, kind="stable"), np.cumsum(bands.modes)[:-1])
    pairs = np.triu_indices(count, 1)
    own = np.array([(fixed[:, m] @ fixed[:, m].T)[pairs] for m in members])
    measured = own @ own.T / own.shape[1]
    with_noise = np.mean((fixed @ posterior.T)[~np.eye(count, dtype=bool)] ** 2)  # tr(K C)

    # The model: what a band does not share with itself, it shares evenly with the rest.
    diagonal = np.diag(measured).clip(resolved**2 / bands.modes, resolved)
    shared = resolved - diagonal + 1e-300
    partial = shared * min(1.0, with_noise / shared.sum())
    modelled = np.diag(diagonal) + np.outer(shared - partial, shared / shared.sum())
    trust = own.shape[1] / (own.shape[1] + _PAIRS_PER_BAND * len(bands))
    overlap = trust * measured + (1 - trust) * modelled
    partial = trust * (resolved - measured.sum(axis=1)).clip(0) + (1 - trust) * partial
    partial *= min(1.0, with_noise / max(partial.sum(), 1e-300))
    least = partial @ np.linalg.lstsq(overlap, partial, 1e-3)[0]
    return hyper_matrix(overlap, partial, max(n_data - resolved.sum() - partial.sum(), least)) / 2
