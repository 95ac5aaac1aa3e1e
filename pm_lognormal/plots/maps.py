"""A field as maps: a plane, the central slices of a cube, or the sky."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, ScalarFormatter, StrMethodFormatter

from ..arrays import Array
from ..result.own_terms import space_of
from ..spaces.space import Space
from ..spaces.sphere import Sphere
from .observed import LIMITS, Observed, draw_indirect, draw_residuals
from .style import UNOBSERVED, Canvas, Labels
from .views import SkyView, SliceView, View

_TRIANGLES = {-1: "\u25bc", 1: "\u25b2"}


@dataclass(frozen=True)
class _Panel:
    title: str
    values: Array | None  # None: the data are not on pixels
    norm: Normalize
    colours: str
    label: str


def draw_maps(result: xr.DataTree, labels: Labels, truth: Any, canvas: Canvas) -> Axes:
    """Returns the axes left free for the spectrum."""
    observed = Observed.of(result)
    panels = list(_panels(result, observed, labels, truth))
    views = _views(space_of(result), labels, observed)
    if len(views) == 1:
        columns = (len(panels) + 1) // 2
        figure = canvas(5.3 * columns, 2 * views[0].height)
        grid = figure.add_gridspec(2, columns)
    else:
        heights = [*(view.height for view in views), 3.5]
        figure = canvas(4.8 * len(panels), sum(heights))
        grid = figure.add_gridspec(len(views) + 1, len(panels), height_ratios=heights)
    for place, (view, panel) in enumerate((v, p) for v in views for p in panels):
        if panel.values is not None or observed.in_space:
            _draw(view.add_axes(figure, grid[place]), view, panel, observed)
        elif view is views[0]:
            draw_indirect(figure.add_subplot(grid[place]), observed, labels)
        elif view is views[1]:
            draw_residuals(figure.add_subplot(grid[1:-1, 0]), observed)
    return figure.add_subplot(grid[-1, -1] if len(views) == 1 else grid[-1, :])


def _views(space: Space, labels: Labels, observed: Observed) -> list[View]:
    if isinstance(space, Sphere):
        return [SkyView(space.nside, labels.on_earth)]
    if len(space.shape) == 2:
        return [SliceView(space, (1, 0) if labels.upright else (0, 1), labels)]
    # Sight lines are densest about their observer.
    observer = None if observed.lines is None else np.median(observed.lines[0], axis=0)
    return [SliceView(space, plane, labels, observer) for plane in [(0, 1), (0, 2), (1, 2)]]


def _panels(
    result: xr.DataTree, observed: Observed, labels: Labels, truth: Any
) -> Iterator[_Panel]:
    field, positive = result["field"], result.attrs["link"] == "exp"
    mean, spread = field["mean"].data, field["log_sd" if positive else "sd"].data
    on_empty_sky = positive and observed.uv is not None
    if on_empty_sky:
        scale, colours = _source_scale(mean), "inferno"
    else:
        scale, colours = _colour_scale(mean, observed, truth, positive), "viridis"
    if observed.counts is None:
        yield _Panel("Data", observed.pixels, scale, colours, labels.value)
    else:
        yield _Panel("Data", observed.counts, _count_scale(observed.counts), colours, "counts")
    yield _Panel("Reconstruction", mean, scale, colours, labels.value)
    if truth is not None:
        yield _Panel("Truth", truth.field, scale, colours, labels.value)
    if on_empty_sky:  # where the log is least certain, there is nothing to see
        sd = field["sd"].data
        yield _Panel("Uncertainty", sd, _source_scale(sd), "magma", f"sd of {labels.value}")
    else:
        norm = Normalize(0.95 * spread.min(), spread.max())
        yield _Panel("Uncertainty", spread, norm, "magma", labels.spread)
    if truth is not None:
        error = (field["log_mean"].data - truth.log_field) / spread
        yield _Panel(
            "Reconstruction minus truth", error, Normalize(-4, 4), "RdBu_r", "standard deviations"
        )


def _source_scale(image: Array) -> Normalize:
    """From zero to the peak. Linear for a ring; compressed where a core outshines its jet."""
    ranked = np.sort(image[np.isfinite(image)])
    if not ranked.size:
        return Normalize(0, 1)
    # A fifth of the flux is fainter than this, and should still show.
    faint, peak = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 5)], ranked[-1]
    if peak < 15 * faint:
        return Normalize(0, peak)
    return AsinhNorm(max(faint, peak / 300), 0, peak)


def _count_scale(counts: Array) -> Normalize:
    """Linear through the first few counts, which a logarithm would lose."""
    low, high = np.nanpercentile(counts, [0.2, 99.8])
    high = max(high, low + 1)
    return AsinhNorm(low + 2, low, high) if high > 10 * (low + 2) else Normalize(low, high)


def _colour_scale(mean: Array, observed: Observed, truth: Any, positive: bool) -> Normalize:
    """One scale for data, reconstruction and truth, which a few bright pixels do not set."""
    shown = mean if observed.pixels is None else mean[np.isfinite(observed.pixels)]
    shown = shown if truth is None else np.append(shown, truth.field)
    low, high = np.percentile(shown[np.isfinite(shown)], [0.2, 99.8])
    logarithmic = positive and high > 10 * low
    if observed.in_space and observed.counts is None and not logarithmic:  # most data show too
        least, most = np.percentile(observed.values, [10, 90])
        low, high = min(low, max(least, 0) if positive else least), max(high, most)
    if high - low < 1e-6 * abs(high):  # a constant field
        low, high = low - 0.1 * abs(low), high + 0.1 * abs(high)
    if logarithmic:
        return LogNorm(max(low, high * 1e-8), high, clip=True)
    return Normalize(low, high)


def _draw(ax: Axes, view: View, panel: _Panel, observed: Observed) -> None:
    style = {"norm": panel.norm, "cmap": colormaps[panel.colours].with_extremes(bad=UNOBSERVED)}

    def visible(values: Any) -> Any:
        # Data at or below zero were observed, and must not look like gaps on a log scale.
        return np.maximum(values, panel.norm.vmin or 0)

    caption = view.caption
    if panel.values is not None:
        artist = view.image(ax, visible(panel.values), **style)
    else:
        size = float(np.clip(6000 / observed.values.size, 1, 36))
        assert observed.points is not None
        points, values, seen = observed.points, visible(observed.values), observed.sides == 0
        artist = view.scatter(ax, points[seen], values[seen], s=size, lw=0, **style)
        for side, (marker, name) in LIMITS.items():
            if (rows := observed.sides == side).any():
                view.scatter(ax, points[rows], values[rows], s=size, lw=0, marker=marker, **style)
                caption += f"; {_TRIANGLES[side]} {name}"
    ax.set_title(panel.title + caption)
    _draw_scale(ax, view, panel, artist)


def _draw_scale(ax: Axes, view: View, panel: _Panel, artist: Any) -> None:
    """The colour bar. It ends in a point if the panel holds values above it."""
    low, high = artist.get_clim()
    scale = ax.figure.colorbar(
        artist,
        cax=ax.inset_axes(view.bar_bounds),
        orientation=view.bar_orientation,
        label=panel.label,
        extend="max" if artist.get_array().max() > high else "neither",
    )
    if isinstance(panel.norm, LogNorm):  # Matplotlib's own labels collide on a short bar
        scale.locator = LogLocator(subs=(1, 3) if high < 1e3 * low else (1,), numticks=7)
        plain = low > 1e-4 and high < 1e5
        scale.formatter = StrMethodFormatter("{x:g}" if plain else "{x:.0e}")
        scale.minorticks_off()
    elif isinstance(panel.norm, AsinhNorm):
        evenly = panel.norm.inverse(np.linspace(0, 0.93, 5))
        scale.set_ticks([tick for x in evenly if (tick := float(f"{x:.1g}")) <= high])
        scale.formatter = StrMethodFormatter("{x:g}")
        scale.minorticks_off()
    else:
        scale.locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
        scale.formatter = ScalarFormatter(useOffset=False)
        scale.formatter.set_powerlimits((-3, 5))
