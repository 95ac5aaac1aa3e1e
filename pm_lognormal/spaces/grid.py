"""Regular grids of one to three axes, with Hartley modes."""

import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal

import ducc0
import numpy as np
from scipy import sparse, special

from ..arrays import Array, as_array, frozen, unit_of, whole_number
from ..errors import InputError
from .points import as_points, refuse_outside
from .space import MAX_PIXELS, Space
from .stretch import AUTO, Stretch, StretchTable, as_ellipses, checked, log_wavenumbers


@dataclass(frozen=True, init=False)
class Grid(Space):
    """The box from `origin` to `origin + extent`, cut into `shape` equal pixels.

    Values belong to pixel centres. With `periodic=False` the grid pads itself with unobserved
    pixels, so that opposite edges are not neighbours; `padding` asks for at least so many, one
    number or one per axis. `unit` names the unit of length.

    On a plane, `stretch=(ratio, angle)` makes structures `ratio` times longer along the direction
    `angle` (in degrees from x towards y) than across it. On three axes it is the structures'
    relative length along each. k is measured with the stretch undone. With "auto", `fit` learns it.
    """

    shape: tuple[int, ...]
    extent: tuple[float, ...]
    origin: tuple[float, ...]
    periodic: bool
    unit: str
    stretch: Stretch | StretchTable | Literal["auto"] | None
    padding: tuple[int, ...] | None = field(repr=False)

    def __init__(
        self,
        shape: Any,
        extent: Any = 1.0,
        origin: Any = 0.0,
        periodic: bool = True,
        unit: str = "",
        stretch: Any = None,
        padding: Any = None,
    ) -> None:
        sizes = shape if np.iterable(shape) else (shape,)
        shape = tuple(whole_number(n, "The length of a grid axis") for n in sizes)
        if not 1 <= len(shape) <= 3:
            raise InputError(f"A grid has 1 to 3 axes, not {len(shape)}.")
        if not 2 <= math.prod(shape) <= MAX_PIXELS:
            raise InputError(f"A grid has 2 to {MAX_PIXELS:,} pixels, not {math.prod(shape):,}.")
        unit = str(unit) or unit_of(extent)
        extent = _per_axis(extent, "extent", len(shape), unit)
        origin = _per_axis(origin, "origin", len(shape), unit)
        if min(extent) <= 0:
            raise InputError(f"The extent must be positive, not {extent}.")
        vars(self).update(
            shape=shape, extent=extent, origin=origin, periodic=bool(periodic), unit=unit
        )
        if isinstance(stretch, str) and stretch == AUTO:
            stretch = AUTO if len(shape) > 1 else None  # a line has only one direction
        elif stretch is not None:
            stretch = checked(stretch, len(shape))
        if padding is not None:
            least = _per_axis(padding, "padding", len(shape), "")
            if periodic or not all(0 <= x <= 4 * n for x, n in zip(least, shape, strict=True)):
                raise InputError("Padding needs periodic=False, and is 0 to 4 times an axis.")
            padding = tuple(map(math.ceil, least))
        vars(self).update(stretch=stretch, padding=padding)

    @cached_property
    def domain_shape(self) -> tuple[int, ...]:
        if self.periodic:
            return self.shape
        axes = zip(self.shape, self.padding or (0,) * self.ndim, strict=True)
        return tuple(_padded(n, self.ndim, least) for n, least in axes)

    @property
    def spacing(self) -> Array:
        return np.divide(self.extent, self.shape)

    @property
    def centre(self) -> Array:
        return np.add(self.origin, np.divide(self.extent, 2))

    @property
    def volume(self) -> float:
        return float(np.prod(self.spacing * self.domain_shape))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("x", "y", "z")[: self.ndim]

    @cached_property
    def k(self) -> Array:
        if not isinstance(self.stretch, tuple):
            return frozen(self._length(lambda cycles: cycles))
        cycles = np.ix_(*map(np.fft.fftfreq, self.domain_shape))
        log_k = log_wavenumbers(cycles, self.spacing, *as_ellipses(self.stretch)).ravel()
        return frozen(np.append(0.0, np.exp(log_k[1:])))

    @property
    def lattice_k(self) -> Array:
        return self._length(lambda cycles: np.sin(np.pi * cycles) / np.pi)

    def _length(self, component: Callable[[Array], Array]) -> Array:
        """Of each mode's wave vector, given its `component` as a function of cycles per pixel."""
        cycles = np.ix_(*map(np.fft.fftfreq, self.domain_shape))
        parts = ((component(c) / dx) ** 2 for c, dx in zip(cycles, self.spacing, strict=True))
        return np.sqrt(sum(parts)).ravel()

    def synthesize(self, coefficients: Array, threads: int = 1) -> Array:
        boxes = coefficients.reshape(-1, *self.domain_shape)
        axes = tuple(range(1, boxes.ndim))
        return ducc0.fft.genuine_fht(boxes, axes=axes, nthreads=threads).reshape(coefficients.shape)

    def adjoint(self, pixels: Array, threads: int = 1) -> Array:
        return self.synthesize(pixels, threads)  # the Hartley matrix is symmetric

    def coarse(self, k_max: float) -> tuple[Space, Array | slice]:
        lengths = self.spacing * self.domain_shape
        shape = tuple(
            min(n, ducc0.fft.good_size(2 * int(k_max * length + 1e-9) + 2, True))
            for n, length in zip(self.domain_shape, lengths, strict=True)
        )
        if shape == self.domain_shape:
            return self, slice(None)
        cycles = [np.rint(np.fft.fftfreq(n) * n).astype(int) for n in shape]
        modes = np.ravel_multi_index(np.ix_(*cycles), self.domain_shape, mode="wrap")
        return Grid(shape, lengths), np.ravel(modes)

    def blur(self, values: Array, width: float, coarse: Space) -> Array:
        # In real space, because the rounding error of an FFT would swamp the faint parts.
        for n, fewer, dx in zip(self.domain_shape, coarse.domain_shape, self.spacing, strict=True):
            sd = 1 / (math.sqrt(2) * math.pi * width * dx)
            values = (_gaussian_rows(n, fewer, sd) @ values.reshape(n, -1)).T
        return values.ravel()

    def check_points(self, points: Any, *, inside: bool = True) -> Array:
        points = as_points(points, self.ndim, unit=self.unit)
        if inside:
            refuse_outside(points, ~self.holds(points), f"the grid spans {self.bounds}")
        return points

    def holds(self, points: Array) -> Array:
        """Which points lie in the box, to within rounding."""
        pixels = (points - self.origin) / self.spacing
        return np.asarray(np.all((pixels >= -1e-6) & (pixels <= np.add(self.shape, 1e-6)), axis=1))

    @property
    def bounds(self) -> str:
        edges = zip(self.origin, self.extent, strict=True)
        return " by ".join(f"{low:.10g} to {low + length:.10g}" for low, length in edges)

    def interpolation(self, points: Array) -> sparse.csr_array:
        position = (points - self.origin) / self.spacing - 0.5
        below = np.floor(position).astype(int)
        fraction = position - below
        corners = np.array(list(itertools.product((0, 1), repeat=self.ndim)))[:, None]
        weights = np.where(corners, fraction, 1 - fraction).prod(axis=-1)
        index = tuple(np.moveaxis(below + corners, -1, 0))
        pixels = np.ravel_multi_index(index, self.domain_shape, mode="wrap")
        rows = np.broadcast_to(np.arange(len(points)), weights.shape)
        shape = (len(points), math.prod(self.domain_shape))
        return sparse.csr_array((weights.ravel(), (rows.ravel(), np.ravel(pixels))), shape=shape)

    def tiling_order(self) -> Array:
        order, place = np.zeros(self.domain_shape, dtype=np.int64), 0
        indices = np.ix_(*map(np.arange, self.domain_shape))
        for bit in range(max(self.domain_shape).bit_length()):
            for n, index in zip(self.domain_shape, indices, strict=True):
                if n > 2**bit:
                    order |= (index >> bit & 1) << place
                    place += 1
        return order.ravel()

    def coords(self) -> dict[str, Any]:
        attrs = {"units": self.unit} if self.unit else {}
        axes = zip(self.dims, self.shape, self.origin, self.spacing, strict=True)
        return {dim: (dim, start + (np.arange(n) + 0.5) * dx, attrs) for dim, n, start, dx in axes}

    def describe(self) -> dict[str, Any]:
        described = {"kind": "grid", **asdict(self)}
        if not self.padding:  # as the checkpoints of format 1 know it
            del described["padding"]
        return described


