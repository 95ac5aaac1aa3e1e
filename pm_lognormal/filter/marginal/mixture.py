"""Each pixel's marginal, averaged over the components, and the estimate made from them."""

import numpy as np
from scipy import special

from ...arrays import Array
from ...estimate import QUANTILES, Coefficients, Estimate, SiteMixture
from ...held_out.cavities import averaged, steadied
from ...hyperparameters import SPECTRUM, noise_precision
from ...problem import Problem
from ...progress import Report
from ...responses.response import Points
from ...spaces.scattered import Scattered
from ..engine import gaussian_estimate
from ..failure import failure_of
from ..solution import Solution
from .components import Component, weighted_components
from .propagation import Propagation
from .ridge import along_ridge
from .tilted import CHUNK, LOG_WIDTHS, NODES, signals

# The normal scores at which each pixel's quantile function is kept.
_SCORES = np.union1d(special.ndtri(QUANTILES), [-4, -3, -2.5, -1.5, -0.5, 0.5, 1.5, 2.5, 3, 4])


def marginal_estimate(
    problem: Problem, solution: Solution, draws: int, rng: np.random.Generator, report: Report
) -> Estimate:
    measurement, propagation = problem.measurement, Propagation(problem, solution)
    if on_ridge := measurement.noise.inferred and not measurement.has_gaussian_noise:
        centre, hyper_cov, settled, components, weights = along_ridge(propagation, report)
    else:
        centre, hyper_cov, settled = propagation.settle(report)
        components, weights = weighted_components(propagation, centre, hyper_cov, report)
    site = np.full(solution.mean.size, -1)
    if propagation.tilts and not isinstance(problem.response, Points):
        site[measurement.sites.forward(np.arange(site.size))] = np.arange(measurement.n_sites)
    chunks = (slice(first, first + CHUNK) for first in range(0, site.size, CHUNK))
    summary = np.hstack([_summarise(problem, components, weights, site, rows) for rows in chunks])
    (mean, variance, linked_mean, linked_sd), quantiles = summary[:4], summary[4:]

    fields, drawn = np.split(centre.gaussian.draw(draws, rng), [site.size], axis=1)
    fields /= np.sqrt(centre.gaussian.pixels()[1])
    for row in fields:  # the Gaussian's correlations, with each pixel's own marginal
        row[:] = _interpolate(quantiles, row)
    hyper = centre.hyper + weights @ [component.hyper - centre.hyper for component in components]
    converged = solution.converged and settled
    estimate = gaussian_estimate(problem, mean, variance, fields, hyper, hyper_cov, converged, rng)
    if on_ridge:  # h may span decades, and it is the mean variance that goes with the error bars
        variances = [1 / noise_precision(component.hyper) for component in components]
        estimate.noise_factor = float(np.sqrt(weights @ variances))
    estimate.quantiles = quantiles[np.isin(_SCORES, special.ndtri(QUANTILES))]
    if at_centre := centre.gaussian.coefficients():
        scores = drawn / np.sqrt(np.diag(at_centre.covariance))
        estimate.coefficients = _coefficients(components, weights, scores)
    exact = [component.held_out for component in components if component.held_out]
    estimate.cavities = (
        averaged(measurement, exact, weights) if exact else centre.gaussian.cavities()
    )
    if isinstance(problem.space, Scattered):
        parts = ((x.hyper[SPECTRUM], x.sites.curvature, x.sites.source) for x in components)
        estimate.mixture = SiteMixture(weights, *map(np.array, zip(*parts, strict=True)))
    if exact and measurement.likelihood.has_outliers and solution.cavities:
        estimate.cavities = steadied(estimate.cavities, solution.cavities())
    estimate.linked_moments = linked_mean, linked_sd
    estimate.diagnostics = {**solution.diagnostics, "effective_spectra": 1 / (weights @ weights)}
    unsettled = 'the moments did not settle; use method="nuts"'
    estimate.failure = unsettled if solution.converged else failure_of(problem, solution)
    if not measurement.link.is_linear and not measurement.is_local:
        estimate.warnings.append(
            "The error bars may still be too narrow, because skew cannot be corrected where data "
            'mix pixels: check them with method="nuts".'
        )
    return estimate


