"""An interferometer: the Fourier transform of the field at arbitrary frequencies."""

import math
from functools import partial
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.grid import Grid
from ..spaces.points import as_points
from ..spaces.space import Space
from .linear import LinearMap
from .response import Response

_ACCURACY = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-11}


class Visibilities(Response):
    """V(u) = sum over pixels of (pixel area) field(x) exp(-2 pi i u . x).

    `uv` is (n, ndim), in cycles per unit of the grid's length. The phase centre is x = 0. The data
    are complex, and the noise level is that of the real part and of the imaginary part.
    """

    reads_domain = False
    is_complex = True

    def __init__(self, uv: Any) -> None:
        self.uv = as_array(uv, "uv points")

    def on(self, space: Space) -> LinearMap:
        if not isinstance(space, Grid):
            raise InputError("Visibilities need a Grid, not a sphere.")
        uv = as_points(self.uv, space.ndim, "uv points")
        per_pixel = uv * space.spacing
        if (reach := 2 * np.abs(per_pixel).max()) > 1 + 1e-9:
            raise InputError(
                f"The longest baseline resolves the pixels: make them {reach:.3g} times smaller."
            )
        centre = space.origin + (np.array(space.shape) // 2 + 0.5) * space.spacing
        factor = space.spacing.prod() * np.exp(-2j * np.pi * uv @ centre)
        geometry = (space.shape, 2 * np.pi * per_pixel, factor)
        shape = (2 * len(uv), math.prod(space.shape))
        return LinearMap(shape, partial(_observe, *geometry), partial(_image, *geometry))


def _observe(shape: tuple[int, ...], angles: Array, factor: Array, x: Array) -> Array:
    images = x.reshape(-1, *shape).astype(complex)
    values = factor * ducc0.nufft.u2nu(
        grid=images, coord=angles, forward=True, epsilon=_ACCURACY[x.dtype]
    )
    return np.hstack([values.real, values.imag]).astype(x.dtype).reshape(*x.shape[:-1], -1)


def _image(shape: tuple[int, ...], angles: Array, factor: Array, y: Array) -> Array:
    parts = y.reshape(-1, 2, len(angles))
    values = np.ascontiguousarray((parts[:, 0] + 1j * parts[:, 1]) * factor.conj())
    images = np.empty((len(values), *shape), complex)
    ducc0.nufft.nu2u(
        points=values, coord=angles, forward=False, epsilon=_ACCURACY[y.dtype], out=images
    )
    return images.real.astype(y.dtype).reshape(*y.shape[:-1], -1)
