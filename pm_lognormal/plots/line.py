"""A field along one axis."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..arrays import Array
from ..likelihoods.links import link_named
from ..result.intervals import interval
from .observed import LIMITS, Observed, draw_indirect
from .style import DATA, ESTIMATE, TRUTH, Canvas, Labels, show_dates

_FEW = 500  # data that can each have an error bar
_PER_BIN = 8  # counts, whose error is then about a third


def draw_line(result: xr.DataTree, labels: Labels, truth: Any, canvas: Canvas) -> Axes:
    """Returns the axes left free for the spectrum."""
    observed = Observed.of(result)
    figure = canvas(11, 7)
    below = ["spread", "spectrum"] if observed.in_space else ["data", "spread", "spectrum"]
    mosaic: list[Any] = [["field"] * len(below), below]
    axes = figure.subplot_mosaic(mosaic)
    field = result["field"]
    x = labels.along_line(result)
    spread, band = field["log_sd"].data, interval(result, "field")
    band = link_named(result.attrs["link"]).mapped(band).clip(max=1e300)

    ax = axes["field"]
    ax.plot(x, field["mean"].data, color=ESTIMATE, label="posterior mean", zorder=3)
    if truth is not None:
        ax.plot(x, truth.field, color=TRUTH, ls="--", label="truth", zorder=4)
    if observed.counts is not None and observed.counts[np.isfinite(observed.counts)].any():
        _draw_counts(ax, x, result)
    elif observed.in_space:
        _draw_data(ax, x, observed)
    else:
        draw_indirect(axes["data"], observed, labels)
    low, high = ax.get_ylim()
    ax.fill_between(x, *band, color=ESTIMATE, alpha=0.25, lw=0, label="95% interval")
    # In a long gap the interval may dwarf everything else.
    room = (high - low) / 2
    ax.set_ylim(max(ax.get_ylim()[0], low - room), min(ax.get_ylim()[1], high + room))
    ax.set_ylabel(labels.value)
    ax.set_title("Reconstruction", loc="left")
    ax.legend(frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)

    axes["spread"].plot(x, spread, color=ESTIMATE)
    axes["spread"].set(title="Uncertainty", ylabel=labels.spread, ylim=(0, 1.1 * spread.max()))
    for ax in (axes["field"], axes["spread"]):
        ax.set_xlabel(labels.axes[0])
        ax.margins(x=0.01)
        if labels.dates[0]:
            show_dates(ax.xaxis)
    return axes["spectrum"]


def _draw_data(ax: Axes, x: Any, observed: Observed) -> None:
    if observed.points is not None:
        at = observed.points.ravel()
    else:
        at = x[np.isfinite(np.asarray(observed.pixels))]
    size, seen = 4 if at.size <= _FEW else 1, observed.sides == 0
    x, y = at[seen], observed.values[seen]
    if at.size <= _FEW:
        ax.errorbar(x, y, observed.noise_sd[seen], fmt="none", color="#AAAAAA", lw=0.7)
    ax.plot(x, y, ".", color=DATA, ms=size, label="data")
    for side, (marker, name) in LIMITS.items():
        if (rows := observed.sides == side).any():
            x, y = at[rows], observed.values[rows]
            ax.plot(x, y, marker, color=DATA, mfc="none", ms=size + 1, label=name)


def _draw_counts(ax: Axes, x: Array, result: xr.DataTree) -> None:
    """As rates, in bins of several pixels where a single one holds too few to show anything."""
    constant, counts = result["constant_data"], result["observed_data/data"].data
    bins = constant["index"].data // int(np.clip(_PER_BIN / counts.mean(), 1, max(1, x.size / 12)))
    columns = counts, constant["background"], constant["exposure"], x[constant["index"]], None
    total, background, exposure, place, pixels = (
        np.bincount(bins, column)[np.unique(bins)] for column in columns
    )
    rate, error = (total - background) / exposure, np.sqrt(total) / exposure
    few = total.size <= _FEW
    style: Any = {"color": DATA, "ecolor": "#AAAAAA", "elinewidth": 0.7, "ms": 4 if few else 1}
    name = "counts, as rates" if pixels.max() == 1 else f"counts in bins of {pixels.max()} pixels"
    ax.errorbar(place / pixels, rate, error if few else None, fmt=".", label=name, **style)
