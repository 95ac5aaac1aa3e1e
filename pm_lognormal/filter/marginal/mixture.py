"""Each pixel's marginal, averaged over the components, and the estimate made from them."""

import numpy as np

from ...arrays import Array
from ...estimate import QUANTILES, Coefficients, Estimate, SiteMixture
from ...held_out.cavities import averaged, steadied
from ...hyperparameters import SPECTRUM, noise_precision
from ...problem import Problem
from ...progress import Report
from ...spaces.scattered import Scattered
from ..engine import noise_warnings
from ..failure import failure_of
from ..solution import Solution
from .average import average, hyper_summary
from .components import Component, components_of, tilted_pixels
from .effort import Effort
from .propagation import Propagation
from .tilted import CHUNK, NODES, node_quantiles, node_weights, signals

_MOST_MISSED = 0.1  # the share of the spectra that have no Gaussian, so that the centre stands in


def marginal_estimate(
    problem: Problem, solution: Solution, draws: int, rng: np.random.Generator, report: Report
) -> Estimate:
    measurement, propagation = problem.measurement, Propagation(problem, solution)
    effort = Effort.of(problem, solution)
    found = average(propagation, effort, report)
    components = components_of(propagation, found, effort, draws, rng, report)
    weights = np.full(len(components), 1 / len(components))
    missed = weights @ [component.hyper is found.centre.hyper for component in components]
    site, pixels = np.full(solution.mean.size, -1), tilted_pixels(problem)
    site[pixels] = np.arange(pixels.size)
    chunks = (slice(first, first + CHUNK) for first in range(0, site.size, CHUNK))
    summary = np.hstack([_summarise(problem, components, site, rows) for rows in chunks])

    # The components take turns, so that any stretch of the draws stands for all.
    drawn = np.array([components[i % weights.size].draws[i // weights.size] for i in range(draws)])
    hypers = np.array([components[i % weights.size].hyper for i in range(draws)])
    fields, slopes = np.split(drawn, [site.size], axis=1)
    fields += problem.field_prior.offset
    estimate = Estimate(
        mean=summary[0],
        variance=summary[1],
        linked_moments=(summary[2], summary[3]),
        quantiles=summary[4:],
        field_draws=fields[None],
        coefficients=_coefficients(components, weights, slopes) if problem.covariates else None,
        converged=solution.converged and found.settled and missed <= _MOST_MISSED,
        warnings=noise_warnings(problem, solution.resolved, solution.hyper, solution.noise_held),
        **hyper_summary(problem, found.cloud, hypers),
    )
    exact = [component.held_out for component in components if component.held_out]
    estimate.cavities = (
        averaged(measurement, exact, weights) if exact else found.centre.gaussian.cavities()
    )
    if isinstance(problem.space, Scattered):
        parts = ((x.hyper[SPECTRUM], x.sites.curvature, x.sites.source) for x in components)
        estimate.mixture = SiteMixture(weights, *map(np.array, zip(*parts, strict=True)))
    if exact and measurement.likelihood.has_outliers and solution.cavities:
        estimate.cavities = steadied(estimate.cavities, solution.cavities())
    estimate.diagnostics = {**solution.diagnostics, "effective_spectra": float(weights.size)}
    unsettled = 'the moments did not settle; use method="nuts"'
    estimate.failure = unsettled if solution.converged else failure_of(problem, solution)
    is_skewed = not measurement.link.is_linear and not measurement.is_local
    estimate.diagnostics["narrow_warning"] = int(is_skewed)
    if is_skewed:
        estimate.warnings.append(
            "The error bars may still be too narrow, because skew cannot be corrected where data "
            'mix pixels: check them with method="nuts".'
        )
    return estimate


def _coefficients(components: list[Component], weights: Array, draws: Array) -> Coefficients:
    parts = [component.coefficients for component in components if component.coefficients]
    means = np.array([part.mean for part in parts])
    apart = (means - weights @ means).T * weights
    covariance = np.tensordot(weights, [part.covariance for part in parts], 1) + apart @ means
    with_field = np.tensordot(weights, [part.with_field for part in parts], 1)
    with_field += apart @ [component.mean for component in components]
    return Coefficients(weights @ means, covariance, draws[None], with_field)


def _summarise(problem: Problem, components: list[Component], site: Array, rows: slice) -> Array:
    """For the pixels `rows`: mean and variance of s, mean and sd when linked, quantiles of s.

    A pixel with a `site` has its datum's likelihood times the cavity; any other is Gaussian.
    """
    means = np.array([component.mean[rows] for component in components])
    variances = np.array([component.variance[rows] for component in components])
    centre, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    s = centre + sd * NODES[:, None]
    seen, misfit, mass = site[rows] >= 0, np.zeros_like(s), np.zeros_like(s)
    sites = site[rows][seen]
    likelihood, data = problem.measurement.likelihood, problem.measurement.data[sites]
    likelihood = likelihood.take(sites) if sites.size else likelihood
    signal, precision = signals(problem, sites, s[:, seen].T), None
    for component, mean, variance in zip(components, means, variances, strict=True):
        mean[seen], variance[seen] = (x[sites] for x in component.cavity)
        if sites.size and precision != noise_precision(component.hyper):
            precision = noise_precision(component.hyper)
            misfit[:, seen] = likelihood.deviance(data, signal, precision)
        weights = node_weights(s, mean, variance, misfit)[0]
        mass += weights / (len(components) * weights.sum(axis=0))
    offset = np.broadcast_to(problem.field_prior.offset, site.size)[rows]
    quantiles = offset + centre + sd * node_quantiles(mass, QUANTILES[:, None])
    with np.errstate(over="ignore", invalid="ignore"):
        linked_mean, linked_variance = _moments(mass, problem.measurement.link.mapped(s + offset))
    return np.array([*_moments(mass, s + offset), linked_mean, linked_variance**0.5, *quantiles])


def _moments(mass: Array, values: Array) -> tuple[Array, Array]:
    mean = np.einsum("ij,ij->j", mass, values)
    return mean, np.einsum("ij,ij->j", mass, (values - mean) ** 2)
