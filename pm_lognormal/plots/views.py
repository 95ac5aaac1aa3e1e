"""Ways to put a space on the page. Each draws pixels and points in the same frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ..spaces.frames import to_datetimes
from .style import Labels, show_dates


@dataclass(frozen=True)
class SliceView:
    """Two axes of a grid, through the middle of the third if there is one."""

    grid: Any
    plane: tuple[int, int]
    labels: Labels
    through: Any = None  # a point that the cut goes through instead

    bar_bounds = (1.03, 0.0, 0.04, 1.0)
    bar_orientation = "vertical"

    @property
    def _cut(self) -> int | None:
        return 3 - sum(self.plane) if len(self.grid.shape) == 3 else None

    @property
    def _box(self) -> list[float]:
        """The edges of the first and last pixels, in the coordinates that are shown."""
        origin, extent = self.grid.origin, self.grid.extent
        return [self._shown(origin[i] + side * extent[i], i) for i in self.plane for side in (0, 1)]

    def _shown(self, place: Any, axis: int) -> Any:
        return place / self.labels.factors[axis] + self.labels.offsets[axis]

    def _layer(self, axis: int) -> int:
        count = self.grid.shape[axis]
        if self.through is None:
            return int(count // 2)
        pixels = (self.through[axis] - self.grid.origin[axis]) / self.grid.spacing[axis]
        return int(np.clip(pixels, 0, count - 1))

    def _middle(self, axis: int) -> float:
        return float(self.grid.origin[axis] + self.grid.spacing[axis] * (self._layer(axis) + 0.5))

    @property
    def caption(self) -> str:
        cut = self._cut
        if cut is None:
            return ""
        place = self._shown(self._middle(cut), cut)
        text = (
            to_datetimes(np.array(place)).astype("M8[D]")
            if self.labels.dates[cut]
            else f"{place:.4g}"
        )
        return f", {self.labels.axes[cut]} = {text}"

    @property
    def _aspect(self) -> float:
        """True to shape, unless the map would be a sliver."""
        across, up = (self.grid.extent[i] for i in self.plane)
        return float(np.clip(up / across, 0.25, 2))

    @property
    def height(self) -> float:
        """The inches that a panel needs."""
        return float(np.clip(1.1 + 3.6 * self._aspect, 3, 6))

    def add_axes(self, figure: Figure, place: Any) -> Axes:
        ax = figure.add_subplot(place)
        ax.set(
            xlim=sorted(self._box[:2], reverse=self.labels.east_left), ylim=sorted(self._box[2:])
        )
        ax.set_box_aspect(self._aspect)
        for axis, i in zip((ax.xaxis, ax.yaxis), self.plane, strict=True):
            axis.set_label_text(self.labels.axes[i])
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))
            if self.labels.dates[i]:
                show_dates(axis)
            else:
                axis.set_major_formatter(ScalarFormatter(useOffset=False))
        return ax

    def image(self, ax: Axes, values: Any, **style: Any) -> Any:
        if (cut := self._cut) is not None:
            values = values.take(self._layer(cut), axis=cut)
        left, right, bottom, top = self._box
        style |= {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        rows = values.T if self.plane[0] < self.plane[1] else values
        return ax.imshow(rows, extent=(left, right, bottom, top), **style)

    def scatter(self, ax: Axes, points: Any, values: Any, **style: Any) -> Any:
        if (cut := self._cut) is not None:
            near = np.abs(points[:, cut] - self._middle(cut)) <= self.grid.extent[cut] / 6
            points, values = points[near], values[near]
        x, y = (self._shown(points[:, axis], axis) for axis in self.plane)
        return ax.scatter(x, y, c=values, clip_on=False, **style)


@dataclass(frozen=True)
class SkyView:
    """The sphere in Mollweide's projection. On the sky, longitude grows to the left."""

    nside: int
    on_earth: bool

    caption = ""
    height = 3.7
    bar_bounds = (0.15, -0.12, 0.7, 0.05)
    bar_orientation = "horizontal"

    @property
    def _east(self) -> int:
        return 1 if self.on_earth else -1

    def add_axes(self, figure: Figure, place: Any) -> Axes:
        ax = figure.add_subplot(place, projection="mollweide")
        ax.set(xticks=[], yticks=[])
        return ax

    def image(self, ax: Axes, values: Any, **style: Any) -> Any:
        import healpy as hp

        x, y = np.linspace(-np.pi, np.pi, 601), np.linspace(-np.pi / 2, np.pi / 2, 301)
        lon, lat = np.meshgrid(self._east * (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
        pixels = hp.ang2pix(self.nside, np.pi / 2 - lat, lon)
        return ax.pcolormesh(x, y, values[pixels], rasterized=True, **style)

    def scatter(self, ax: Axes, points: Any, values: Any, **style: Any) -> Any:
        lon, lat = points.T
        x = self._east * np.radians((lon + 180) % 360 - 180)
        return ax.scatter(x, np.radians(lat), c=values, **style)


View = SliceView | SkyView
