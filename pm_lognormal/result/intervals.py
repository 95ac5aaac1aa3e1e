"""The 95% intervals that a result reports."""

import numpy as np
import xarray as xr

from ..arrays import Array

Z95 = 1.959964  # half the width of a Gaussian one, in standard deviations
# By group: its mean and sd, and its draws in the posterior.
NAMES = {
    "field": ("log_mean", "log_sd", "log_field"),
    "spectrum": ("log_power", "log_power_sd", "log_power"),
    "coefficients": ("mean", "sd", "coefficients"),
}


def interval(fit: xr.DataTree, group: str) -> Array:
    """The 95% interval of s, of log P or of the coefficients, as that fit reports it."""
    if group == "field" and "log_quantiles" in fit["field"]:
        return fit["field/log_quantiles"].data[[0, -1]]
    *moments, draws = NAMES[group]
    if group != "field" and fit.attrs["method"] == "nuts":
        return np.quantile(fit["posterior"][draws].data, [0.025, 0.975], axis=(0, 1))
    mean, sd = (fit[group][name].data for name in moments)
    return np.array([mean - Z95 * sd, mean + Z95 * sd])
