"""What the engines need from a space."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from scipy import sparse

from ..arrays import Array

MAX_PIXELS = 2**28


class Space(ABC):
    """Pixels, and real harmonic modes that synthesise them.

    Arrays are flat along their last axis, and any axes before it are a batch. The *domain* is
    every pixel that the modes cover: the user's `shape` and, on a non-periodic grid, its padding.
    """

    shape: tuple[int, ...]

    @property
    @abstractmethod
    def domain_shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def volume(self) -> float:
        """V: a mode of power P adds P / V to the variance of a pixel."""

    @property
    @abstractmethod
    def ndim(self) -> int: ...

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def k(self) -> Array:
        """The wavenumber of each mode, monopole first."""

    @abstractmethod
    def synthesize(self, coefficients: Array, threads: int = 1) -> Array:
        """Y: modes to domain pixels. Each column has unit mean square; float32 stays float32."""

    @abstractmethod
    def adjoint(self, pixels: Array, threads: int = 1) -> Array:
        """The exact transpose of `synthesize`."""

    @abstractmethod
    def coarse(self, k_max: float) -> tuple["Space", Array | slice]:
        """A cheaper space with all modes up to `k_max`, and where its modes lie among ours."""

    @abstractmethod
    def blur(self, values: Array, width: float, coarse: "Space") -> Array:
        """A positive map, filtered by about exp(-(k / width)^2), on the pixels of `coarse`."""

    @abstractmethod
    def interpolation(self, points: Array) -> sparse.csr_array:
        """The multilinear weights that take domain pixels to `points`."""

    @abstractmethod
    def check_points(self, points: Any, *, inside: bool = True) -> Array:
        """`points` as an (n, ndim) array, refused if they lie outside the space."""

    @abstractmethod
    def tiling_order(self) -> Array:
        """Each domain pixel's rank along a curve that fills small tiles first."""

    @abstractmethod
    def coords(self) -> dict[str, Any]:
        """xarray coordinates of the pixels."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The arguments that rebuild this space, fit for JSON."""

    @property
    def n_modes(self) -> int:
        return self.k.size

    @property
    def n_harmonics(self) -> int:
        """The modes that are harmonics. Any after them are single pixels: see `Sphere`."""
        return self.n_modes

    @property
    def pixel_volume(self) -> float:
        return self.volume / math.prod(self.domain_shape)

    @cached_property
    def pixel_share(self) -> Array | float:
        """Each domain pixel's share of the volume."""
        return 1 / math.prod(self.domain_shape)

    @property
    def lattice_k(self) -> Array:
        """k as differences between pixels measure it: a Gaussian in it has no long tails."""
        return self.k

    @property
    def harmonics(self) -> "Space":
        """This space with its harmonics alone."""
        return self

    def crop(self, pixels: Array) -> Array:
        """Flat domain pixels to the user's shape."""
        window: Any = (..., *(slice(n) for n in self.shape))
        return pixels.reshape(*pixels.shape[:-1], *self.domain_shape)[window]
