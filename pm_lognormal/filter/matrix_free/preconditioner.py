"""An approximate C, from Wiener filters that vary with place and with scale.

A mode of prior variance g, where the data have precision w, keeps g / (1 + g w) of it. Writing g as
a sum of Gaussians in k turns that into a sum of layers, each a filter in k times a weight in space.
A narrow Gaussian runs on coarse pixels and sees w blurred to its own scale, which is what carries
corrections across gaps. Sharper filters would do worse: their tails reach from a gap into the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...spaces.space import Space

_STEP = 1.8  # between the widths of the Gaussians: close enough to add up to a power law
_SLACK = 4.0  # a misfit of their sum below this factor is better left than mended
_WIDEST = 2.7  # the highest k over the first width: a wider Gaussian would add little to the floor

Transform = Callable[[Space, Array, bool], Array]  # the last argument asks for the adjoint


class Scales:
    """The Gaussians of a space, and the coarse spaces that hold them."""

    def __init__(self, space: Space) -> None:
        self.space, self.k = space, space.lattice_k
        lowest, highest = self.k[1:].min(), self.k.max()
        count = math.ceil(math.log(highest / lowest, _STEP)) + 1
        self.widths = highest / _WIDEST / _STEP ** np.arange(count)
        # Six bins to a factor of e in k, and one for the monopole.
        self._bin = np.unique(np.round(6 * np.log(self.k / lowest + 0.3)), return_inverse=True)[1]
        self._bin_size = np.bincount(self._bin)
        self._levels: dict[tuple[float, int], tuple[Space, Array | slice, Array]] = {}

    def decompose(self, variance: Array) -> Array:
        """The heights of a constant and of each Gaussian, so that they add up to `variance`."""
        k, target = (np.bincount(self._bin, x) / self._bin_size for x in (self.k, variance))
        shapes = np.exp(-((k[:, None] / np.append(np.inf, self.widths)) ** 2)) / target[:, None]
        size = shapes.max(axis=0)
        heights = _positive_fit(shapes / size) / size
        # Next to precise data only the constant acts, and a pixel there has the harmonic mean.
        heights[0] = max(heights[0], 0.5 / np.mean(1 / variance))
        return heights

    def level(self, width: float, contrast: float) -> tuple[Space, Array | slice, Array]:
        """A coarse space, its modes and the Gaussian on them; a high `contrast` needs more tail."""
        # In half widths: out to where the Gaussian times the contrast is about e^3.
        reach = math.ceil(2 * math.sqrt(max(4, math.log(contrast) - 3)))
        if (width, reach) not in self._levels:
            coarse, modes = self.space.coarse(self.space.k[self.k <= reach / 2 * width].max())
            gaussian = np.exp(-((self.k[modes] / width) ** 2)).astype(np.float32)
            self._levels[width, reach] = coarse, modes, gaussian
        return self._levels[width, reach]


def _positive_fit(shapes: Array) -> Array:
    """Heights whose sum is near one, without the shapes that would need a negative height.

    SciPy's nnls does no better here, and takes as long to import as a small fit does to run.
    """
    heights, used = np.zeros(shapes.shape[1]), np.arange(shapes.shape[1])
    while (found := np.linalg.lstsq(shapes[:, used], np.ones(len(shapes)))[0]).min() < 0:
        used = np.delete(used, found.argmin())
    heights[used] = found
    return heights


@dataclass(frozen=True, eq=False)
class _Layer:
    space: Space
    modes: Array | slice
    filter: Array
    weight: Array

    def add(self, residual: Array, result: Array, transform: Transform) -> None:
        if isinstance(self.modes, slice):
            result[:, self.modes] += self._filtered(residual[:, self.modes], transform)
        else:  # NumPy is twice as quick with an index into the flat array
            flat = self.modes + np.arange(0, result.size, result.shape[1])[:, None]
            filtered = self._filtered(residual.ravel()[flat], transform)
            np.add.at(result.reshape(-1), flat.ravel(), filtered.ravel())

    def _filtered(self, modes: Array, transform: Transform) -> Array:
        pixels = transform(self.space, self.filter * modes, False)
        pixels *= self.weight
        modes = transform(self.space, pixels, True)
        modes *= self.filter
        return modes


class Preconditioner:
    """`seen` is each mode's prior variance times its transfer, `precision` a map of the domain."""

    def __init__(
        self, scales: Scales, seen: Array, precision: Array, dtype: type, transform: Transform
    ) -> None:
        self.space, self.transform = scales.space, transform
        self.coupling: Array | None = None
        n, n_harmonics = precision.size, self.space.n_modes
        if seen.size > n_harmonics:
            # A sphere's remainder has single pixels for modes, so it can be eliminated exactly.
            white = n * seen[n_harmonics:].mean()
            self.keep: Array = (1 / (1 + white * precision)).astype(dtype)
            precision, seen = precision * self.keep, seen[:n_harmonics]
            self.coupling = (math.sqrt(white) * precision).astype(dtype)
            self.amplitude: Array = np.sqrt(seen).astype(dtype)
        peak = max(precision.max(), 1e-12)  # for data that say nothing
        variance = n * seen + 1 / peak  # below this floor the data change nothing anywhere
        floor, *heights = scales.decompose(variance)
        levels, total, low = [], np.full(variance.size, floor), floor
        for width, height in zip(scales.widths, heights, strict=True):
            if height > 0:
                coarse, modes, gaussian = scales.level(width, (low + height) * peak)
                blurred = self.space.blur(precision, 2 * width, coarse)
                weight = 1 / ((1 + low * blurred) * (1 + (low + height) * blurred))
                levels.append((coarse, modes, height * gaussian, weight))
                total[modes] += height * gaussian
                low += height
        # Mending a misfit makes the filters reach from gaps into data, the worse the more precise.
        slack = np.maximum(_SLACK, np.sqrt(np.maximum(variance, total) * peak))
        variance *= total / total.clip(variance / slack, variance * slack)
        self.diagonal: Array | float = 0.0
        if (
            floor * peak < 3
        ):  # the finest layer varies so little in space that it needs no transform
            self.diagonal = (floor / (1 + floor * precision.mean()) / variance).astype(dtype)
        else:
            levels.append((self.space, slice(None), floor, 1 / (1 + floor * precision)))
        self.layers = [
            _Layer(
                coarse,
                modes,
                np.sqrt(part / variance[modes]).astype(dtype),
                (weight * coarse.pixel_share).astype(dtype),
            )
            for coarse, modes, part, weight in levels
        ]

    def __call__(self, residual: Array) -> Array:
        if self.coupling is None:
            return self._harmonic(residual)
        smooth, white = np.split(residual, [self.space.n_modes], axis=1)
        smooth = smooth - self.amplitude * self.transform(self.space, self.coupling * white, True)
        smooth = self._harmonic(smooth)
        field = self.transform(self.space, self.amplitude * smooth, False)
        return np.hstack([smooth, self.keep * white - self.coupling * field])

    def _harmonic(self, residual: Array) -> Array:
        result = np.multiply(self.diagonal, residual, order="C")
        for layer in self.layers:
            layer.add(residual, result, self.transform)
        return result
