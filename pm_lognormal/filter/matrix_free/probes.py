"""Measure diag(D) and each band's sum of 1 - C_ii with random probes.

A probe is a posterior draw: C applied to noise of covariance C^-1. The noise is stratified: signs
follow a Hadamard matrix over the pixels of a tile, so that over a full set of probes the errors
between near pixels cancel exactly. Negative curvature has no square root, so its share is probed
apart and subtracted.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields

import numpy as np

from ...arrays import TINY, Array
from ...held_out.probed import probe_squares
from ...progress import Report
from ...resources import cores
from ...spaces.bands import Bands
from ...spaces.grid import Grid
from .system import System

_TOLERANCE = 0.02  # of a probe's solve: below the scatter of even a thousand probes
_BATCH_ENTRIES = 2**16  # pixels solved at once, which stay in the CPU's cache
_LARGE_SHARE = 0.1
KEPT_BYTES = 2**27  # of probes that are kept to make draws from


class Unsolved(Exception):
    """Conjugate gradients failed: the system is indefinite, or far too stiff."""


@dataclass(eq=False)
class Probing:
    variance: Array  # over the domain
    site_variance: Array
    resolved: Array
    second_order: Array  # sum over y of (gain M gain)_xy D_xy^2
    fields: Array  # some of the probes, over the domain
    residuals: Array  # the mean square of their noise less their signal, at each datum
    count: int


@dataclass(eq=False)
class _Sums:
    pixels: Array
    sites: Array
    fixed: Array  # per band: the square of prior draw less posterior draw
    unfixed: Array  # per band: the square of the posterior draw
    screened: Array  # per band: the square of the posterior draw's pull on the modes
    second_order: Array
    residuals: Array

    def add(self, other: "_Sums", weight: float) -> None:
        for entry in fields(self):
            setattr(
                self, entry.name, getattr(self, entry.name) + weight * getattr(other, entry.name)
            )


def probe(
    system: System,
    bands: Bands,
    count: int,
    seed: list[int],
    expected: Array,
    site_variance: Array | None,
    report: Report,
    strict: bool,
) -> Probing:
    """`count` is a power of two; `expected` a guess of `resolved`.

    `site_variance` asks for the second order. If `strict`, a solve that fails raises Unsolved.
    """
    prober = _Prober(system, bands, np.random.default_rng(seed), expected, site_variance, strict)
    # The negative share is a correction, so fewer and looser probes do for it.
    n_pixels, negative_count = system.footprint.n_pixels, max(2, count // 4)
    if not system.footprint.measurement.has_gaussian_noise:  # a background makes it half of all
        negative_count = count if _is_large(system.diagonal) else negative_count
    batch = min(max(1, _BATCH_ENTRIES // n_pixels), max(1, count // 2))
    tasks = [(False, np.arange(i, min(i + batch, count)), count) for i in range(0, count, batch)]
    if system.diagonal.min() < 0:
        starts = range(0, negative_count, batch)
        tasks += [
            (True, np.arange(i, min(i + batch, negative_count)), negative_count) for i in starts
        ]
    kept = np.empty((min(count, max(2, KEPT_BYTES // (4 * n_pixels))), n_pixels), np.float32)
    plus, minus = (_Sums(*[np.zeros(1)] * 7) for _ in range(2))
    pool = ThreadPoolExecutor(cores())
    try:
        for done, (sums, pixels) in enumerate(pool.map(lambda task: prober.run(*task), tasks)):
            negative, rows, total = tasks[done]
            (minus if negative else plus).add(sums, 1 / total)
            if not negative:
                kept[rows[rows < len(kept)]] = pixels[rows < len(kept)]
            report(f"probing, {100 * (done + 1) // len(tasks)}%")
    finally:
        pool.shutdown(cancel_futures=True)

    def variance(gross: Array, less: Array) -> Array:
        return np.maximum(gross - less, gross / 4) * system.unit**2  # the floor is for chance

    # Each estimate is the sharper where the sum of squares behind it is small.
    estimates = [plus.fixed - minus.unfixed, bands.modes - plus.unfixed + minus.unfixed]
    errors = [plus.fixed, plus.unfixed]
    if prober.screens:
        seen = bands.sum(system.amplitude.astype(float) ** 2) * system.diagonal.sum(dtype=float)
        estimates.append(seen - plus.screened + minus.screened)
        errors.append(plus.screened + minus.screened)
    trust = (np.min(errors, axis=0) + TINY) / (np.array(errors) + TINY)
    resolved = np.average(estimates, axis=0, weights=trust**2)

    pixels, sites = variance(plus.pixels, minus.pixels), variance(plus.sites, minus.sites)
    residuals = plus.residuals
    if system.gain is None:
        # The shares of a site that its own datum fixes, and that it does not, add up to one.
        own = np.maximum(system.curvature.diagonal, 0)
        residuals = np.maximum(residuals - own * minus.sites * system.unit**2, residuals / 4)
        total = np.where(own > 0, residuals + own * sites, 1)
        sites, residuals = sites / total, residuals / total
        if not system.footprint.interpolates:
            pixels[system.footprint.site_pixel] = sites
    return Probing(
        pixels, sites, resolved, plus.second_order * system.unit**2, kept, residuals, count
    )


def _is_large(curvature: Array) -> bool:
    """Of its negative share, by the count of sites: a few bright ones would swamp a sum."""
    return bool(np.mean(curvature < -np.median(np.abs(curvature))) > _LARGE_SHARE)


def mixtures(probes: Array, sd: Array, count: int, rng: np.random.Generator) -> Array:
    """Gaussian draws: random sums of the probes, scaled to each pixel's `sd`."""
    mixed = rng.standard_normal((count, len(probes)), np.float32) @ probes
    return mixed * (sd / np.sqrt(np.einsum("ij,ij->j", probes, probes)))


