"""Windows of pixels and of points.

Error bars depend most on the spacing of the data and on their noise. A window keeps both, where a
random subset would thin the data out.
"""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...io.sources.gridding import grid_for
from ...problem import Problem
from ...responses.response import Points
from ...spaces.grid import Grid
from ...spaces.scattered import Scattered
from .choosing import (
    CANDIDATES,
    FEWEST,
    at_most,
    coarser,
    largest,
    most_typical,
    typical_neighbours,
)
from .cut import Cut, last_stage, observed, pixel_centres
from .reach import reach
from .wording import ranges, times

_MAP_PIXELS = 4096  # of scattered places: they only draw the map, but do so for every draw


def of_places(problem: Problem) -> Cut:
    space, most = problem.space, reach(problem)
    assert isinstance(space, Scattered)
    xy = points_of(problem)
    rows = typical_neighbours(xy / space.extent, observed(problem), most)
    text = f"in a window with {ranges(problem.provenance.frame, xy[rows])}"
    if len(np.unique(xy[rows], axis=0)) < FEWEST:  # many data at each of a few places
        rows, text = at_most(np.arange(len(xy)), most), "picked at random"
    return Cut(scattered(xy[rows], space.unit, space.stretch), rows, text, Points(xy[rows]))


def of_grid(problem: Problem) -> Cut:
    """An image, or points between its pixels."""
    grid, most, index = problem.space, reach(problem), problem.measurement.index
    assert isinstance(grid, Grid)
    at_points = isinstance(last_stage(problem), Points)
    if at_points:
        xy = points_of(problem)
        cells = ((xy - grid.origin) / grid.spacing).astype(int).clip(0, np.subtract(grid.shape, 1))
    else:
        cells = np.column_stack(np.unravel_index(index, grid.shape))
    shape = largest(lambda side: np.minimum(grid.shape, side), most)
    corner, rows = _typical_window(cells, observed(problem), grid, shape)
    if at_points and (rows.size < FEWEST or grid.n_modes <= most):
        return _on_fewer_pixels(grid, xy, most)

    origin = grid.origin + corner * grid.spacing
    window = Grid(shape, shape * grid.spacing, origin, False, grid.unit, grid.stretch)
    where = ranges(problem.provenance.frame, pixel_centres(window))
    text = f"in a window of {times(shape)} of the {times(grid.shape)} pixels, with {where}"
    slices = {d: slice(a, a + n) for d, a, n in zip(grid.dims, corner, shape, strict=True)}
    coords = {
        name: x.isel(slices, missing_dims="ignore") for name, x in problem.provenance.coords.items()
    }
    cut = Cut(window, at_most(rows, most), text, provenance={"coords": coords})
    if at_points:
        text = f"picked at random {text}" if rows.size > most else text
        return replace(cut, text=text, response=Points(xy[cut.rows]))
    return replace(cut, pixels=np.ravel_multi_index(tuple((cells[cut.rows] - corner).T), shape))


def points_of(problem: Problem) -> Array:
    """Those that have a datum."""
    points = last_stage(problem)
    assert isinstance(points, Points)
    return problem.space.check_points(points.xy)[problem.measurement.index]


def scattered(xy: Array, unit: str, stretch: object = None) -> Scattered:
    grid = grid_for(xy, None, unit)
    if (excess := math.prod(grid.shape) / _MAP_PIXELS) > 1:
        grid = grid_for(xy, str(int(max(grid.shape) / excess ** (1 / grid.ndim))), unit)
    return Scattered.on(grid, xy, stretch=stretch)


def _typical_window(cells: Array, values: Array, grid: Grid, shape: Array) -> tuple[Array, Array]:
    """Its first pixel and its rows. It is about as full as the window about a datum is on average,
    so it keeps some of the gaps, but does not lie in one."""
    centres = cells[at_most(np.arange(len(cells)), CANDIDATES)]
    corners = (centres - shape // 2).clip(0, grid.shape - shape)
    axis = np.argmax(grid.shape / shape)  # along which a window leaves out the most
    order = np.argsort(cells[:, axis], kind="stable")
    along, windows = cells[order, axis], []
    for corner in corners:
        strip = order[slice(*np.searchsorted(along, [corner[axis], (corner + shape)[axis]]))]
        offsets = cells[strip] - corner
        windows.append(np.sort(strip[np.all((offsets >= 0) & (offsets < shape), axis=1)]))
    sizes = np.array([rows.size for rows in windows])
    unusual = np.abs(sizes - sizes.mean())
    usual = np.flatnonzero(unusual <= np.quantile(unusual, 0.2))
    best = usual[most_typical(values, [windows[i] for i in usual])]
    return corners[best], windows[best]


def _on_fewer_pixels(grid: Grid, xy: Array, most: int) -> Cut:
    """For points that are few for their pixels, or many."""
    rows = at_most(np.arange(len(xy)), most)
    text = ["picked at random"] * (rows.size < len(xy))
    if grid.n_modes > most:
        shape = coarser(grid.shape, most)
        text.append(f"on {times(shape)} pixels in place of {times(grid.shape)}")
        grid = Grid(shape, grid.extent, grid.origin, grid.periodic, grid.unit, grid.stretch)
    return Cut(grid, rows, ", ".join(text), Points(xy[rows]))
