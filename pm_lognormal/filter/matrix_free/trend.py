"""Few probes give each pixel's variance roughly, but its trend with the data's precision well.

The trend is a regression of the log variance on that precision, blurred to each scale. Each pixel
is shrunk towards it as far as the probes' own scatter explains the difference (James and Stein),
but never by more than that scatter allows (Efron and Morris), so a pixel unlike the rest stays so.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, rms
from .system import System

# The rms relative error of an sd that is aimed at: among the data, and in gaps. There it rests on
# the largest scales, whose power the data fix no better than that.
SD_ERRORS = np.array([0.08, 0.12])
_LEAST_SHARE = 0.03  # of the map: a smaller gap counts with the pixels round it
_FEWEST_PIXELS, _MOST_PIXELS = 1000, 2**14  # to which two dozen terms are fitted
_LEAST_KEPT = 0.1  # of a pixel's difference from the trend: a smaller misfit cannot be seen
_MOST_SHIFT = 2.5  # in units of the scatter


class Variance(NamedTuple):
    """At each pixel. A datum's own precision is known exactly, so it is kept out of the trend."""

    cavity: Array  # without the pixel's own datum
    own: Array

    @property
    def whole(self) -> Array:
        return self.cavity / (1 + self.own * self.cavity)


class Trend:
    def __init__(self, system: System) -> None:
        self.system, footprint = system, system.footprint
        pixels = np.arange(footprint.n_pixels)
        inside = np.isin(pixels, footprint.space.crop(pixels), kind="table")
        gaps = inside & ~np.isin(pixels, footprint.occupied, kind="table")
        if footprint.interpolates or not _LEAST_SHARE < gaps[inside].mean() < 1 - _LEAST_SHARE:
            gaps[:] = False
        self.regions = [np.flatnonzero(x) for x in (inside & ~gaps, gaps, ~inside)]

    def sharpened(self, found: Variance, halved: Array) -> tuple[Variance, Array]:
        """From the cavities of half the probes too. Also returns the errors left: see SD_ERRORS."""
        cavity, errors = found.cavity.copy(), []
        for where in self.regions:
            part = Variance(found.cavity[where] + TINY, found.own[where])
            scatter = np.log(part.cavity / (halved[where] + TINY))
            error = _sd_error(part, scatter) if where.size else 0.0
            if error > SD_ERRORS[0] and where.size >= _FEWEST_PIXELS and self.system.gain is None:
                cavity[where], error = self._shrunk(where, part, scatter)
            errors.append(error)
        return Variance(cavity, found.own), np.array(errors[:2])

    def _shrunk(self, where: Array, found: Variance, scatter: Array) -> tuple[Array, float]:
        targets = np.array([np.log(found.cavity), scatter])
        some = slice(None, None, where.size // _MOST_PIXELS | 1)
        knots = _knots(self._guides[0][where[some]])
        design = np.array(list(self._terms(where[some], knots)), float)
        weights = np.linalg.lstsq(design.T, targets[:, some].T, rcond=1e-6)[0]
        trend, its_error = sum(map(np.outer, weights, self._terms(where, knots)), np.zeros((2, 1)))
        apart, noise = targets[0] - trend, rms(scatter - its_error)
        kept = max(_LEAST_KEPT, 1 - (noise / (rms(apart) + TINY)) ** 2)
        shift = ((1 - kept) * apart).clip(-_MOST_SHIFT * noise, _MOST_SHIFT * noise)
        shrunk = Variance(found.cavity * np.exp(-shift), found.own)
        # A mean of logarithms is biased. The probes are not, in the shares that are fixed and free.
        free, then = (1 / (1 + x.own * x.cavity) for x in (shrunk, found))
        excess = free * (found.whole / shrunk.whole - 1) - (1 - free) * (then / free - 1)
        bias = excess.sum() / (free**2 + (1 - free) ** 2).sum()
        error = _sd_error(shrunk, np.sqrt(its_error**2 + kept * noise**2))
        return shrunk.cavity * (1 + bias.clip(-0.5, 1)), error

    def _terms(self, where: Array, knots: Array) -> Iterator[Array]:
        yield np.ones(where.size)
        yield from (guide[where] for guide in self._guides)
        yield from (np.maximum(self._guides[0][where] - knot, 0) for knot in knots)

    @cached_property
    def _guides(self) -> list[Array]:
        """The log of a modelled variance, then the log signal to noise of each scale."""
        system, n_pixels = self.system, self.system.footprint.n_pixels
        scales, space = system.footprint.scales, system.footprint.scales.space
        seen, remainder = np.split(system.seen, [space.n_modes])
        white = n_pixels * remainder.mean() if remainder.size else 0.0
        precision = system.precision / (1 + white * system.precision)
        scale_of_mode, guides = np.digitize(scales.k, scales.widths[:-1]), []
        modelled = np.full(n_pixels, white + TINY)
        for scale in np.unique(scale_of_mode):
            power, width = seen[scale_of_mode == scale], scales.widths[scale]
            coarse, modes, _ = scales.level(width, 1.0)
            guide = np.log1p(n_pixels * power.mean() * space.blur(precision, 2 * width, coarse))
            if coarse is not space:
                spectrum = np.zeros(space.n_modes, np.float32)
                spectrum[modes] = coarse.adjoint(guide * coarse.pixel_share)
                guide = space.synthesize(spectrum)
            modelled += power.sum() * np.exp(-guide)
            guides.append(guide)
        own = [np.log1p(precision * x) for x in (modelled, modelled.mean())]
        return [x.astype(np.float32) for x in (np.log(modelled), *own, precision > 0, *guides)]


def _knots(values: Array) -> Array:
    thirds = np.array([1, 2]) / 3
    return np.append(np.quantile(values, thirds), values.min() + thirds * np.ptp(values))


def _sd_error(variance: Variance, of_log_cavity: Array) -> float:
    return rms(of_log_cavity / (1 + variance.own * variance.cavity)) / 2
