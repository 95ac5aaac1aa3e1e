"""Parts of data that each see much of the map: those that a smaller map can still explain."""

import bisect

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...responses.lines_of_sight import LinesOfSight
from ...responses.visibilities import Visibilities
from ...spaces.grid import Grid
from .choosing import FEWEST, at_most, coarser, modes_of
from .cut import Cut, last_stage, pixel_centres
from .reach import reach
from .wording import ranges, times

_PIXELS_PER_FRINGE = 3  # at two, the pixels barely tell the fringe's phase
_FEWEST_LINES = 100


def short_baselines(problem: Problem) -> Cut:
    """Larger pixels on the same field of view, and the baselines that do not resolve them."""
    grid, array, most = problem.space, last_stage(problem), reach(problem)
    assert isinstance(grid, Grid) and isinstance(array, Visibilities)
    uv = array.uv.reshape(-1, grid.ndim)[problem.measurement.index]
    rows, text = np.arange(len(uv)), []
    if grid.n_modes > most:
        shape = coarser(grid.shape, most)
        # By this factor the pixels are too large for each baseline.
        excess = _PIXELS_PER_FRINGE * np.abs(uv * grid.extent / shape).max(axis=1)
        zoom = max(1, np.sort(excess)[:FEWEST][-1])
        rows, extent = np.flatnonzero(excess <= zoom), np.divide(grid.extent, zoom)
        text = [f"on {times(shape)} pixels in place of {times(grid.shape)}"]
        text += [f"over the middle {1 / zoom:.0%} of the field's width"] * bool(zoom > 1)
        if rows.size < len(uv):
            longest = np.linalg.norm(uv, axis=1)
            share = longest[rows].max() / longest.max()
            text.append(f"from the baselines up to {share:.0%} of the longest")
        origin = grid.centre - extent / 2
        grid = Grid(shape, extent, origin, grid.periodic, grid.unit, grid.stretch)
    text += ["picked at random"] * (rows.size > most)
    rows = at_most(rows, most)
    return Cut(grid, rows, ", ".join(text), Visibilities(uv[rows], array.sign))


def short_lines(problem: Problem) -> Cut:
    """The lines that stay in a window of the pixels. If those are few, the pixels grow."""
    grid, lines, most = problem.space, last_stage(problem), reach(problem)
    assert isinstance(grid, Grid) and isinstance(lines, LinesOfSight)
    start, end = (x[problem.measurement.index] for x in lines.ends(grid))
    tips = (np.array([start, end]) - grid.origin) / grid.spacing
    order = np.argsort(np.abs(tips - tips[0].mean(axis=0)).max(axis=(0, 2)), kind="stable")

    def box(count: int) -> tuple[Array, Array]:
        """The first pixel and the shape of the window that holds the shortest lines."""
        held = tips[:, order[:count]]
        corner = np.floor(held.min(axis=(0, 1)))
        return corner, np.ceil(held.max(axis=(0, 1)) - corner).astype(int).clip(2)

    count = bisect.bisect(range(1, order.size + 1), most, key=lambda n: modes_of(box(n)[1]))
    count = max(count, _FEWEST_LINES)
    corner, size = box(count)
    shape, origin = coarser(size, most), grid.origin + corner * grid.spacing
    window = Grid(shape, size * grid.spacing, origin, False, grid.unit, grid.stretch)
    rows = at_most(np.sort(order[:count]), most)
    where = ranges(problem.provenance.frame, pixel_centres(window))
    text = f"from the lines that stay in a window of {times(size)} of the {times(grid.shape)} "
    text += f"pixels, with {where}" + ", picked at random" * (min(count, order.size) > most)
    if not np.array_equal(shape, size):
        text += f", on {times(shape)} larger pixels"
    return Cut(window, rows, text, LinesOfSight(start[rows], end[rows]))
