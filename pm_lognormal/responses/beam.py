"""Convolution with a beam, on grids and the sphere."""

import math
from functools import partial
from typing import Any

import ducc0
import numpy as np
from scipy import sparse

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.grid import Grid
from ..spaces.space import Space
from ..spaces.sphere import Sphere
from .linear import Factors, LinearMap
from .response import Response

_FWHM_PER_SD = math.sqrt(8 * math.log(2))


class Beam(Response):
    """Blur the field with a Gaussian of width `fwhm`, or with a given `kernel`.

    `fwhm` is in the grid's unit of length (one number, or one per axis), in degrees on the sphere,
    or an Astropy quantity. With an `angle`, in degrees from x towards y, it is (major, minor): the
    widths along that direction and across it. On a grid `kernel` is an array of pixel weights,
    centred on index `n // 2` and used as given; on the sphere it is the window b_l, from l = 0.
    """

    writes_domain = True

    def __init__(self, fwhm: Any = None, *, kernel: Any = None, angle: Any = None) -> None:
        if (fwhm is None) == (kernel is None):
            raise InputError("A beam needs either a fwhm or a kernel.")
        self.fwhm = fwhm = _joined(fwhm)
        self.angle = None if angle is None else _checked_angle(angle, fwhm)
        self.kernel = None if kernel is None else as_array(kernel, "beam kernel")
        if self.kernel is None:
            width = as_array(fwhm, "beam fwhm")
            if not (np.isfinite(width) & (width > 0)).all():
                raise InputError(f"The beam fwhm must be positive, not {fwhm}.")
        elif not (np.isfinite(self.kernel).all() and self.kernel.any()):
            raise InputError("The beam kernel must be finite and not all zero.")

    def on(self, space: Space) -> LinearMap:
        size = math.prod(space.domain_shape)
        if isinstance(space, Sphere):
            harmonics = space.harmonics
            window = self.window(space.lmax)
            blur = partial(_blur_sky, harmonics, window[harmonics.k.astype(int)] / size)
            # The pixel sum is an inexact quadrature: make it keep a constant map constant.
            gain = window[0] / blur(1.0, 1.0, np.ones(size)) if window[0] else 1.0
            return LinearMap((size, size), partial(blur, 1.0, gain), partial(blur, gain, 1.0))
        assert isinstance(space, Grid)
        transfer, shape = np.fft.rfftn(self._weights(space)), space.domain_shape
        blur, adjoint = (partial(_blur_grid, shape, x) for x in (transfer, transfer.conj()))
        return LinearMap((size, size), blur, adjoint, factors=partial(self._factors, space))

    def _factors(self, grid: Grid) -> Factors:
        """The kernel's even part scales each Hartley mode, and its odd part mixes in the mirror."""
        shape, transfer = grid.domain_shape, np.fft.ifftn(self._weights(grid)).ravel()
        mirror = np.ravel_multi_index(tuple(-np.indices(shape)), shape, mode="wrap").ravel()
        odd = sparse.diags_array(transfer.imag, format="csr")[:, mirror]
        return [shape, sparse.csr_array(sparse.diags_array(transfer.real) + odd), shape]

    def _sd(self, unit: str, axes: int) -> Array:
        if hasattr(self.fwhm, "to_value") and not unit:
            raise InputError("The beam fwhm has a unit but the grid has none: give Grid a unit.")
        fwhm = as_array(self.fwhm, "beam fwhm", unit=unit)
        if fwhm.shape not in ((), (axes,)):
            raise InputError(f"The beam fwhm has {fwhm.size} values, but 1 or {axes} are needed.")
        return np.broadcast_to(fwhm / _FWHM_PER_SD, axes)

    def window(self, lmax: int) -> Array:
        if self.angle is not None:
            raise InputError("On the sphere a beam is round: give one fwhm, and no angle.")
        if self.kernel is None:
            degrees = np.arange(lmax + 1)
            return np.exp(-degrees * (degrees + 1) * np.radians(self._sd("deg", 1)) ** 2 / 2)
        if self.kernel.ndim != 1 or self.kernel.size <= lmax:
            raise InputError(f"On the sphere the beam kernel is b_l for l = 0 to at least {lmax}.")
        return self.kernel

    def _weights(self, grid: Grid) -> Array:
        """The kernel on the grid's domain, centred on pixel 0."""
        shape = grid.domain_shape
        if self.kernel is None:
            offsets = np.ix_(*map(np.fft.fftfreq, shape, 1 / (grid.spacing * shape)))
            if self.angle is not None:
                if grid.ndim != 2:
                    raise InputError("A beam with an angle needs a grid of two axes.")
                cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
                x, y = offsets
                offsets = (cos * x + sin * y, cos * y - sin * x)
            widths = zip(offsets, self._sd(grid.unit, grid.ndim), strict=True)
            weights = np.exp(-sum((offset / sd) ** 2 for offset, sd in widths) / 2)
            return weights / weights.sum()
        if self.kernel.ndim != grid.ndim or np.greater(self.kernel.shape, shape).any():
            raise InputError(f"A beam kernel of shape {self.kernel.shape} does not fit in {shape}.")
        weights = np.zeros(shape)
        weights[np.ix_(*(np.arange(n) - n // 2 for n in self.kernel.shape))] = self.kernel
        return weights


def _joined(fwhm: Any) -> Any:
    """A sequence of quantities as one quantity."""
    if isinstance(fwhm, tuple | list) and fwhm and all(hasattr(x, "to_value") for x in fwhm):
        return [as_array(x, "beam fwhm", unit=fwhm[0].unit) for x in fwhm] * fwhm[0].unit
    return fwhm


def _checked_angle(angle: Any, fwhm: Any) -> float:
    degrees = as_array(angle, "beam angle", unit="deg")
    if np.shape(fwhm) != (2,) or degrees.ndim or not np.isfinite(degrees):
        raise InputError("A turned beam needs fwhm=(major, minor), and one finite angle.")
    return float(degrees)


def _blur_grid(shape: tuple[int, ...], transfer: Array, x: Array) -> Array:
    axes = tuple(range(1, len(shape) + 1))
    modes = ducc0.fft.r2c(x.reshape(-1, *shape), axes=axes)
    modes *= transfer
    return ducc0.fft.c2r(modes, axes, lastsize=shape[-1], forward=False, inorm=2).reshape(x.shape)


def _blur_sky(sphere: Space, window: Array, before: Any, after: Any, x: Array) -> Array:
    return (after * sphere.synthesize(window * sphere.adjoint(before * x))).astype(x.dtype)
