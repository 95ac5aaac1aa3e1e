"""Measure diag(D) and each band's sum of 1 - C_ii with random probes.

A probe is a posterior draw: C applied to noise of covariance C^-1. The noise is stratified: signs
follow a Hadamard matrix over the pixels of a tile, so that over a full set of probes the errors
between near pixels cancel exactly. Negative curvature has no square root, so its share is probed
apart and subtracted.

The first half of a set is a set too. So a set can be doubled until it is precise enough, and the
change since its half shows how precise it is.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ...held_out.probed import probe_squares
from ...resources import cores
from ...spaces.bands import Bands
from ...spaces.grid import Grid
from .system import System
from .trend import SD_ERRORS, Trend, Variance

_TOLERANCE = 0.02  # of a probe's solve: below the scatter of even a thousand probes
_BATCH_ENTRIES = 2**16  # pixels solved at once, which stay in the CPU's cache
_LARGE_SHARE = 0.1
_LEAST_FREE = 1e-30  # a residual that is smaller has been rounded to zero
KEPT_BYTES = 2**27  # of probes that are kept to make draws from


class Unsolved(Exception):
    """Conjugate gradients failed: the system is indefinite, or far too stiff."""


class ProbePlan(NamedTuple):
    """The counts are powers of two."""

    least: int
    most: int
    seed: int
    is_final: bool = True  # it gives the error bars, and does not only steer the rounds


@dataclass(eq=False)
class Probing:
    variance: Array  # over the domain
    site_variance: Array
    resolved: Array
    second_order: Array  # sum over y of (gain M gain)_xy D_xy^2
    fields: Array  # some of the probes, over the domain
    residuals: Array  # the mean square of their noise less their signal, at each datum
    count: int
    sd_errors: Array  # see SD_ERRORS


class _Sums(NamedTuple):
    pixels: Array = np.zeros(1)
    sites: Array = np.zeros(1)
    fixed: Array = np.zeros(1)  # per band: the square of prior draw less posterior draw
    unfixed: Array = np.zeros(1)  # per band: the square of the posterior draw
    screened: Array = np.zeros(1)  # per band: the square of the draw's pull on the modes
    second_order: Array = np.zeros(1)
    residuals: Array = np.zeros(1)
    probes: Array = np.zeros((), int)
    transformed: Array = np.zeros((), int)  # pixels

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(*map(np.add, self, other))

    def means(self) -> "_Sums":
        return _Sums(*(total / max(1, int(self.probes)) for total in self))


@dataclass(frozen=True, eq=False)
class Tally:
    """All that the probes so far have found, from which the rest can go on."""

    goal: int
    positive: _Sums
    negative: _Sums
    halved: Array  # the pixels' cavity variances from the first half of the set
    fields: Array

    def saved(self) -> dict[str, Array]:
        sums = {f"sum {i}": x for i, x in enumerate((*self.positive, *self.negative))}
        return {"goal": np.array(self.goal), "halved": self.halved, "fields": self.fields, **sums}

    @classmethod
    def restored(cls, saved: dict[str, Array]) -> "Tally":
        n = len(_Sums._fields)
        sums = (_Sums(*(saved[f"sum {first + i}"] for i in range(n))) for first in (0, n))
        return cls(int(saved["goal"]), next(sums), next(sums), saved["halved"], saved["fields"])


def probe(
    system: System,
    bands: Bands,
    plan: ProbePlan,
    expected: Array,
    site_variance: Array | None = None,
    strict: bool = False,
    tally: Tally | None = None,
    watch: Callable[[Tally], None] = lambda tally: None,
) -> Probing:
    """`expected` is a guess of `resolved`. `watch` sees each new tally, from which one can resume.

    `site_variance` asks for the second order. If `strict`, a solve that fails raises Unsolved.
    """
    prober = _Prober(system, bands, plan, expected, site_variance, strict)
    n_pixels, trend = system.footprint.n_pixels, Trend(system) if plan.is_final else None
    kept = np.empty((min(plan.most, max(2, KEPT_BYTES // (4 * n_pixels))), n_pixels), np.float32)
    tally = tally or Tally(plan.least, _Sums(), _Sums(), np.zeros(0), kept[:0])
    kept[: len(tally.fields)] = tally.fields
    pool = ThreadPoolExecutor(cores())
    try:
        while True:
            tasks = prober.tasks(tally)
            for (negative, rows), (sums, pixels) in zip(
                tasks, pool.map(lambda task: prober.run(*task), tasks), strict=True
            ):
                if negative:
                    tally = replace(tally, negative=tally.negative.plus(sums))
                else:
                    if rows[0] == tally.goal // 2:
                        tally = replace(tally, halved=prober.variances(tally)[0].cavity)
                    kept[rows[rows < len(kept)]] = pixels[rows < len(kept)]
                    fields = kept[: rows[-1] + 1]
                    tally = replace(tally, positive=tally.positive.plus(sums), fields=fields)
                watch(tally)
            found = prober.findings(tally, trend)
            if tally.goal >= plan.most or (found.sd_errors <= SD_ERRORS).all():
                transformed = tally.positive.transformed + tally.negative.transformed
                system.transforms.pixels += int(transformed)
                return found
            tally = replace(tally, goal=2 * tally.goal)
    finally:
        pool.shutdown(cancel_futures=True)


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
        plan: ProbePlan,
        expected: Array,
        site_variance: Array | None,
        strict: bool,
    ) -> None:
        self.strict, rng = strict, np.random.default_rng([plan.seed, 1])
        self.system, self.bands, footprint = system, bands, system.footprint
        self.scale = math.sqrt(expected.sum())
        # The negative share is a correction, so fewer and looser probes do for it.
        self.negative_share = 0.25 * (system.diagonal.min() < 0)
        if not footprint.measurement.has_gaussian_noise and _is_large(system.diagonal):
            self.negative_share = 1.0  # a background makes it half of all
        self.site_variance = None if site_variance is None else site_variance / system.unit**2
        space, n_data = footprint.space, footprint.measurement.data.size
        prior_rank = footprint.pixel_rank
        if not isinstance(space, Grid):  # no pixel basis for the harmonics: go by their own order
            prior_rank = np.append(np.arange(space.n_harmonics), prior_rank)[: space.n_modes]
        self.on_pixels = system.gain is None and not footprint.interpolates
        self.screens = self.on_pixels and isinstance(space, Grid)
        ranks = {
            "prior": prior_rank,
            # The two noises at one pixel must not share a pattern: shift by half the first tile.
            "sites": footprint.site_rank ^ -(plan.least // 4),
            "data": rng.permutation(n_data),
        }
        self.colours = {name: rank.astype(np.uint16) for name, rank in ranks.items()}
        self.signs = {
            name: rng.integers(2, size=rank.size, dtype=np.uint8) for name, rank in ranks.items()
        }

    def tasks(self, tally: Tally) -> list[tuple[bool, Array]]:
        """The batches left. They do not depend on the cores, so neither does the result."""
        batch = min(max(1, _BATCH_ENTRIES // self.system.footprint.n_pixels), tally.goal // 4 or 1)
        tasks, done = [], [int(tally.positive.probes), int(tally.negative.probes)]
        for count in (tally.goal // 2, tally.goal):
            for negative, end in enumerate([count, math.ceil(self.negative_share * count)]):
                starts = range(done[negative], end, batch)
                tasks += [(bool(negative), np.arange(i, min(i + batch, end))) for i in starts]
                done[negative] = max(done[negative], end)
        return tasks

    def noise(self, name: str, rows: Array) -> Array:
        shared = np.bitwise_count(rows.astype(np.uint16)[:, None] & self.colours[name])
        return 1 - 2 * ((shared ^ self.signs[name]) & 1).astype(self.system.dtype)

    def run(self, negative: bool, rows: Array) -> tuple[_Sums, Array]:
        system, footprint = self.system, self.system.footprint
        system.transforms.pixels = 0  # this thread's own count
        root = np.sqrt(np.maximum(-system.diagonal if negative else system.diagonal, 0))
        source = root * (noise := self.noise("sites", rows))
        if system.gain is not None and not negative:
            noise = self.noise("data", rows)
            source += system.gain * footprint.measurement.whitened.adjoint(noise)
        rhs = system.from_pixels(system.sites.adjoint(source))
        if negative:
            modes, pixels, succeeded = system.solve(rhs, 3 * _TOLERANCE)
            difference = modes
        else:
            prior = self.noise("prior", rows)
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
        sums = *variances, fixed, unfixed, screened, second_order, residuals
        return _Sums(*sums, np.array(len(rows)), np.array(system.transforms.pixels)), pixels

    def findings(self, tally: Tally, trend: Trend | None) -> Probing:
        system, plus, minus = self.system, tally.positive.means(), tally.negative.means()
        (pixels, sites), error, residuals = (
            self.variances(tally),
            np.full(2, np.inf),
            plus.residuals,
        )
        if trend:
            pixels, error = trend.sharpened(pixels, tally.halved)
        if self.on_pixels:
            sites = Variance(pixels.cavity[system.footprint.site_pixel], sites.own)
        if system.gain is None:
            residuals = 1 / (1 + sites.own * sites.cavity)
        variance, at_sites, second = (
            x * system.unit**2 for x in (pixels.whole, sites.whole, plus.second_order)
        )
        resolved, count = self._resolved(plus, minus), int(tally.positive.probes)
        return Probing(variance, at_sites, resolved, second, tally.fields, residuals, count, error)

    def variances(self, tally: Tally) -> tuple[Variance, Variance]:
        """Of the pixels, and of the sites."""
        system, plus, minus = self.system, tally.positive.means(), tally.negative.means()

        def net(gross: Array, less: Array) -> Array:
            return np.maximum(gross - less, gross / 4)  # the floor is for chance

        pixels, sites = (
            Variance(x, np.zeros(x.size))
            for x in (net(plus.pixels, minus.pixels), net(plus.sites, minus.sites))
        )
        if system.gain is None:
            # A residual's variance is the share of a site that its own datum leaves free.
            own = system.diagonal.clip(0).astype(float)
            free = np.where(own > 0, net(plus.residuals, own * minus.sites), 1)
            sites = Variance(sites.cavity / free.clip(_LEAST_FREE), own)
        if self.on_pixels:
            where = system.footprint.site_pixel
            pixels.cavity[where], pixels.own[where] = sites
        return pixels, sites

    def _resolved(self, plus: _Sums, minus: _Sums) -> Array:
        """Each estimate is the sharper where the sum of squares behind it is small."""
        system, bands = self.system, self.bands
        estimates = [plus.fixed - minus.unfixed, bands.modes - plus.unfixed + minus.unfixed]
        errors = [plus.fixed, plus.unfixed]
        if self.screens:
            seen = bands.sum(system.amplitude.astype(float) ** 2) * system.diagonal.sum(dtype=float)
            estimates.append(seen - plus.screened + minus.screened)
            errors.append(plus.screened + minus.screened)
        trust = (np.min(errors, axis=0) + TINY) / (np.array(errors) + TINY)
        return np.average(estimates, axis=0, weights=trust**2)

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
