"""A field along one axis."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..result.intervals import interval
from .observed import Observed, draw_indirect
from .style import DATA, ESTIMATE, TRUTH, Labels, new_figure, show_dates

_FEW = 500  # data that can each have an error bar


def draw_line(result: xr.DataTree, labels: Labels, truth: Any) -> tuple[Figure, Axes]:
    """The figure, and the axes left free for the spectrum."""
    observed = Observed.of(result)
    figure = new_figure(11, 7)
    below = ["spread", "spectrum"] if observed.in_space else ["data", "spread", "spectrum"]
    mosaic: list[Any] = [["field"] * len(below), below]
    axes = figure.subplot_mosaic(mosaic)
    field = result["field"]
    x = labels.along_line(result)
    spread, band = field["log_sd"].data, interval(result, "field")
    if result.attrs["link"] == "exp":
        band = np.exp(np.minimum(band, 700))

    ax = axes["field"]
    ax.plot(x, field["mean"].data, color=ESTIMATE, label="posterior mean", zorder=3)
    if truth is not None:
        ax.plot(x, truth.field, color=TRUTH, ls="--", label="truth", zorder=4)
    if observed.in_space:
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
    ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)

    axes["spread"].plot(x, spread, color=ESTIMATE)
    axes["spread"].set(title="Uncertainty", ylabel=labels.spread, ylim=(0, 1.1 * spread.max()))
    for ax in (axes["field"], axes["spread"]):
        ax.set_xlabel(labels.axes[0])
        ax.margins(x=0.01)
        if labels.dates[0]:
            show_dates(ax.xaxis)
    return figure, axes["spectrum"]


def _draw_data(ax: Axes, x: Any, observed: Observed) -> None:
    if observed.points is not None:
        at = observed.points.ravel()
    else:
        at = x[np.isfinite(np.asarray(observed.pixels))]
    if at.size <= _FEW:
        ax.errorbar(at, observed.values, observed.noise_sd, fmt="none", color="#AAAAAA", lw=0.7)
    ax.plot(at, observed.values, ".", color=DATA, ms=4 if at.size <= _FEW else 1, label="data")
