"""Lay an engine's estimate out as a DataTree that describes itself."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..arrays import Array
from ..errors import InputError
from ..estimate import QUANTILES, Estimate
from ..hyperparameters import SPECTRUM, noise_factor
from ..problem import Problem
from ..responses.lines_of_sight import LinesOfSight
from . import kriging, scatter
from .coefficients import coefficient_groups
from .data_groups import DataFit, data_groups
from .descriptions import describe
from .flux import field_unit, total_flux
from .held_out import held_out_group, held_out_warning
from .misfit import misfit_warning
from .own_terms import label_groups
from .seams import seam_warning
from .suggestions import counts_suggestion, proportional_suggestion

FORMAT_VERSION = 3


def build_result(
    problem: Problem, estimate: Estimate, settings: dict[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    space, measurement = problem.space, problem.measurement
    groups = {
        "field": _field(problem, estimate),
        "spectrum": _spectrum(problem, estimate),
        "posterior": _posterior(problem, estimate),
    }
    if estimate.cloud is not None and measurement.noise.inferred:
        groups["noise"] = _noise(problem, estimate.cloud)
    if estimate.cavities:  # first, while there is memory for its work
        groups["held_out"] = held_out_group(problem, estimate.cavities, settings["seed"])
    fit = data_groups(problem, estimate, rng)
    groups.update(fit.groups)
    if estimate.coefficients:
        groups.update(coefficient_groups(problem, estimate.coefficients))
    groups["constant_data"].update(_line_ends(problem))
    estimate.warnings.extend(filter(None, _doubts(problem, fit)))
    if "held_out" in groups and (text := held_out_warning(problem, estimate, groups["held_out"])):
        estimate.warnings.append(text)
    label_groups(groups, space, problem.provenance)
    if estimate.sample_stats:
        stats = {name: (("chain", "draw"), x) for name, x in estimate.sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(stats)
    if estimate.mixture:
        groups[kriging.GROUP] = kriging.kriging_group(problem, estimate.mixture)
    elif space.domain_shape != space.shape:
        dims = [f"padded_{dim}" for dim in space.dims]
        moments = {"log_mean": estimate.mean, "log_sd": np.sqrt(estimate.variance)}
        groups["surroundings"] = xr.Dataset(
            {name: (dims, x.reshape(space.domain_shape)) for name, x in moments.items()}
        )
    for group in groups.values():
        counted = [dim for dim in ("chain", "draw", "datum") if dim in group.dims]
        group.coords.update({dim: np.arange(group.sizes[dim]) for dim in counted})
    stages = problem.response.stages[::-1] if problem.response else ()
    attrs = {
        "method": settings["method"],
        "converged": int(estimate.converged),
        "seed": settings["seed"],
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "link": problem.link,
        "offset": problem.offset,
        "unit": field_unit(problem),
        "data_unit": problem.unit,
        "response": " @ ".join(type(stage).__name__.lower() for stage in stages) or "pixels",
        **scatter.attributes(measurement, estimate.noise_factor),
        "reduced_chi_square": fit.misfit,
        "warnings": "\n".join(estimate.warnings),
        "space": json.dumps(space.describe()),
        "settings": json.dumps({**settings, "prior": problem.prior.describe()}),
        "provenance": problem.provenance.to_json(),
        **total_flux(problem, groups["posterior"]["log_field"].data, groups["field"]["mean"].data),
        **estimate.diagnostics,
    }
    if summary := problem.provenance.summary:
        attrs["input"] = "\n".join(f"{label}: {text}" for label, text in summary)
    result = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return describe(result, problem.provenance)


def check_result(result: Any, function: str) -> None:
    if not isinstance(result, xr.DataTree) or "method" not in result.attrs:
        raise InputError(
            f"{function} needs a result of fit or load, not a {type(result).__name__}."
        )


def _doubts(problem: Problem, fit: DataFit) -> Iterator[str | None]:
    constants = fit.groups["constant_data"]
    yield seam_warning(problem)
    yield misfit_warning(problem, fit.misfit, constants["fitted"].data)
    if problem.measurement.has_gaussian_noise:
        fitted, sd = constants["fitted"].data, constants["noise_sd"].data
        yield proportional_suggestion(problem, fitted, fit.signal_variance, sd)
    if not problem.provenance.was_read and (text := counts_suggestion(problem)):  # else said there
        yield f"The noise is taken as Gaussian, but {text}."


def _line_ends(problem: Problem) -> dict[str, Any]:
    last = problem.response.stages[-1] if problem.response else None
    if not isinstance(last, LinesOfSight):
        return {}
    ends = zip(("line_start", "line_end"), last.ends(problem.space), strict=True)
    return {name: (("datum", "axis"), x[problem.measurement.index]) for name, x in ends}


def _field(problem: Problem, estimate: Estimate) -> xr.Dataset:
    space, link = problem.space, problem.measurement.link
    mean, sd = estimate.linked_moments or link.moments(estimate.mean, estimate.variance)
    median = (
        estimate.mean if estimate.quantiles is None else estimate.quantiles[QUANTILES == 0.5][0]
    )
    units = {"units": unit} if (unit := field_unit(problem)) else {}
    log_units = units if link.is_linear else {}
    maps = {
        "log_mean": (estimate.mean, log_units),
        "log_sd": (np.sqrt(estimate.variance), log_units),
        "mean": (mean, units),
        "sd": (sd, units),
        "median": (link.mapped(median), units),
    }
    variables = {
        name: (space.dims, space.crop(x).copy(), attrs) for name, (x, attrs) in maps.items()
    }
    coords = space.coords()
    if estimate.quantiles is not None:
        coords["probability"] = QUANTILES
        dims, quantiles = ("probability", *space.dims), space.crop(estimate.quantiles)
        variables["log_quantiles"] = (dims, quantiles.copy(), log_units)
        variables["quantiles"] = (dims, link.mapped(quantiles), units)
    return xr.Dataset(variables, coords)


def _k_coordinate(problem: Problem) -> tuple[str, Array, dict[str, str]]:
    bands, unit = problem.field_prior.bands, getattr(problem.space, "unit", "")
    return "k", bands.k[: bands.n_harmonic], {"units": f"1/{unit}"} if unit else {}


def _spectrum(problem: Problem, estimate: Estimate) -> xr.Dataset:
    bands = problem.field_prior.bands
    n, log_power = bands.n_harmonic, bands.total_log_power(estimate.log_power)
    covariance, attrs = estimate.log_power_cov, {}
    if bands.has_remainder:
        share = np.exp(estimate.log_power[-1] - log_power)
        jacobian = np.column_stack([np.diag(1 - share), share])
        covariance = jacobian @ covariance @ jacobian.T
        attrs["remainder_power"] = math.exp(estimate.log_power[-1])
    coords, averaged = {"k": _k_coordinate(problem), "other_k": bands.k[:n]}, {}
    if estimate.cloud is not None:
        cloud, coords["probability"] = bands.total_log_power(estimate.cloud[:, SPECTRUM]), QUANTILES
        averaged["log_power_quantiles"] = ("probability", "k"), np.quantile(cloud, QUANTILES, 0)
        if bands.has_remainder and len(cloud) > 1:
            log_power, covariance = cloud.mean(axis=0), np.cov(cloud.T, bias=True)
    collapsed = np.zeros(n, bool) if estimate.collapsed is None else estimate.collapsed[:n]
    variables = {
        "modes": ("k", bands.modes[:n]),
        "power": ("k", np.exp(log_power)),
        "log_power": ("k", log_power),
        "log_power_sd": ("k", np.sqrt(np.diag(covariance))),
        "log_power_cov": (("k", "other_k"), covariance),
        "collapsed": ("k", collapsed.astype(np.int8)),
    }
    return xr.Dataset(variables | averaged, coords, attrs)


def _noise(problem: Problem, cloud: Array) -> xr.Dataset:
    first = problem.measurement.likelihood.take(slice(1))
    quantiles = first.value(np.quantile(noise_factor(cloud), QUANTILES))
    return xr.Dataset({"quantiles": ("probability", quantiles)}, {"probability": QUANTILES})


def _posterior(problem: Problem, estimate: Estimate) -> xr.Dataset:
    space, sample = problem.space, ("chain", "draw")
    variables = {
        "log_field": (
            (*sample, *space.dims),
            np.ascontiguousarray(space.crop(estimate.field_draws)),
        ),
        "log_power": (
            (*sample, "k"),
            problem.field_prior.bands.total_log_power(estimate.log_power_draws),
        ),
    }
    if estimate.noise_factor_draws is not None:
        first = problem.measurement.likelihood.take(slice(1))
        variables[scatter.stored_name(first)] = (sample, first.value(estimate.noise_factor_draws))
    coords = {**space.coords(), "k": _k_coordinate(problem)}
    if estimate.coefficients:
        draws = estimate.coefficients.draws * problem.covariates.unit
        variables["coefficients"] = ((*sample, "covariate"), draws)
        coords["covariate"] = list(problem.covariates.names)
    return xr.Dataset(variables, coords)
