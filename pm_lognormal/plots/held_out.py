"""Held-out data against their predictions, and their PIT."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..result.intervals import Z95
from .style import DATA, ESTIMATE, TRUTH, UNOBSERVED, label, new_figure

HEIGHT = 3.0  # of the two panels, in inches
_MOST_DOTS, _FEW = 5000, 300  # those few have their intervals drawn


def draw_held_out(
    axes: tuple[Axes, Axes], data: Array, found: xr.Dataset, unit: str, caveat: str = ""
) -> None:
    _draw_predictions(axes[0], data, found, unit, caveat)
    _draw_pit(axes[1], found["pit"].data)


def plot_folds(found: xr.Dataset, lines: list[str]) -> Figure:
    figure = new_figure(10, HEIGHT + 1.5)
    figure.suptitle("\n".join(textwrap.fill(label(line), 125) for line in lines), fontsize=10)
    draw_held_out(figure.subplots(1, 2), found["data"].data, found, found.attrs["unit"])
    return figure


def _draw_predictions(ax: Axes, data: Array, found: xr.Dataset, unit: str, caveat: str) -> None:
    shown = np.random.default_rng(0).permutation(data.size)[:_MOST_DOTS]
    mean, lower, upper = (found[name].data[shown] for name in ("mean", "lower", "upper"))
    data, few = data[shown], data.size <= _FEW
    missed = (data < lower) | (data > upper)
    if "limit" in found:  # a limit beyond its interval, on the side that it leaves open, is no miss
        side = found["limit"].data[shown]
        missed &= side * (data - mean) >= 0
    for rows, colour, name in ((~missed, ESTIMATE, "inside"), (missed, TRUTH, "outside")):
        text = f"{name} the 95% interval"
        ax.plot(mean[rows], data[rows], ".", color=colour, ms=5 if few else 2, label=text)
    if data.min() > 0 and mean.min() > 0 and np.percentile(data, 99) > 30 * np.percentile(data, 1):
        ax.set(xscale="log", yscale="log")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # so that wide intervals do not set them
    if few:
        ax.vlines(mean, lower, upper, color=UNOBSERVED, lw=1, zorder=0)
    ends = [np.nanmin(mean), np.nanmax(mean)]
    ax.plot(ends, ends, color=DATA, lw=1, ls="--")
    ax.set(xlabel=label("predicted without the datum", unit), ylabel=label("datum", unit))
    ax.set_title(f"Held-out data{caveat}")
    ax.legend(edgecolor="none", loc="best", fontsize=8, markerscale=1.5 if few else 3)


def _draw_pit(ax: Axes, pit: Array) -> None:
    bins = 10 if pit.size < 1000 else 20
    counts, edges = np.histogram(pit[np.isfinite(pit)], bins, (0, 1))
    low, high = 1 + np.array([-Z95, Z95]) * np.sqrt((bins - 1) / pit.size)
    ax.axhspan(low, high, color=UNOBSERVED, lw=0, label="95% of bins, if the model is right")
    density = counts * bins / pit.size
    ax.stairs(density, edges, baseline=None, color=ESTIMATE, lw=1.5)
    ax.set(xlim=(0, 1), ylim=(0, max(2, 1.2 * density.max(), 1.3 * high)), title="Held-out PIT")
    ax.set(xlabel="predicted chance of a lesser datum", ylabel="density (U: too narrow)")
    ax.legend(frameon=False, loc="upper center", fontsize=8)