class _Prober:
    def __init__(
        self,
        system: System,
        bands: Bands,
        rng: np.random.Generator,
        expected: Array,
        site_variance: Array | None,
        strict: bool,
    ) -> None:
        self.strict = strict
        self.system, self.bands, footprint = system, bands, system.footprint
        self.scale = math.sqrt(expected.sum())
        self.site_variance = None if site_variance is None else site_variance / system.unit**2
        space, n_data = footprint.space, footprint.measurement.data.size
        prior_rank = footprint.pixel_rank
        if not isinstance(space, Grid):  # no pixel basis for the harmonics: go by their own order
            prior_rank = np.append(np.arange(space.n_harmonics), prior_rank)[: space.n_modes]
        on_pixels = system.gain is None and not footprint.interpolates
        self.screens = on_pixels and isinstance(space, Grid)
        self.ranks = {
            "prior": prior_rank,
            "sites": footprint.site_rank,
            "data": rng.permutation(n_data),
        }
        self.signs = {
            name: rng.integers(2, size=rank.size, dtype=np.uint8)
            for name, rank in self.ranks.items()
        }

    def noise(self, name: str, rows: Array, count: int) -> Array:
        # The two noises at one pixel must not share a pattern: shift the second by half a tile.
        shift = (count >> 1 | count >> 2) if name == "sites" else 0
        colour = ((self.ranks[name] ^ shift) & (count - 1)).astype(np.uint16)
        parity = (np.bitwise_count(rows.astype(np.uint16)[:, None] & colour) ^ self.signs[name]) & 1
        return 1 - 2 * parity.astype(self.system.dtype)

    def run(self, negative: bool, rows: Array, count: int) -> tuple[_Sums, Array]:
        system, footprint = self.system, self.system.footprint
        root = np.sqrt(np.maximum(-system.diagonal if negative else system.diagonal, 0))
        source = root * (noise := self.noise("sites", rows, count))
        if system.gain is not None and not negative:
            noise = self.noise("data", rows, count)
            source += system.gain * footprint.measurement.whitened.adjoint(noise)
        rhs = system.from_pixels(system.sites.adjoint(source))
        if negative:
            modes, pixels, succeeded = system.solve(rhs, 3 * _TOLERANCE)
            difference = modes
        else:
            prior = self.noise("prior", rows, count)
            if isinstance(footprint.space, Grid):
                prior = system.transform(footprint.space, prior, True) / math.sqrt(
                    footprint.n_pixels
                )
            start = (1 - system.typical_gain) * prior
            modes, pixels, succeeded = system.solve(rhs + prior, _TOLERANCE, self.scale, start)
            difference = prior - modes
        if not succeeded and self.strict:
            raise Unsolved
        at_sites = system.sites.forward(pixels)
        fixed, unfixed = (self.bands.sum(_squares(x)) for x in (difference, modes))
        second_order = np.zeros(1) if negative else self._second_order(at_sites)
        residuals = np.zeros(1) if negative else self._residuals(noise, root, at_sites)
        variances = _squares(pixels), _squares(at_sites)
        screened = np.zeros(1)
        if self.screens:
            screened = self.bands.sum(_squares(system.from_pixels(system.weigh(pixels))))
        return _Sums(*variances, fixed, unfixed, screened, second_order, residuals), pixels

    def _residuals(self, noise: Array, root: Array, at_sites: Array) -> Array:
        gain, measurement = self.system.gain, self.system.footprint.measurement
        if gain is None:
            return _squares(noise - root * at_sites)
        return probe_squares(measurement, noise, measurement.whitened.forward(gain * at_sites))

    def _second_order(self, at_sites: Array) -> Array:
        """The square of a Gaussian field has the covariance 2 D_xy^2."""
        if self.site_variance is None:
            return np.zeros(1)
        squares = self.system.gain * (at_sites**2 - self.site_variance)
        return (squares * self.system.footprint.measurement.normal.forward(squares)).sum(axis=0) / 2


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows).astype(float)
