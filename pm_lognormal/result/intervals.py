"""The 95% intervals that a result reports."""

import numpy as np
import xarray as xr

from ..arrays import Array
from .scatter import kind_of, stored_name

Z95 = 1.959964  # half the width of a Gaussian one, in standard deviations
# By group: its mean and sd, and its draws in the posterior.
NAMES = {
    "field": ("log_mean", "log_sd", "log_field"),
    "spectrum": ("log_power", "log_power_sd", "log_power"),
    "coefficients": ("mean", "sd", "coefficients"),
}
_QUANTILES = {"field": "log_quantiles", "spectrum": "log_power_quantiles", "noise": "quantiles"}


def interval(fit: xr.DataTree, part: str) -> Array:
    """Of s, of log P, of the coefficients or of the log of the noise, as that fit reports it."""
    if (stored := stored_quantiles(fit, part)) is not None:
        return stored[[0, -1]]
    if part != "field" and fit.attrs["method"] == "nuts":
        return np.quantile(draws(fit, part), [0.025, 0.975], axis=(0, 1))
    mean, sd = moments(fit, part)
    return np.array([mean - Z95 * sd, mean + Z95 * sd])


def stored_quantiles(fit: xr.DataTree, part: str) -> Array | None:
    if part not in fit.children or _QUANTILES.get(part) not in fit[part].data_vars:
        return None
    quantiles = fit[part][_QUANTILES[part]].data
    return np.log(quantiles) if part == "noise" else quantiles


def moments(fit: xr.DataTree, part: str) -> tuple[Array, Array]:
    """The estimate and its sd."""
    if part != "noise":
        return fit[part][NAMES[part][0]].data, fit[part][NAMES[part][1]].data
    drawn = draws(fit, part)
    centre = drawn.mean() if fit.attrs["method"] == "nuts" else np.log(fit.attrs[noise_name(fit)])
    return np.asarray(centre), np.asarray(drawn.std())


def draws(fit: xr.DataTree, part: str) -> Array:
    """Over chain and draw."""
    if part == "noise":
        return np.log(fit["posterior"][noise_name(fit)].data)
    return fit["posterior"][NAMES[part][2]].data


def noise_name(fit: xr.DataTree) -> str:
    """That of the likelihood's parameter if it has a posterior, and else empty."""
    name = stored_name(kind_of(fit))
    return name if name in fit["posterior"].data_vars else ""
