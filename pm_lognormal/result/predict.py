"""The field, and a new measurement of it, at any point or along any line: from the result alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, special

from ..arrays import Array, as_array
from ..errors import InputError
from ..likelihoods.links import link_named
from ..responses.lines_of_sight import LinesOfSight
from ..responses.response import visible_pixels
from ..spaces.grid import Grid
from ..spaces.space import Space
from . import kriging
from .coefficients import covariate_names, covariates_at, shift
from .own_terms import space_of
from .quantiles import measurement_quantile
from .scatter import kind_of, likelihood_like, stored_name

_CHUNK = 4096


@dataclass(frozen=True)
class Measuring:
    """How the new measurements are made: one entry for each."""

    parameter: Array  # of the result's likelihood
    exact: Array  # the field itself is asked for
    exposure: Array
    background: Array

    def __getitem__(self, rows: Any) -> "Measuring":
        return Measuring(*(values[rows] for values in vars(self).values()))


def checked_noise(result: xr.DataTree, noise: Any, count: int, are_lines: bool) -> Measuring:
    """Of `count` new measurements: by default the fit's typical ones, if they are like its data."""
    kind, constants = kind_of(result), result.children.get("constant_data", ())
    parameter = np.full(count, float(result.attrs.get(stored_name(kind), 0.0)))
    exact = np.full(count, "uv" in constants or are_lines != ("line_end" in constants))
    if noise is not None:
        unit = "" if kind.needs_positive_signal else result.attrs.get("data_unit", "")
        sd = as_array(noise, "noise", unit=unit)
        if sd.shape not in ((), (count,)) or not (np.isfinite(sd) & (sd >= 0)).all():
            raise InputError(
                "The noise of a prediction is one number or one per point, not negative."
            )
        if kind.is_discrete and sd.any():
            raise InputError("Counts set their own noise: give the exposure, or 0 for the field.")
        parameter = np.broadcast_to(sd, count)
        exact = parameter == 0
    return Measuring(parameter * ~exact, exact, np.ones(count), np.zeros(count))


def at_points(
    result: xr.DataTree, xy: Array, measuring: Measuring, covariates: Mapping[str, Array]
) -> dict[str, Array]:
    """In the space's coordinates. A place that lacks a covariate gets NaN."""
    space, link = space_of(result), link_named(result.attrs["link"])
    points = space.check_points(xy, inside=not {"surroundings", kriging.GROUP} & {*result.children})
    weights = space.interpolation(_clamped(space, points) if isinstance(space, Grid) else points)
    if kriging.GROUP in result.children and isinstance(space, Grid):
        values = covariates_at(result, weights, covariates) if covariate_names(result) else None
        log_mean, log_sd = kriging.kriged(result, space, points, values)
    else:
        log_mean, log_sd = _interpolated(result, space, weights, covariates)
    mean, sd = link.moments(log_mean, log_sd**2)
    columns = {"log_mean": log_mean, "log_sd": log_sd, "mean": mean, "sd": sd}
    columns["median"] = link.mapped(log_mean)
    if kind_of(result).is_discrete and not measuring.exact.all():
        columns["exposure"] = measuring.exposure
        columns["expected"] = measuring.exposure * mean + measuring.background
    return columns | _interval(result, log_mean, log_sd, measuring)


def along_lines(
    result: xr.DataTree, lines: LinesOfSight, measuring: Measuring, systematic: float = 0.0
) -> dict[str, Array]:
    """The integrals of the linked field, from the posterior draws.

    These may be too few to show the tails, so an integral is taken to be log-normal, or Gaussian,
    as the field is. `systematic` is the share of it that adds to the noise.
    """
    space, link = space_of(result), link_named(result.attrs["link"])
    lengths = lines.path_lengths(space)
    draws = result["posterior/log_field"].data.reshape(-1, lengths.shape[1])[:1000]
    if len(draws) < 2:
        raise InputError("Integrals along lines need a result with more than one draw.")
    fields = np.ascontiguousarray(link.mapped(draws.astype(float)).T)
    moments = []
    for first in range(0, lengths.shape[0], _CHUNK):
        integrals = lengths[first : first + _CHUNK] @ fields
        # A line of no length has no logarithm.
        unlinked = integrals if link.is_linear else np.log(integrals.clip(1e-300))
        moments.append([[x.mean(axis=1), x.std(axis=1, ddof=1)] for x in (integrals, unlinked)])
    (mean, sd), (centre, spread) = np.concatenate(moments, axis=-1)
    if systematic:
        measuring = replace(measuring, parameter=np.hypot(measuring.parameter, systematic * mean))
    bounds = _interval(result, centre, spread, measuring)
    return {"mean": mean, "sd": sd, "median": link(centre), **bounds}


def far_outside(space: Space, points: Array) -> Array:
    """Which points lie past the middle of a grid's padding, where the answer no longer changes."""
    if not isinstance(space, Grid):
        return np.zeros(len(points), bool)
    return np.asarray((np.abs(_clamped(space, points) - points) > space.spacing / 2).any(axis=1))


def _interpolated(
    result: xr.DataTree, space: Space, weights: sparse.csr_array, covariates: Mapping[str, Array]
) -> tuple[Array, Array]:
    """The mean and sd of s, from its map."""
    maps = result.children["surroundings" if "surroundings" in result.children else "field"]
    mean, sd = (weights @ maps[name].data.ravel() for name in ("log_mean", "log_sd"))
    sd *= _coherence(result, space, weights)
    more_mean, more_variance = shift(result, weights, covariates)
    return mean + more_mean, np.sqrt(np.maximum(sd**2 + more_variance, 0))


def _interval(
    result: xr.DataTree, mean: Array, sd: Array, measuring: Measuring
) -> dict[str, Array]:
    link, bounds = link_named(result.attrs["link"]), {}
    measured = np.flatnonzero(~measuring.exact & np.isfinite(mean))
    for name, p in (("lower", 0.025), ("upper", 0.975)):
        bounds[name] = link.mapped(mean + special.ndtri(p) * sd)
        for rows in (measured[first : first + _CHUNK] for first in range(0, measured.size, _CHUNK)):
            how = measuring[rows]
            likelihood = likelihood_like(result, how.parameter, how.exposure, how.background)
            bounds[name][rows] = measurement_quantile(likelihood, link, mean[rows], sd[rows], p)
        # Where zeros were read as censored, as of dry gauges, no new measurement is less.
        bounds[name][measured] = bounds[name][measured].clip(result.attrs.get("floor", -np.inf))
    return bounds


def _clamped(grid: Grid, points: Array) -> Array:
    """Past the middle of the padding, the far edge of the grid comes closer again."""
    margin = np.subtract(grid.domain_shape, grid.shape) * grid.spacing / 2
    return points.clip(grid.origin - margin, np.add(grid.origin, grid.extent) + margin)


def _coherence(result: xr.DataTree, space: Space, weights: sparse.csr_array) -> Array:
    """The sd between pixels over the interpolated sd: below 1 unless neighbours move as one."""
    draws = np.asarray(result["posterior/log_field"]).reshape(-1, math.prod(space.shape))[:1000]
    weights = weights[:, visible_pixels(space)]
    used = np.unique(weights.indices)
    weights, draws = weights[:, used], draws[:, used].astype(float)
    coherent = weights @ draws.std(axis=0)
    rows = range(0, weights.shape[0], _CHUNK)
    actual = np.concatenate([(weights[i : i + _CHUNK] @ draws.T).std(axis=1) for i in rows])
    return np.divide(actual, coherent, out=np.ones_like(actual), where=coherent > 0)
