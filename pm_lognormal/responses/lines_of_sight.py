"""Tomography: integrals of the field along straight lines."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.grid import Grid
from ..spaces.points import as_points
from ..spaces.space import Space
from .linear import LinearMap, from_matrix
from .response import Response

_CROSSINGS = 2**20  # held in memory at a time


class LinesOfSight(Response):
    """The integral of the linked field along each straight line from `start` to `end`.

    Both are (n, ndim) in the grid's coordinates, and either may be one point that all lines share.
    The field is constant within a pixel. Lines must stay in the grid's box, even a periodic one's.
    """

    reads_domain = False

    def __init__(self, start: Any, end: Any) -> None:
        self.start, self.end = (
            x.copy() if hasattr(x, "to_value") else as_array(x, "ends of the lines")
            for x in (start, end)
        )

    def on(self, space: Space) -> LinearMap:
        return from_matrix(self.path_lengths(space))

    def ends(self, space: Space) -> tuple[Array, Array]:
        """The starts and the ends, each (n, ndim) in the grid's unit."""
        if not isinstance(space, Grid):
            raise InputError("Lines of sight need a Grid, not a sphere.")
        start = as_points(self.start, space.ndim, "starts of the lines", space.unit)
        end = as_points(self.end, space.ndim, "ends of the lines", space.unit)
        if len(start) != len(end) and 1 not in (len(start), len(end)):
            raise InputError(f"The lines have {len(start)} starts, but {len(end)} ends.")
        start, end = np.broadcast_arrays(start, end)
        return start, end

    def path_lengths(self, space: Space) -> sparse.csr_array:
        """The length of each line within each pixel."""
        start, end = self.ends(space)
        assert isinstance(space, Grid)
        if (leaves := ~(space.holds(start) & space.holds(end))).any():
            line = int(leaves.argmax())
            a, b = (", ".join(f"{x:.6g}" for x in point[line]) for point in (start, end))
            raise InputError(
                f"Sight line {line}, from ({a}) to ({b}), leaves the grid, "
                f"which spans {space.bounds}."
            )
        count = max(1, _CROSSINGS // sum(space.shape))
        chunks = (slice(first, first + count) for first in range(0, len(start), count))
        return sparse.vstack([_trace(space, start[c], end[c]) for c in chunks], format="csr")


def _trace(grid: Grid, start: Array, end: Array) -> sparse.csr_array:
    """Siddon's method: cut each line where it crosses a wall between pixels."""
    first, step = (start - grid.origin) / grid.spacing, (end - start) / grid.spacing
    with np.errstate(divide="ignore", invalid="ignore"):  # a line may run along the walls
        walls = [(np.arange(1, n) - first[:, [i]]) / step[:, [i]] for i, n in enumerate(grid.shape)]
    tips = np.broadcast_to([0.0, 1.0], (len(start), 2))
    cuts = np.sort(np.nan_to_num(np.hstack([tips, *walls])).clip(0, 1), axis=1)
    shares = np.diff(cuts, axis=1)
    line, piece = np.nonzero(shares)
    share = shares[line, piece]
    middle = first[line] + (cuts[line, piece] + share / 2)[:, None] * step[line]
    pixel = np.ravel_multi_index(tuple(middle.astype(int).T), grid.shape, mode="clip")
    lengths = share * np.linalg.norm(end - start, axis=1)[line]
    return sparse.csr_array((lengths, (line, pixel)), shape=(len(start), math.prod(grid.shape)))
