"""Rank plots: where the truth fell in the posterior, against where it should."""

import math
import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..plots.style import DATA, ESTIMATE, TRUTH, UNOBSERVED, new_figure
from ..result.intervals import Z95
from .uniformity import GRID, band, counts_below

_COLUMNS = 4
_RANK = "rank of the truth in the posterior"


def draw_calibration(
    runs: xr.Dataset, table: pd.DataFrame, p_values: pd.Series | None, risk: float, lines: list[str]
) -> Figure:
    """`p_values` are given only where the truths came from the prior. `lines` head the picture."""
    from_prior = p_values is not None
    rows = math.ceil(runs.sizes["quantity"] / _COLUMNS) * from_prior
    figure = new_figure(10, 3.9 + 2.1 * rows)
    figure.suptitle("\n".join(textwrap.fill(line, 125) for line in lines), fontsize=10)
    heights = [3.1, 2.1 * rows] if from_prior else [1]
    panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]

    axes = panels[0].subplots(1, runs.sizes["part"], squeeze=False)[0]
    for ax, (part, row) in zip(axes, table.iterrows(), strict=True):
        _draw_histogram(ax, runs["histogram"].sel(part=part).values)
        shares = [f"{row[level]:.1%} in {level}" for level in ("68%", "95%")]
        ax.set_title(f"{part}: {', '.join(shares)}", fontsize=10)
    axes[0].set_ylabel("density (U shape: too narrow)")
    axes[0].legend(frameon=False, fontsize=8, loc="upper center")

    if p_values is not None:
        axes = panels[1].subplots(rows, _COLUMNS, sharey=True).ravel()
        for ax, (name, p) in zip(axes, p_values.items(), strict=False):
            _draw_excess(ax, runs["rank"].sel(quantity=name).values, risk / p_values.size, p)
            ax.set_title(f"{name} (p {'< 0.001' if p < 0.001 else f'= {p:.2g}'})", fontsize=9)
        for ax in axes[p_values.size :]:
            ax.remove()
        note = f"uniform ranks stay inside all the grey bands {1 - risk:.0%} of the time"
        panels[1].supxlabel(f"{_RANK}; {note}", fontsize=10)
        panels[1].supylabel("excess share of runs below this rank", fontsize=10)
    return figure


def _draw_histogram(ax: Axes, shares: Array) -> None:
    """All pixels, or bands, pooled. They are correlated, so the band is the scatter over runs."""
    density = shares * shares.shape[1]
    mean, edges = density.mean(axis=0), np.linspace(0, 1, shares.shape[1] + 1)
    margin = Z95 * density.std(axis=0) / math.sqrt(max(1, len(density) - 1))
    area = ax.stairs(mean + margin, edges, baseline=mean - margin, fill=True, color=ESTIMATE)
    area.set(alpha=0.25, linewidth=0, label="95% band, over runs")
    ax.stairs(mean, edges, baseline=None, color=ESTIMATE, lw=1.5)
    ax.axhline(1, color=DATA, ls="--", lw=1, label="calibrated")
    ax.set(xlim=(0, 1), ylim=(0, max(2, 1.1 * (mean + margin).max())), xlabel=_RANK)


def _draw_excess(ax: Axes, ranks: Array, risk: float, p: float) -> None:
    def excess(counts: Array) -> Array:
        return np.pad(counts / ranks.size - GRID, 1)

    x = np.concatenate([[0], GRID, [1]])
    least, most = band(ranks.size, risk)
    ax.fill_between(x, excess(least), excess(most), color=UNOBSERVED, lw=0)
    ax.plot(x, excess(counts_below(ranks)), color=TRUTH if p < risk else ESTIMATE)
    ax.set(xlim=(0, 1), xticks=(0, 0.5, 1))
