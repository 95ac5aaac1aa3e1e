"""The power spectrum and its band."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..arrays import Array
from ..result.intervals import interval
from .style import ESTIMATE, TRUTH, Labels, label, per_length

_DECADE = np.log(10)


def draw_spectrum(
    ax: Axes, result: xr.DataTree, labels: Labels, truth: Callable[..., Any] | None
) -> None:
    """Draw all but the monopole."""
    spectrum = result["spectrum"].to_dataset().isel(k=slice(1, None))
    k = spectrum["k"].data
    # A band that the data cannot see may have no power at all, and leaves a gap.
    centre = np.where(spectrum["collapsed"].data, np.nan, spectrum["log_power"].data)
    label_spectrum(ax, labels, k)
    if np.isfinite(centre).any():
        # An unconstrained band may span a hundred decades, and the curve must stay legible.
        floor, ceiling = np.nanmin(centre) - 2 * _DECADE, np.nanmax(centre) + 2 * _DECADE
        band = np.exp(interval(result, "spectrum")[:, 1:].clip(floor - 5, ceiling + 5))
        band[:, np.isnan(centre)] = np.nan
        if spectrum["log_power_sd"].any():
            ax.fill_between(k, *band, color=ESTIMATE, alpha=0.25, lw=0, label="95% interval")
        ax.plot(k, np.exp(centre), color=ESTIMATE, marker=".", ms=3, label="estimate")
        low, high = max(np.nanmin(band), np.exp(floor)), min(np.nanmax(band), np.exp(ceiling))
        ax.set_ylim(low / 2, high * 2)
    if truth is not None:
        ax.plot(k, truth(k), color=TRUTH, ls="--", label="truth")
    if ax.lines:
        ax.legend(frameon=False, loc="lower left")


def label_spectrum(ax: Axes, labels: Labels, k: Array) -> None:
    ax.set(xscale="log", yscale="log", title=f"Power spectrum of {labels.subject}")
    if k.size and k[-1] > 10 * k[0]:  # else the labels between decades may be the only ones
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    if labels.length_unit is None:
        ax.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell$")
    else:
        ax.set(xlabel=label("k", per_length(labels.length_unit)), ylabel="P(k)")