def _coefficients(components: list[Component], weights: Array, scores: Array) -> Coefficients:
    """The mixture's moments, and draws from their normal `scores`."""
    parts = [component.coefficients for component in components if component.coefficients]
    means = np.array([part.mean for part in parts])
    apart = (means - weights @ means).T * weights
    covariance = np.tensordot(weights, [part.covariance for part in parts], 1) + apart @ means
    with_field = np.tensordot(weights, [part.with_field for part in parts], 1)
    with_field += apart @ [component.mean for component in components]
    draws = weights @ means + scores * np.sqrt(np.diag(covariance))
    return Coefficients(weights @ means, covariance, draws[None], with_field)


def _summarise(
    problem: Problem, components: list[Component], weights: Array, site: Array, rows: slice
) -> Array:
    """For the pixels `rows`: mean and variance of s, mean and sd when linked, quantiles of s.

    A pixel with a `site` has its datum's likelihood times the cavity; any other is Gaussian.
    """
    means = np.array([component.mean[rows] for component in components])
    variances = np.array([component.variance[rows] for component in components])
    centre = weights @ means
    s = centre[:, None] + np.sqrt(weights @ (variances + (means - centre) ** 2))[:, None] * NODES
    seen, misfit, mass = site[rows] >= 0, np.zeros_like(s), np.zeros_like(s)
    sites = site[rows][seen]
    likelihood, data = problem.measurement.likelihood, problem.measurement.data[sites]
    likelihood = likelihood.take(sites) if sites.size else likelihood
    signal, precision = signals(problem, sites, s[seen]), None
    for weight, component, mean, variance in zip(
        weights, components, means, variances, strict=True
    ):
        mean[seen], variance[seen] = (x[sites] for x in component.cavity)
        if sites.size and precision != noise_precision(component.hyper):
            precision = noise_precision(component.hyper)
            misfit[seen] = likelihood.deviance(data, signal, precision).T
        energy = (s - mean[:, None]) ** 2 / variance[:, None] + misfit
        mass += weight * special.softmax(LOG_WIDTHS - energy / 2, axis=1)
    s += np.broadcast_to(problem.field_prior.offset, site.size)[rows, None]
    with np.errstate(over="ignore", invalid="ignore"):
        linked_mean, linked_variance = _moments(mass, problem.measurement.link.mapped(s))
    return np.array([*_moments(mass, s), linked_mean, linked_variance**0.5, *_quantiles(mass, s)])


def _moments(mass: Array, values: Array) -> tuple[Array, Array]:
    mean = np.einsum("ij,ij->i", mass, values)
    return mean, np.einsum("ij,ij->i", mass, (values - mean[:, None]) ** 2)


def _quantiles(mass: Array, s: Array) -> list[Array]:
    """Interpolated in normal scores between the edges of the nodes' cells."""
    edges, rows = (s[:, 1:] + s[:, :-1]) / 2, np.arange(len(s))
    # The clip keeps the scores finite, far beyond those that are looked up.
    scores = special.ndtri(np.cumsum(mass, axis=1)[:, :-1].clip(1e-12, 1 - 1e-12))
    quantiles = []
    for score in _SCORES:
        left = ((scores < score).sum(axis=1) - 1).clip(0, edges.shape[1] - 2)
        low, high = scores[rows, left], scores[rows, left + 1]
        share = ((score - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
        quantiles.append(edges[rows, left] * (1 - share) + edges[rows, left + 1] * share)
    return quantiles


def _interpolate(quantiles: Array, scores: Array) -> Array:
    left = (np.searchsorted(_SCORES, scores) - 1).clip(0, _SCORES.size - 2)
    share, pixels = (scores - _SCORES[left]) / np.diff(_SCORES)[left], np.arange(scores.size)
    return quantiles[left, pixels] * (1 - share) + quantiles[left + 1, pixels] * share
