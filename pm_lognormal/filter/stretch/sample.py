"""The data as the search for a stretch sees them: roughly Gaussian values on a periodic lattice.

Any function of a field, taken place by place, has the field's stretch. So the values need only be
about as Gaussian as s, and the likelihood only says which of them are the noisier.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ...arrays import Array
from ...problem import Problem
from ...responses.beam import Beam
from ...responses.response import Points, visible_pixels
from ...spaces.grid import Grid

_FINEST, _MOST_CELLS = 4, 2**18  # points are rounded to cells, up to this many along a pixel
_AROUND, _WILD = 8, 8.0  # an outlier lies this many median deviations from so many neighbours
_FAINT = 0.05  # the share of positive data whose logarithm is not trusted


@dataclass(frozen=True, eq=False)
class Sample:
    grid: Grid
    shape: tuple[int, ...]  # of the lattice, which covers the grid's domain
    cycles: tuple[Array, ...]  # per pixel, of the grid's mode behind each mode of a real FFT
    transfer: Array | float  # the share of each mode's power that the data see
    cells: Array  # (datum, axis)
    values: Array  # of unit variance
    noise: Array  # each one's variance, up to a factor
    design: Array  # (datum, column): a constant, and the covariates


def sample_of(problem: Problem) -> Sample:
    grid, response, index = problem.space, problem.response, problem.measurement.index
    assert isinstance(grid, Grid)
    n_pixels, columns = math.prod(grid.domain_shape), problem.covariates.at_sites
    finer = 1
    if isinstance(response, Points):
        finer = int(np.clip((_MOST_CELLS / n_pixels) ** (1 / grid.ndim), 1, _FINEST))
    shape = tuple(finer * n if n > 1 else 1 for n in grid.domain_shape)
    axes = [*map(np.fft.fftfreq, shape[:-1]), np.fft.fftfreq(shape[-1])[: shape[-1] // 2 + 1]]
    cycles = np.ix_(*(finer * axis for axis in axes))
    transfer: Array | float = 1.0
    if isinstance(response, Points):
        places = (grid.check_points(response.xy)[index] - grid.origin) / grid.spacing
        cells = np.floor(finer * places).astype(int) % shape
        for along in cycles:  # of linear interpolation, whose kinks repeat each mode at higher k
            transfer = transfer * np.sinc(along) ** 4
    else:
        cells = np.column_stack(np.unravel_index(index, grid.shape))
    if isinstance(response, Beam):
        blurred = response.on(grid).forward(np.eye(1, n_pixels)[0]).reshape(shape)
        transfer = np.abs(np.fft.rfftn(blurred)) ** 2
        columns = columns[:, visible_pixels(grid)[index]]
    folded = tuple(np.round(along + 0.5, 12) % 1 - 0.5 for along in cycles)
    values, noise = _unlinked(problem)
    design = np.column_stack([np.ones(index.size), columns.T])
    if problem.measurement.likelihood.has_outliers:
        tame = _is_tame(cells, values)
        cells, values, noise, design = (x[tame] for x in (cells, values, noise, design))
    rounding = 1e-12 * np.abs(values).max()
    values = values - design @ np.linalg.lstsq(design, values)[0]
    values /= values.std() if values.std() > rounding else np.inf
    return Sample(grid, shape, folded, transfer, cells, values, noise / np.median(noise), design)


def _is_tame(cells: Array, values: Array) -> Array:
    """Only gross outliers go: a closer cut, or a value filled in, would round the structures."""
    around = scipy.spatial.KDTree(cells).query(cells, _AROUND + 1)[1][:, 1:]
    apart = np.abs(values - np.median(values[around], axis=1))
    return np.asarray(apart <= _WILD * (np.median(apart) or np.inf))


def _unlinked(problem: Problem) -> tuple[Array, Array]:
    """Values on the scale of s, and their relative noise variances."""
    likelihood, measurement = problem.measurement.likelihood, problem.measurement.stand_in
    data, sd = measurement.data, measurement.noise.sd
    positive, negative = data[data > 0], data[data < 0]
    if measurement.link.is_linear or not positive.size:
        return data, sd**2
    if likelihood.needs_positive_signal:  # an sd that a datum set itself would favour low ones
        typical = np.full(data.size, max(np.median(data), np.mean(np.abs(data)) / 2))
        sd = likelihood.information(problem.measurement.data, typical) ** -0.5
    knee = max(
        np.quantile(positive, _FAINT),
        2 * math.sqrt(np.mean(negative**2)) if negative.size else 0.0,
        2 * np.median(sd) if likelihood.is_discrete or not measurement.noise.inferred else 0.0,
    )
    slope = 1.0 if likelihood.needs_positive_signal else knee / np.hypot(data, knee)
    return np.arcsinh(data / knee), (sd * slope) ** 2
