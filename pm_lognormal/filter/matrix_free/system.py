"""C^-1 = 1 + B' curvature B as an operator, and conjugate gradients on it."""

import math
import threading
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...spaces.space import Space
from .footprint import Footprint
from .internal_energy import Curvature
from .preconditioner import Preconditioner

_SINGLE_PRECISION_RANGE = 1e8  # of the prior variance over the smallest noise variance
MOST_STEPS = 400  # tens are usual, so by then the preconditioner has failed
_LEAST_DIVISOR = 1e-30  # for rows that are already solved; a normal number in single precision


class Transforms(threading.local):
    """Runs harmonic transforms, and counts the pixels that pass through them in each thread."""

    pixels = 0

    def __call__(self, space: Space, values: Array, adjoint: bool, threads: int = 1) -> Array:
        result = (space.adjoint if adjoint else space.synthesize)(values, threads)
        self.pixels += (values if adjoint else result).size
        return result


class System:
    """Fields inside are in units of the prior sd, so that single precision suits any data."""

    def __init__(
        self,
        footprint: Footprint,
        amplitude: Array,
        curvature: Curvature,
        transfer: Array | float,
        transforms: Transforms,
        threads: int = 1,
        similar: "System | None" = None,
    ) -> None:
        self.footprint, self.sites = footprint, footprint.measurement.sites
        self.transforms, self.transform = transforms, partial(transforms, threads=threads)
        self.unit = math.sqrt(amplitude @ amplitude)
        precision = self.sites.adjoint(curvature.strength) * self.unit**2
        self.dtype: Any = np.float32 if precision.max() < _SINGLE_PRECISION_RANGE else np.float64
        self.amplitude = (amplitude / self.unit).astype(self.dtype)
        self.diagonal: Array = (curvature.diagonal * self.unit**2).astype(self.dtype)
        self.gain = (
            None if curvature.gain is None else (curvature.gain * self.unit).astype(self.dtype)
        )
        self.longest = 0  # of its solves, in steps
        self._curvature = Curvature(self.diagonal, self.gain, curvature.strength)
        direct = self.gain is None and not footprint.interpolates
        self._pixel_diagonal = self.sites.adjoint(self.diagonal) if direct else None
        seen = (amplitude / self.unit) ** 2 * transfer
        self.seen, self.precision = seen, precision
        self.typical_gain = (1 - 1 / (1 + seen * precision.sum())).astype(self.dtype)
        if similar and similar.dtype == self.dtype:
            self.precondition: Preconditioner = similar.precondition
        else:
            scales = footprint.scales
            self.precondition = Preconditioner(scales, seen, precision, self.dtype, self.transform)

    def to_pixels(self, modes: Array) -> Array:
        return self.transform(self.footprint.space, self.amplitude * modes, False)

    def from_pixels(self, pixels: Array) -> Array:
        modes = self.transform(self.footprint.space, pixels, True)
        modes *= self.amplitude
        return modes

    def weigh(self, pixels: Array) -> Array:
        """The curvature, applied to fields on the domain."""
        if self._pixel_diagonal is not None:
            return self._pixel_diagonal * pixels
        values = self.sites.forward(pixels)
        return self.sites.adjoint(self._curvature.apply(self.footprint.measurement, values))

    def solve(
        self, rhs: Array, tolerance: float, scale: float | None = None, start: Array | None = None
    ) -> tuple[Array, Array, bool]:
        """C rhs for each row, as modes and as pixels, and whether the solve succeeded.

        The error in the posterior's own metric must fall below `tolerance` times `scale` (by
        default the solution's size). Gaps weigh next to nothing in that metric, so the pixels must
        have stopped moving too.
        """
        residual = rhs.astype(self.dtype)
        if start is None:
            modes = np.zeros_like(residual)
            pixels = np.zeros((len(rhs), self.footprint.n_pixels), self.dtype)
        else:
            modes, pixels = start, self.to_pixels(start)
            residual -= modes + self.from_pixels(self.weigh(pixels))
        direction = self.precondition(residual)
        error = _dot(residual, direction)
        target = tolerance**2 * (error.sum() if scale is None else scale**2 * len(rhs))
        progress: list[tuple[float, float]] = []
        for step in range(MOST_STEPS):
            self.longest = max(self.longest, step + 1)
            moved = self.to_pixels(direction)
            image = self.from_pixels(self.weigh(moved))
            image += direction
            stiffness = _dot(direction, image)
            if not (stiffness >= 0).all():
                break
            length = error / np.maximum(stiffness, _LEAST_DIVISOR)
            moved *= length
            pixels += moved
            modes += length * direction
            image *= length
            residual -= image
            progress.append((float((length * error).sum()), float(np.vdot(moved, moved))))
            # The slower the solve, the more steps it takes to see how much is left.
            gained, travelled = np.sum(progress[-1 - len(progress) // 6 :], axis=0)
            if gained <= target and travelled <= tolerance**2 * np.vdot(pixels, pixels):
                return modes, pixels, True
            preconditioned = self.precondition(residual)
            previous, error = error, _dot(residual, preconditioned)
            direction *= error / np.maximum(previous, _LEAST_DIVISOR)
            direction += preconditioned
        return modes, pixels, False


def _dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[:, None]
