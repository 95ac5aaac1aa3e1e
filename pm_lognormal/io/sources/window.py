"""Where events could have been seen, and the pixels in which they are counted."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...spaces.frames import Frame, Scaling
from ...spaces.grid import Grid
from ...spaces.sphere import Sphere
from ..keywords import Reading
from . import gridding
from .layers import Layer, cell_edges

_MOST_CELLS = 2**16  # of a map, for them to be the pixels
_PIXELS = {1: (128, 2**13), 2: (2**10, 2**14), 3: (2**9, 2**15)}  # the fewest and the most
_PER_EVENT = {1: 0.25, 2: 1, 3: 2}  # pixels; with more axes, events crowd into less of the window
_SAMPLES = 4  # along each axis of a pixel that is not one cell of a map
_SURE = 7  # events expected in a strip that has none: a chance of one in a thousand


@dataclass(frozen=True)
class Window:
    space: Grid | Sphere
    frame: Frame
    box: Array | None  # its lowest and highest corners, on a grid
    mask: Layer | None
    layers: list[Layer]  # all must be known
    samples: int
    origin: str  # in words

    def holds(self, own: Array) -> Array:
        inside = np.ones(len(own), bool)
        for layer in self.layers:
            values = layer.at(own)
            inside &= np.abs(values) >= 0.5 if layer is self.mask else np.isfinite(values)
        return inside

    @cached_property
    def share(self) -> Array:
        """Of each pixel, that lies in the window."""
        share = np.mean([inside for _, inside in self._points], axis=0).reshape(self.space.shape)
        return share if self.box is None else share * self._cut[1].prod(axis=1).reshape(share.shape)

    def mean(self, layer: Layer) -> Array:
        """Over that part of each pixel."""
        total = sum(np.where(inside, layer.at(own), 0) for own, inside in self._points)
        count = np.sum([inside for _, inside in self._points], axis=0)
        return (total / np.where(count, count, np.nan)).reshape(self.space.shape)

    @cached_property
    def _cut(self) -> tuple[Array, Array]:
        """The lowest corner of each pixel's part in the box, and its sides over the pixel's."""
        grid = self.space
        assert isinstance(grid, Grid) and self.box is not None
        centres = Frame.of_space(grid).pixel_centres(grid)
        low, high = ((centres + side * grid.spacing / 2).clip(*self.box) for side in (-1, 1))
        return low, (high - low) / grid.spacing

    @cached_property
    def _points(self) -> list[tuple[Array, Array]]:
        """Places spread over each pixel, in the user's coordinates, and which the window holds."""
        if not isinstance(grid := self.space, Grid):
            places = [self.frame.pixel_centres(self.space)]
        else:
            low, sides = self._cut
            steps = (np.arange(self.samples) + 0.5) / self.samples
            places = [
                self.frame.from_space(low + sides * grid.spacing * offset)
                for offset in itertools.product(steps, repeat=grid.ndim)
            ]
        return [(own, self.holds(own)) for own in places]


def window_for(
    own: Array,
    frame: Frame,
    space: Grid | Sphere,
    mask: Layer | None,
    layers: list[Layer],
    reading: Reading,
) -> Window:
    """`space` is the one that values at these places would get."""
    origin = "where the maps have values" if layers else "the whole sphere"
    if not isinstance(space, Grid):
        return Window(space, frame, None, mask, layers, 1, origin)
    xy = frame.to_space(own)
    lattice = next((layer.axes for layer in layers if layer.axes), None)
    if lattice is None:
        origin = "the box of the events (mask= gives another)"
        cells, steps = _box_of_events(xy)
        box = cells
    else:
        cells, box, steps = _box_of_lattice(lattice, frame, xy)
    span = cells[1] - cells[0]
    if reading.pixels:
        cells, span = box, box[1] - box[0]
        shape = gridding.parse_pixels(reading.pixels, span)
        size = span / shape
    else:
        size = _pixel_sides(span, steps, len(xy), of_map=lattice is not None)
        shape = np.ceil(span / size - 1e-6).astype(int)
    grid = Grid(shape.tolist(), shape * size, cells[0], periodic=False, unit=space.unit)
    samples = 1 if not layers or np.allclose(size, steps) else _SAMPLES
    return Window(grid, frame, box, mask, layers, samples, origin)


def _box_of_events(xy: Array) -> tuple[Array, Array]:
    """And the step to which each coordinate is rounded, or 0."""
    span = np.ptp(xy, axis=0)
    if not span.all():
        raise InputError("The events all share one coordinate, so they span no window.")
    sizes = np.array([gridding.lattice_size(axis) for axis in xy.T])
    steps = span / (sizes - 1)
    margin = np.where(sizes < 10 * len(xy), steps / 2, span / len(xy))  # else about one gap
    margin = np.where(
        steps > 0, (np.floor(margin / np.where(steps, steps, 1)) + 0.5) * steps, margin
    )
    return np.array([xy.min(axis=0) - margin, xy.max(axis=0) + margin]), steps


def _box_of_lattice(axes: Sequence[Array], frame: Frame, xy: Array) -> tuple[Array, Array, Array]:
    """That of its cells; that of the window; and its steps, if it is even on the space.

    Its outermost nodes may be the middles of cells, or the boundary itself: the events tell.
    """
    cells, nodes = (_corners(lines, frame) for lines in (list(map(cell_edges, axes)), axes))
    in_cells, in_nodes = (((xy >= x[0]) & (xy <= x[1])).all(axis=1).sum() for x in (cells, nodes))
    rim = np.prod(cells[1] - cells[0]) / np.prod(nodes[1] - nodes[0]) - 1
    on_boundary = in_cells == in_nodes and rim * in_nodes > _SURE
    even = isinstance(frame.projection, Scaling) and all(
        math.isclose(np.diff(x).min(), np.diff(x).max(), rel_tol=0.02) and x.size > 3 for x in axes
    )
    steps = (cells[1] - cells[0]) / [axis.size for axis in axes] * even
    return cells, nodes if on_boundary else cells, steps


def _corners(axes: Sequence[Array], frame: Frame) -> Array:
    lines = [np.linspace(axis[0], axis[-1], 17) for axis in axes]  # edges may be curved on the map
    xy = frame.to_space(np.array(list(itertools.product(*lines))))
    return np.array([xy.min(axis=0), xy.max(axis=0)])


def _pixel_sides(span: Array, steps: Array, events: int, of_map: bool) -> Array:
    """Whole numbers of `steps`, or pixels would alternate in how many places they hold."""
    if of_map and steps.all() and _PIXELS[span.size][0] <= np.prod(span / steps) <= _MOST_CELLS:
        return steps
    side = (span.prod() / np.clip(_PER_EVENT[span.size] * events, *_PIXELS[span.size])) ** (
        1 / span.size
    )
    sides = span / np.maximum(np.round(span / side), 4)
    if of_map and not (steps < sides).all():
        return sides
    return np.where(
        steps > 0, np.maximum(np.round(sides / np.where(steps, steps, 1)), 1) * steps, sides
    )
