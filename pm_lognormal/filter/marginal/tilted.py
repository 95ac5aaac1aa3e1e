"""One-dimensional marginals: a Gaussian cavity times a datum's true likelihood, by quadrature."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array
from ...likelihoods.expectation import bounded
from ...problem import Problem

_ANGLES = np.linspace(-3.0, 3.0, 49)
NODES = np.sinh(_ANGLES)  # in sd: dense in the middle, and out to ten
LOG_WIDTHS = np.log(np.cosh(_ANGLES))
_EDGES = (NODES[1:] + NODES[:-1]) / 2
_LEAST_LOG = -80.0
CHUNK = 512  # sites at a time, so that their nodes stay in the CPU's cache

Gaussians = tuple[Array, Array]  # means and variances


@dataclass(frozen=True, eq=False)
class Tilted:
    mean: Array
    variance: Array
    log_mass: Array  # of likelihood times exp(-(s - cavity mean)^2 / (2 cavity variance))
    chi_square: float  # see `ExpectedLikelihood`


def signals(problem: Problem, rows: Array | slice, s: Array) -> Array:
    """From a row of values of s less the offset at each site, with the sites last."""
    measurement = problem.measurement
    offset = measurement.at_sites(problem.field_prior.offset)[rows, None]
    return measurement.link(bounded(measurement.link, s) + offset).T


def tilt(problem: Problem, precision: float, cavity: Gaussians, around: Gaussians) -> Tilted:
    """The nodes follow `around`, the Gaussian marginal."""
    parts, measurement = [], problem.measurement
    for rows, signal, misfit, weights, peak in _on_nodes(problem, precision, cavity, around):
        centre, sd, mass = around[0][rows], np.sqrt(around[1][rows]), weights.sum(axis=0)
        shift = NODES @ weights / mass
        # No peak is narrower than the nodes about it are apart. So one past their end widens them.
        resolution = (_ANGLES[1] - _ANGLES[0]) ** 2 * (1 + shift**2)
        narrowing = np.maximum(NODES**2 @ weights / mass - shift**2, resolution)
        if measurement.noise.inferred and not measurement.has_gaussian_noise:
            likelihood, data = measurement.likelihood.take(rows), measurement.data[rows]
            misfit = 1 + 2 * likelihood.parameter_score(data, signal, precision**-0.5)
        chi_square = np.einsum("ij,ij->j", weights, misfit) / mass
        parts.append([centre + sd * shift, sd**2 * narrowing, peak + np.log(mass * sd), chi_square])
    mean, variance, log_mass, chi_square = np.concatenate(parts, axis=1)
    return Tilted(mean, variance, log_mass, float(chi_square.sum()))


def skewed(
    problem: Problem, precision: float, cavity: Gaussians, around: Gaussians, draws: Array
) -> Array:
    """Rows of `draws` from the Gaussian `around`, each moved to its quantile of the tilted one."""
    centre, sd, parts = around[0], np.sqrt(around[1]), []
    for rows, _, _, weights, _ in _on_nodes(problem, precision, cavity, around):
        levels = special.ndtr((draws[:, rows] - centre[rows]) / sd[rows])
        parts.append(node_quantiles(weights, levels))
    return np.asarray(centre + sd * np.hstack(parts))


def node_quantiles(weights: Array, levels: Array) -> Array:
    """Of each column of `weights` on the nodes, at its column of `levels`."""
    total, columns = np.cumsum(weights, axis=0), np.arange(weights.shape[1])
    below = total[:-1] / total[-1]
    # All columns are searched at once, laid end to end.
    cell = np.searchsorted((below + columns).T.ravel(), levels + columns) - columns * len(below)
    cell = cell.clip(1, len(below) - 1)
    # In normal scores a quantile function is nearly straight. The clip keeps them finite.
    low, high, wanted = (
        special.ndtri(x.clip(1e-12, 1 - 1e-12))
        for x in (below[cell - 1, columns], below[cell, columns], levels)
    )
    share = ((wanted - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return np.asarray(_EDGES[cell - 1] * (1 - share) + _EDGES[cell] * share)


def _on_nodes(
    problem: Problem, precision: float, cavity: Gaussians, around: Gaussians
) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
    """For some sites at a time: signal, misfit and weight (node, site), and the log of its unit."""
    measurement = problem.measurement
    for first in range(0, cavity[0].size, CHUNK):
        rows = slice(first, first + CHUNK)
        s = around[0][rows] + np.sqrt(around[1][rows]) * NODES[:, None]
        signal = signals(problem, rows, s.T)
        misfit = measurement.likelihood.take(rows).deviance(
            measurement.data[rows], signal, precision
        )
        yield rows, signal, misfit, *node_weights(s, cavity[0][rows], cavity[1][rows], misfit)


def node_weights(
    s: Array, mean: Array, variance: Array, misfit: Array | float
) -> tuple[Array, Array]:
    """(node, site): a Gaussian times exp(-misfit / 2), over its peak; and the log of that."""
    log = s - mean
    log *= log
    log /= variance
    log += misfit
    log *= -0.5
    log += LOG_WIDTHS[:, None]
    peak = log.max(axis=0)
    log -= peak
    # Single precision is ample for weights, and several times as fast if they do not underflow.
    return np.exp(np.maximum(log, _LEAST_LOG, out=log), dtype=np.float32).astype(float), peak
