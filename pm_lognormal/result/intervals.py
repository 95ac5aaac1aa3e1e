"""The 95% intervals that a result reports."""

import numpy as np
import xarray as xr

from ..arrays import Array

Z95 = 1.959964  # half the width of a Gaussian one, in standard deviations


def interval(fit: xr.DataTree, group: str) -> Array:
    """The 95% interval of s, or of log P, as that fit reports it."""
    if group == "field" and "log_quantiles" in fit["field"]:
        return fit["field/log_quantiles"].data[[0, -1]]
    if group == "spectrum" and fit.attrs["method"] == "nuts":
        return np.quantile(fit["posterior/log_power"].data, [0.025, 0.975], axis=(0, 1))
    names = ("log_mean", "log_sd") if group == "field" else ("log_power", "log_power_sd")
    mean, sd = (fit[group][name].data for name in names)
    return np.array([mean - Z95 * sd, mean + Z95 * sd])
