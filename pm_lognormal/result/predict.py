"""The field, and a new measurement of it, at any point: from the result alone."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, special

from ..arrays import Array, as_array
from ..errors import InputError
from ..likelihoods.links import Link, link_named
from ..responses.response import visible_pixels
from ..spaces.grid import Grid
from ..spaces.space import Space
from .build import check_result, space_of

_CHUNK = 4096


def predict(result: xr.DataTree, xy: Any, noise: Any = None) -> xr.Dataset:
    """The posterior at the points `xy`, which are (n, ndim), or longitude and latitude in degrees.

    `lower` and `upper` bound 95% of new measurements there. Their `noise` sd (one, or one per
    point) is by default the fit's typical one; with 0 they bound the field itself. Outside a
    non-periodic grid the answer comes from its padding, and stays constant past the middle of that.
    """
    check_result(result, "predict")
    space, link = space_of(result), link_named(result.attrs["link"])
    padded = "surroundings" in result.children
    points = space.check_points(xy, inside=not padded)
    noise_sd = as_array(result.attrs["noise_sd"] if noise is None else noise, "noise")
    if (
        noise_sd.shape not in ((), (len(points),))
        or not (np.isfinite(noise_sd) & (noise_sd >= 0)).all()
    ):
        raise InputError("The noise of a prediction is one number or one per point, not negative.")
    maps = result.children["surroundings" if padded else "field"].to_dataset()
    weights = space.interpolation(_clamped(space, points) if isinstance(space, Grid) else points)
    pixel_sd = maps["log_sd"].values.ravel()
    log_mean, log_sd = weights @ maps["log_mean"].values.ravel(), weights @ pixel_sd
    log_sd *= _coherence(result, space, weights)
    mean, sd = link.moments(log_mean, log_sd**2)
    noise_sd = np.broadcast_to(noise_sd, log_mean.shape)
    chunks = [slice(first, first + _CHUNK) for first in range(0, len(points), _CHUNK)]
    lower, upper = (
        np.concatenate([_quantile(link, log_mean[c], log_sd[c], noise_sd[c], p) for c in chunks])
        for p in (0.025, 0.975)
    )
    columns = {"log_mean": log_mean, "log_sd": log_sd, "mean": mean, "sd": sd}
    columns |= {"median": link(log_mean), "lower": lower, "upper": upper}
    names = space.dims if isinstance(space, Grid) else ("longitude", "latitude")
    return xr.Dataset(
        {name: ("point", values) for name, values in columns.items()},
        {name: ("point", axis.copy()) for name, axis in zip(names, points.T, strict=True)},
    )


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
