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
    """V(u) = sum over pixels of (pixel area) field(x) exp(sign 2 pi i u . x).

    `uv` is (n, ndim), in cycles per unit of the grid's length. The phase centre is x = 0. The data
    are complex, and the noise level is that of the real part and of the imaginary part.
    Radio astronomy's convention, with x to the east, is `sign=+1`.
    """

    reads_domain = False
    is_complex = True

    def __init__(self, uv: Any, sign: int = -1) -> None:
        if np.ndim(sign) or sign not in (-1, 1):
            raise InputError(f"The sign of the visibilities' exponent is +1 or -1, not {sign!r}.")
        self.uv, self.sign = as_array(uv, "uv points"), int(sign)

    def on(self, space: Space) -> LinearMap:
        if not isinstance(space, Grid):
            raise InputError("Visibilities need a Grid, not a sphere.")
        uv = -self.sign * as_points(self.uv, space.ndim, "uv points")
        per_pixel = uv * space.spacing
        if (reach := 2 * np.abs(per_pixel).max()) > 1 + 1e-9:
            raise InputError(
                f"The longest baseline resolves the pixels: make them {reach:.3g} times smaller."
            )
        centre = space.origin + (np.array(space.shape) // 2 + 0.5) * space.spacing
        factor = space.spacing.prod() * np.exp(-2j * np.pi * uv @ centre)
        geometry = (space.shape, 2 * np.pi * per_pixel, factor)
        products = (partial(function, *geometry) for function in (_observe, _image, _normal))
        return LinearMap((2 * len(uv), math.prod(space.shape)), *products)  # type: ignore[arg-type]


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


def _normal(shape: tuple[int, ...], angles: Array, factor: Array, weights: Array) -> LinearMap:
    """Convolution with the dirty beam, on a doubled grid: two FFTs, however many visibilities.

    The real and the imaginary part of a visibility have one weight.
    """
    doubled = tuple(int(ducc0.fft.good_size(2 * n - 1, True)) for n in shape)
    dirty_beam = _image(
        doubled, angles, np.abs(factor) ** 2, weights * np.repeat([1, 0], factor.size)
    )
    transfer = np.fft.rfftn(np.fft.ifftshift(dirty_beam.reshape(doubled))).real / dirty_beam.size
    convolve = partial(_convolve, shape, doubled, transfer)
    return LinearMap((math.prod(shape),) * 2, convolve, convolve)


def _convolve(shape: tuple[int, ...], doubled: tuple[int, ...], transfer: Array, x: Array) -> Array:
    """The rows that are all padding are never transformed along the last axis."""
    rows = np.zeros((x.size // math.prod(shape), *shape[:-1], doubled[-1]), x.dtype)
    rows[..., : shape[-1]] = x.reshape(-1, *shape)
    image: Any = (slice(None), *map(slice, shape[:-1]))
    modes = np.zeros((len(rows), *transfer.shape), np.result_type(x.dtype, np.complex64))
    ducc0.fft.r2c(rows, axes=(-1,), out=modes[image])
    others = tuple(range(1, len(shape)))
    if others:
        ducc0.fft.c2c(modes, axes=others, out=modes)
    modes *= transfer.astype(x.dtype, copy=False)
    if others:
        ducc0.fft.c2c(modes, axes=others, forward=False, out=modes)
    ducc0.fft.c2r(modes[image], axes=(-1,), lastsize=doubled[-1], forward=False, out=rows)
    return rows[..., : shape[-1]].reshape(x.shape)
