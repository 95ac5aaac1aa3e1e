"""Each pixel's marginal, from draws that may be few.

Many linear probes give the variance pixel by pixel. What the spectrum's uncertainty and the bending
add to it, and the marginal's shape, are pooled over pixels of similar variance.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...estimate import QUANTILES

# Values behind each pooled figure. A ratio of paired variances needs fewer than a tail does.
_RATIO_POOL, _SHAPE_POOL = 768, 4096


@dataclass(frozen=True, eq=False)
class Marginals:
    mean: Array
    variance: Array
    quantiles: Array
    linked_mean: Array
    linked_sd: Array


def marginals(fields: Array, variance: Array, paired_variance: Array, seen: Array) -> Marginals:
    """`variance` is the linear model's, and `paired_variance` its estimate from just those probes
    that the draws `fields` came from. Their ratio takes the chance out of the draws' own.

    Where pixels are `seen`, the linked mean is that of the draws, so that it fits the data too.
    """
    mean, own = fields.mean(axis=0, dtype=float), fields.var(axis=0, dtype=float)
    order = np.argsort(variance)
    group = np.argsort(order) // max(1, round(_RATIO_POOL / len(fields)))
    final = variance * (np.bincount(group, own) / np.bincount(group, paired_variance))[group]
    linked_mean, linked_sd = np.empty((2, mean.size))
    quantiles = np.empty((QUANTILES.size, mean.size))
    count = max(1, round(fields.size / _SHAPE_POOL))
    for pool in np.array_split(order, min(count, mean.size)):
        deviation = fields[:, pool] - mean[pool]
        shape = np.quantile(deviation / np.sqrt(own[pool] + 1e-300), QUANTILES)
        quantiles[:, pool] = mean[pool] + np.outer(shape, np.sqrt(final[pool]))
        relative = np.exp(deviation)
        linked_mean[pool] = np.exp(mean[pool]) * np.where(
            seen[pool], relative.mean(axis=0), relative.mean()
        )
        stretch = np.sum(relative.var(axis=0) / relative.mean(axis=0) ** 2) / own[pool].sum()
        linked_sd[pool] = linked_mean[pool] * np.sqrt(stretch * final[pool])
    return Marginals(mean, final, quantiles, linked_mean, linked_sd)
