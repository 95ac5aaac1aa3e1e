"""A periodic grid joins opposite edges, which bends the map there if the data do not join."""

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..responses.response import Points
from ..spaces.grid import Grid

_FEWEST_STEPS = 7  # within the grid, against which to judge the one across its edge
# One Gaussian step is seldom 6 times the rms of the others. A row of them averages, so needs less.
_OVER_TYPICAL = {1: 6.0, 2: 3.0, 3: 3.0}
_OVER_LARGEST = 1.5  # a log-normal field has a few steps far above the typical one


def seam_warning(problem: Problem) -> str | None:
    grid = problem.space
    if not (isinstance(grid, Grid) and grid.periodic):
        return None
    pixels = _on_pixels(problem, grid)
    if pixels is None:
        return None
    if (
        not problem.measurement.link.is_linear
    ):  # linear through the noise, and logarithmic on the peaks
        pixels = np.arcsinh(pixels / (np.nanmedian(np.abs(pixels)) or 1.0))
    torn = [dim for axis, dim in enumerate(grid.dims) if _is_torn(np.moveaxis(pixels, axis, 0))]
    if not torn:
        return None
    return (
        f"The grid is periodic, but the data jump between its opposite edges along "
        f"{' and '.join(torn)}, which distorts the map there: use periodic=False."
    )


def _on_pixels(problem: Problem, grid: Grid) -> Array | None:
    """The data as a map with NaN in its gaps, if each belongs to a place."""
    measurement = problem.measurement
    last = problem.response.stages[-1] if problem.response else None
    if last is None or last.writes_domain:
        pixels = np.full(problem.data.shape, np.nan)
        pixels.flat[measurement.index] = measurement.stand_in.data
        return pixels
    if not isinstance(last, Points):
        return None
    points = grid.check_points(last.xy)[measurement.index]
    cells = np.minimum(grid.shape, max(1, int((len(points) / 3) ** (1 / grid.ndim))))
    box = list(zip(grid.origin, np.add(grid.origin, grid.extent), strict=True))
    sums, counts = (
        np.histogramdd(points, cells, box, weights=weights)[0]
        for weights in (measurement.stand_in.data, None)
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _is_torn(rows: Array) -> bool:
    """Whether the step from the last row to the first stands out from those between the rows."""
    squares = ((np.roll(rows, -1, axis=0) - rows) ** 2).reshape(len(rows), -1)
    pairs = np.isfinite(squares).sum(axis=1)
    steps = np.nansum(squares, axis=1) / np.maximum(pairs, 1)
    inner = steps[:-1][pairs[:-1] > 0]
    if inner.size < _FEWEST_STEPS:
        return False
    over_typical = _OVER_TYPICAL[rows.ndim if pairs[-1] > _FEWEST_STEPS else 1]
    return bool(steps[-1] > max(over_typical**2 * inner.mean(), _OVER_LARGEST**2 * inner.max()))