def _per_axis(values: Any, name: str, ndim: int, unit: str) -> tuple[float, ...]:
    array = as_array(values, name, unit=unit)
    if array.shape not in ((), (ndim,)) or not np.isfinite(array).all():
        raise InputError(f"The {name} must be one finite number, or one per axis ({ndim}).")
    return tuple(np.broadcast_to(array, ndim).tolist())


@lru_cache(maxsize=128)
def _gaussian_rows(n: int, rows: int, sd: float) -> sparse.csr_array:
    """Gaussian averages of n periodic pixels, about `rows` evenly spaced centres."""
    centres, reach = np.arange(rows)[:, None] * n / rows, min(math.ceil(6 * sd), n)
    pixels = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
    weights = special.softmax(-(((pixels - centres) / sd) ** 2) / 2, axis=1)
    index = (np.repeat(np.arange(rows), pixels.shape[1]), pixels.ravel() % n)
    return sparse.csr_array((weights.ravel(), index), shape=(rows, n))


def _padded(n: int, ndim: int, least: int) -> int:
    """A line doubles. More axes make padding dear, so they get a half, or a quarter when long."""
    if n == 1:
        return 1
    padding = n if ndim == 1 else max(n // 4, min(n // 2, 64), 2)
    return int(ducc0.fft.good_size(n + max(padding, least), True))
