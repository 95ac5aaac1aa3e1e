"""Deal the observed data into folds: one by one, or in blocks of space."""

import math
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError
from ..problem import Problem
from ..responses.lines_of_sight import LinesOfSight
from ..responses.response import Points
from ..responses.visibilities import Visibilities
from ..spaces.frames import Frame
from ..spaces.grid import Grid
from ..spaces.sphere import Sphere

_SKY = 4 * math.pi * math.degrees(1) ** 2  # in square degrees


def deal(problem: Problem, folds: int, blocks: Any, seed: int) -> Array:
    """The fold of each entry of `measurement.index`. The folds hold equally many blocks."""
    count = problem.measurement.index.size
    block = np.arange(count) if blocks is None else _blocks(problem, blocks)
    if (found := int(block.max()) + 1) < folds:
        if blocks is None:
            raise InputError(f"{count:,} data are too few for {folds:,} folds.")
        raise InputError(
            f"Blocks of that size part the data into {found:,}, too few for {folds:,} folds: "
            "make the blocks smaller, or the folds fewer."
        )
    return (np.random.default_rng(seed).permutation(found) % folds)[block]


def _blocks(problem: Problem, size: Any) -> Array:
    space, sides = problem.space, as_array(size, "size of the blocks").ravel()
    axes = 1 if isinstance(space, Sphere) else space.ndim
    if sides.size not in (1, axes) or not np.all(sides > 0):
        each = ", or one for each axis" * (axes > 1)
        raise InputError(f"The size of the blocks is one positive length{each}, not {size!r}.")
    places = places_of(problem)
    if isinstance(space, Sphere):
        cells = _on_sphere(places, float(sides[0]))
    else:
        if not np.iscomplexobj(problem.data):
            places = places / np.abs(problem.provenance.frame.factors)
        # The nudge keeps a row of pixels that lies on an edge together.
        cells = np.floor((places - places.min(axis=0)) / sides + 1e-9)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _on_sphere(places: Array, side: float) -> Array:
    """Belts of latitude, each cut into cells of about that side."""
    belts = max(1, round(180 / side))
    belt = np.floor((places[:, 1] + 90) / 180 * belts).clip(0, belts - 1)
    area = _SKY / 2 * (np.cos(np.pi * belt / belts) - np.cos(np.pi * (belt + 1) / belts))
    return np.column_stack([belt, np.floor(places[:, 0] % 360 / 360 * np.rint(area / side**2))])


def places_of(problem: Problem) -> Array:
    """In the space's coordinates. A sight line is at its far end, a visibility at its (u, v)."""
    space, index = problem.space, problem.measurement.index
    last = problem.response.stages[-1] if problem.response else None
    if isinstance(last, Points):
        return space.check_points(last.xy)[index]
    if isinstance(last, LinesOfSight):
        return last.ends(space)[1][index]
    if isinstance(last, Visibilities):  # one at (-u, -v) measures the same thing
        uv = last.uv.reshape(-1, space.ndim)[index]
        return uv * np.where(uv[:, :1] < 0, -1, 1)
    if problem.data.shape != space.shape:
        raise InputError("Blocks need data that have places, and this response gives them none.")
    assert isinstance(space, Grid | Sphere)
    return Frame.of_space(space).pixel_centres(space)[index]
