"""Rank-normalised split R-hat and effective sample sizes, after Vehtari et al. (2021).

They are ArviZ's, but for all pixels at once: ArviZ takes one at a time, and maps have thousands.
"""

import numpy as np
from scipy import fft, special

from ...arrays import Array


def rhat_and_ess(draws: Array) -> tuple[Array, Array, Array]:
    """R-hat, bulk ESS and tail ESS of each column of (chain, draw, column)."""
    block = max(1, 2**19 // draws[..., 0].size)  # columns that fit in the CPU's cache
    parts = [_diagnose(draws[..., i : i + block]) for i in range(0, draws.shape[-1], block)]
    rhat, bulk, tail = np.concatenate(parts, axis=1)
    return rhat, bulk, tail


def _diagnose(draws: Array) -> Array:
    half = draws.shape[1] // 2
    x = np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0).copy()
    low, median, high = np.quantile(x, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    bulk, folded = _normal_scores(x), _normal_scores(np.abs(x - median))
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = np.minimum(_ess((x <= low) * 1.0), _ess((x <= high) * 1.0))
        return np.array([np.maximum(_rhat(bulk), _rhat(folded)), _ess(bulk), tail])


def _normal_scores(x: Array) -> Array:
    flat = x.reshape(len(x), -1)
    scores = special.ndtri((np.arange(flat.shape[1]) + 5 / 8) / (flat.shape[1] + 1 / 4))
    ranked = np.empty_like(flat)
    np.put_along_axis(ranked, flat.argsort(axis=1), scores, axis=1)
    return ranked.reshape(x.shape)


def _variances(x: Array) -> tuple[Array, Array]:
    """Within chains, and over all of them."""
    within, n = x.var(axis=2, ddof=1).mean(axis=1), x.shape[2]
    return within, within * (n - 1) / n + x.mean(axis=2).var(axis=1, ddof=1)


def _rhat(x: Array) -> Array:
    within, total = _variances(x)
    return np.sqrt(total / within)


def _ess(x: Array) -> Array:
    n, count = x.shape[2], x[0].size
    padded = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x - x.mean(axis=2, keepdims=True), padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :n] / n
    within, total = _variances(x)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    # Geyer: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[:, : n - n % 2].reshape(len(x), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1
    last = 2 * np.argmax(pairs <= 0, axis=1)  # its first lag still counts
    time += np.where(last > 0, correlation[np.arange(len(x)), last].clip(0), 0)
    return count / np.maximum(time, 1 / np.log10(count))
