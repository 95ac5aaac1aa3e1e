"""A field as maps: a plane, the central slices of a cube, or the sky."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, ScalarFormatter, StrMethodFormatter

from ..arrays import Array
from ..result.build import space_of
from ..spaces.space import Space
from ..spaces.sphere import Sphere
from .observed import Observed, draw_indirect
from .style import UNOBSERVED, Labels, new_figure
from .views import SkyView, SliceView, View


@dataclass(frozen=True)
class _Panel:
    title: str
    values: Array | None  # None: the data are not on pixels
    norm: Normalize
    colours: str
    label: str


def draw_maps(result: xr.DataTree, labels: Labels, truth: Any) -> tuple[Figure, Axes]:
    """The figure, and the axes left free for the spectrum."""
    observed = Observed.of(result)
    panels = list(_panels(result, observed, labels, truth))
    views = _views(space_of(result), labels)
    if len(views) == 1:
        columns = (len(panels) + 1) // 2
        figure = new_figure(5.3 * columns, 2 * views[0].height)
        grid = figure.add_gridspec(2, columns)
    else:
        figure = new_figure(4.8 * len(panels), 15)
        grid = figure.add_gridspec(len(views) + 1, len(panels))
    for place, (view, panel) in enumerate((v, p) for v in views for p in panels):
        if panel.values is not None or observed.in_space:
            _draw(view.add_axes(figure, grid[place]), view, panel, observed)
        elif view is views[0]:
            draw_indirect(figure.add_subplot(grid[place]), observed, labels.length_unit)
    return figure, figure.add_subplot(grid[-1, -1] if len(views) == 1 else grid[-1, :])


def _views(space: Space, labels: Labels) -> list[View]:
    if isinstance(space, Sphere):
        return [SkyView(space.nside, labels.on_earth)]
    planes = [(0, 1)] if len(space.shape) == 2 else [(0, 1), (0, 2), (1, 2)]
    return [SliceView(space, plane, labels) for plane in planes]


def _panels(
    result: xr.DataTree, observed: Observed, labels: Labels, truth: Any
) -> Iterator[_Panel]:
    field = result["field"]
    mean, spread = field["mean"].data, field["log_sd"].data
    scale = _colour_scale(mean, observed, truth, positive=result.attrs["link"] == "exp")
    yield _Panel("Data", observed.pixels, scale, "viridis", labels.value)
    yield _Panel("Reconstruction", mean, scale, "viridis", labels.value)
    if truth is not None:
        yield _Panel("Truth", truth.field, scale, "viridis", labels.value)
    yield _Panel(
        "Uncertainty", spread, Normalize(0.95 * spread.min(), spread.max()), "magma", labels.spread
    )
    if truth is not None:
        error = (field["log_mean"].data - truth.log_field) / spread
        yield _Panel(
            "Reconstruction minus truth", error, Normalize(-4, 4), "RdBu_r", "standard deviations"
        )


def _colour_scale(mean: Array, observed: Observed, truth: Any, positive: bool) -> Normalize:
    """One scale for data, reconstruction and truth, which a few bright pixels do not set."""
    shown = mean if observed.pixels is None else mean[np.isfinite(observed.pixels)]
    shown = shown if truth is None else np.append(shown, truth.field)
    low, high = np.percentile(shown[np.isfinite(shown)], [0.2, 99.8])
    logarithmic = positive and high > 10 * low and observed.uv is None
    if observed.in_space and not logarithmic:  # most of the data should be on the scale too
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

    if panel.values is not None:
        artist = view.image(ax, visible(panel.values), **style)
    else:
        size = float(np.clip(6000 / observed.values.size, 1, 36))
        artist = view.scatter(ax, observed.points, visible(observed.values), s=size, lw=0, **style)
    ax.set_title(panel.title + view.caption)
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
    else:
        scale.locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3)
        scale.formatter = ScalarFormatter(useOffset=False)
        scale.formatter.set_powerlimits((-3, 5))
