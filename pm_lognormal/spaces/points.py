"""Checks on lists of positions."""

from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError


def as_points(values: Any, ndim: int, name: str = "points", unit: str = "") -> Array:
    """A finite (n, ndim) array."""
    points = as_array(values, name, unit=unit)
    if points.ndim < 2 and (ndim == 1 or points.size == ndim):
        points = points.reshape(-1, ndim)
    if points.ndim != 2 or points.shape[1] != ndim or not points.size:
        raise InputError(f"The {name} have shape {points.shape}, but (n, {ndim}) is needed.")
    unknown = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if unknown.size:
        raise InputError(f"Row {unknown[0]} of the {name} has a coordinate that is not finite.")
    return points


def refuse_outside(points: Array, outside: Array, bounds: str) -> None:
    if outside.any():
        row = int(np.argmax(outside))
        where = ", ".join(f"{value:.10g}" for value in points[row])
        raise InputError(f"Point {row}, at ({where}), lies outside the space: {bounds}.")
