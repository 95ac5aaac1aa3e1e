"""The field, and a new measurement of it, at any point or along any line: from the result alone."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, special

from ..arrays import Array, as_array
from ..errors import InputError
from ..likelihoods.links import Link, link_named
from ..responses.lines_of_sight import LinesOfSight
from ..responses.response import visible_pixels
from ..spaces.grid import Grid
from ..spaces.space import Space
from .own_terms import space_of

_CHUNK = 4096


def checked_noise(result: xr.DataTree, noise: Any, count: int, are_lines: bool) -> Array:
    """The sd of `count` new measurements: by default the fit's, if they are like its data."""
    if noise is None:
        constants = result.children.get("constant_data", ())
        alike = "uv" not in constants and are_lines == ("line_end" in constants)
        noise = result.attrs["noise_sd"] * alike
    sd = as_array(noise, "noise", unit=result.attrs.get("data_unit", ""))
    if sd.shape not in ((), (count,)) or not (np.isfinite(sd) & (sd >= 0)).all():
        raise InputError("The noise of a prediction is one number or one per point, not negative.")
    return np.broadcast_to(sd, count)


def at_points(result: xr.DataTree, xy: Array, noise: Array) -> dict[str, Array]:
    """In the space's coordinates."""
    space, link = space_of(result), link_named(result.attrs["link"])
    padded = "surroundings" in result.children
    points = space.check_points(xy, inside=not padded)
    maps = result.children["surroundings" if padded else "field"].to_dataset()
    weights = space.interpolation(_clamped(space, points) if isinstance(space, Grid) else points)
    pixel_sd = maps["log_sd"].values.ravel()
    log_mean, log_sd = weights @ maps["log_mean"].values.ravel(), weights @ pixel_sd
    log_sd *= _coherence(result, space, weights)
    mean, sd = link.moments(log_mean, log_sd**2)
    columns = {"log_mean": log_mean, "log_sd": log_sd, "mean": mean, "sd": sd}
    return columns | {"median": link(log_mean), **_interval(link, log_mean, log_sd, noise)}


def along_lines(
    result: xr.DataTree, lines: LinesOfSight, noise: Array, systematic: float = 0.0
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
    fields = np.ascontiguousarray(link(draws.astype(float)).T)
    moments = []
    for first in range(0, lengths.shape[0], _CHUNK):
        integrals = lengths[first : first + _CHUNK] @ fields
        # A line of no length has no logarithm.
        unlinked = integrals if link.is_linear else np.log(integrals.clip(1e-300))
        moments.append([[x.mean(axis=1), x.std(axis=1, ddof=1)] for x in (integrals, unlinked)])
    (mean, sd), (centre, spread) = np.concatenate(moments, axis=-1)
    bounds = _interval(link, centre, spread, np.hypot(noise, systematic * mean))
    return {"mean": mean, "sd": sd, "median": link(centre), **bounds}


def far_outside(space: Space, points: Array) -> Array:
    """Which points lie past the middle of a grid's padding, where the answer no longer changes."""
    if not isinstance(space, Grid):
        return np.zeros(len(points), bool)
    return np.asarray((np.abs(_clamped(space, points) - points) > space.spacing / 2).any(axis=1))


def _interval(link: Link, mean: Array, sd: Array, noise: Array) -> dict[str, Array]:
    chunks = [slice(first, first + _CHUNK) for first in range(0, mean.size, _CHUNK)]
    return {
        name: np.concatenate([_quantile(link, mean[c], sd[c], noise[c], p) for c in chunks])
        for name, p in (("lower", 0.025), ("upper", 0.975))
    }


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


def _quantile(link: Link, mean: Array, sd: Array, noise: Array, probability: float) -> Array:
    """Of link(s) + noise, by bisection on its distribution function."""
    z = special.ndtri(probability)
    if link.is_linear:
        return mean + z * np.hypot(sd, noise)
    nodes, weights = special.roots_hermitenorm(40)
    weights = weights / weights.sum()
    bound = link(mean + z * sd)
    low, high = link(mean + (z - 1.5) * sd) - 4 * noise, link(mean + (z + 1.5) * sd) + 4 * noise
    # Sum over whichever term is the narrower at this quantile: the other keeps the sum smooth.
    over_noise = (noise < bound * sd)[:, None]
    mean, sd, noise = mean[:, None], sd[:, None], noise[:, None]
    field = link(mean + sd * nodes)
    for _ in range(30):
        middle = (low + high)[:, None] / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            by_field = (np.log((middle - noise * nodes).clip(0)) - mean) / sd
            score = np.where(over_noise, by_field, (middle - field) / noise)
        below = special.ndtr(score) @ weights < probability
        low, high = np.where(below, middle[:, 0], low), np.where(below, high, middle[:, 0])
    return (low + high) / 2
