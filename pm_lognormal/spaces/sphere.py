"""The HEALPix sphere, with real spherical harmonics."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import ducc0
import numpy as np
from scipy import sparse

from ..arrays import Array, frozen, whole_number
from ..errors import InputError
from .points import as_points, refuse_outside
from .space import MAX_PIXELS, Space


@dataclass(frozen=True, init=False)
class Sphere(Space):
    """HEALPix pixels in RING order, with harmonics up to `lmax` (default `3 * nside - 1`).

    Those harmonics span only three quarters of all maps. With `remainder=True` each pixel also
    gets an independent term, of inferred power, for point sources and other sub-pixel structure.
    """

    nside: int
    lmax: int
    remainder: bool

    def __init__(self, nside: int, lmax: int | None = None, remainder: bool = False) -> None:
        nside = whole_number(nside, "nside")
        lmax = 3 * nside - 1 if lmax is None else whole_number(lmax, "lmax")
        if max(12 * nside**2, lmax**2) > MAX_PIXELS:
            raise InputError(f"A sphere has at most {MAX_PIXELS:,} pixels and as many harmonics.")
        vars(self).update(nside=nside, lmax=lmax, remainder=bool(remainder), shape=(12 * nside**2,))

    @property
    def domain_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def volume(self) -> float:
        return 4 * math.pi

    @property
    def ndim(self) -> int:
        return 2

    @property
    def dims(self) -> tuple[str, ...]:
        return ("pixel",)

    @property
    def n_harmonics(self) -> int:
        return (self.lmax + 1) ** 2

    @cached_property
    def harmonics(self) -> Space:
        return Sphere(self.nside, self.lmax)

    @cached_property
    def k(self) -> Array:
        degrees = np.arange(self.lmax + 1)
        remainder = np.full(self.shape[0] * self.remainder, self.lmax + 1.0)
        return frozen(np.concatenate([np.repeat(degrees, 2 * degrees + 1), remainder]))

    def synthesize(self, coefficients: Array, threads: int = 1) -> Array:
        flat = coefficients.reshape(-1, self.n_modes)
        packing = _packing(self.lmax, flat.dtype)
        parts = flat.take(packing.mode_of_part, axis=1)
        parts *= packing.to_parts
        alm = parts.view(np.result_type(flat.dtype, np.complex64))[:, None]
        maps = ducc0.sht.synthesis(alm=alm, nthreads=threads, **self._rings)[:, 0]
        if self.remainder:
            maps += math.sqrt(self.shape[0]) * flat[:, self.n_harmonics :]
        return maps.reshape(*coefficients.shape[:-1], -1)

    def adjoint(self, pixels: Array, threads: int = 1) -> Array:
        maps = np.ascontiguousarray(pixels).reshape(-1, 1, self.shape[0])
        packing = _packing(self.lmax, maps.dtype)
        alm = ducc0.sht.adjoint_synthesis(map=maps, nthreads=threads, **self._rings)[:, 0]
        flat = alm.view(maps.dtype).take(packing.part_of_mode, axis=1)
        flat *= packing.to_modes
        if self.remainder:
            flat = np.hstack([flat, math.sqrt(self.shape[0]) * maps[:, 0]])
        return flat.reshape(*pixels.shape[:-1], -1)

    @cached_property
    def _rings(self) -> dict[str, Any]:
        rings = ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info()
        return {**rings, "lmax": self.lmax, "spin": 0}

    def coarse(self, k_max: float) -> tuple[Space, Array | slice]:
        lmax = max(1, min(self.lmax, int(k_max)))
        return _Graticule(lmax), slice((lmax + 1) ** 2)

    def blur(self, values: Array, width: float, coarse: Space) -> Array:
        assert isinstance(coarse, Sphere)
        # Twice the variance, or the cut at lmax would ring.
        window = np.exp(-2 * (coarse.k / width) ** 2) / values.size
        return np.abs(coarse.synthesize(window * Sphere(self.nside, coarse.lmax).adjoint(values)))

    def check_points(self, points: Any, *, inside: bool = True) -> Array:
        points = as_points(points, 2, unit="deg")
        advice = "give longitude and latitude in degrees, the latitude from -90 to 90"
        refuse_outside(points, np.abs(points[:, 1]) > 90, advice)
        return points

    def interpolation(self, points: Array) -> sparse.csr_array:
        import healpy

        pixels, weights = healpy.get_interp_weights(self.nside, *points.T, lonlat=True)
        rows = np.tile(np.arange(len(points)), 4)
        shape = (len(points), self.shape[0])
        return sparse.csr_array((weights.ravel(), (rows, pixels.ravel())), shape=shape)

    def tiling_order(self) -> Array:
        pixels = np.arange(self.shape[0])
        if self.nside & (self.nside - 1):  # NESTED order exists only for powers of two
            return pixels
        return ducc0.healpix.Healpix_Base(self.nside, "RING").ring2nest(pixels)

    def coords(self) -> dict[str, Any]:
        return {"pixel": ("pixel", np.arange(self.shape[0]), {"ordering": "RING"})}

    def describe(self) -> dict[str, Any]:
        return {"kind": "sphere", **asdict(self)}


class _Graticule(Sphere):
    """Harmonics on rings of equal length, for the preconditioner. Their transforms take half as
    long as HEALPix's, whose every polar ring needs an FFT of its own size."""

    def __init__(self, lmax: int) -> None:
        rings, length = lmax + 1, ducc0.fft.good_size(2 * lmax, True)
        colatitude = np.pi * (np.arange(rings) + 0.5) / rings
        area = np.repeat(np.sin(colatitude), length)
        geometry = {
            "theta": colatitude,
            "nphi": np.full(rings, length, np.uint64),
            "phi0": np.zeros(rings),
            "ringstart": length * np.arange(rings, dtype=np.uint64),
        }
        vars(self).update(nside=0, lmax=lmax, remainder=False, shape=(rings * length,))
        vars(self).update(
            pixel_share=area / area.sum(), _rings={**geometry, "lmax": lmax, "spin": 0}
        )


class _Packing(NamedTuple):
    """Between our modes and the real and imaginary parts of ducc0's a_lm."""

    mode_of_part: Array
    to_parts: Array
    part_of_mode: Array
    to_modes: Array


@lru_cache(32)
def _packing(lmax: int, dtype: np.dtype) -> _Packing:
    """Modes are sorted by l, and within l as m = 0, Re 1, Im 1, Re 2, ..."""
    mode = np.arange((lmax + 1) ** 2)
    degree = np.sqrt(mode).astype(int)
    rank = mode - degree**2
    order, imaginary = (rank + 1) // 2, (rank > 0) & (rank % 2 == 0)
    part = order * (2 * lmax + 1 - order) + 2 * degree + imaginary
    weight = np.sqrt(4 * math.pi / np.where(order, 2, 1))
    mode_of_part, to_parts = (np.zeros((lmax + 1) * (lmax + 2), kind) for kind in (int, dtype))
    mode_of_part[part], to_parts[part] = mode, weight
    # Each m > 0 stands for -m too, which ducc0 leaves out of its inner product.
    return _Packing(mode_of_part, to_parts, part, (4 * math.pi / weight).astype(dtype))
