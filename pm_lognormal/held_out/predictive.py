"""The distribution of a new datum: a Gaussian s, through the link, scattered by the likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from ..likelihoods.expectation import CHUNK, bounded
from ..likelihoods.gaussian import LOG_TWO_PI, GaussianLikelihood
from ..likelihoods.likelihood import Likelihood
from ..likelihoods.links import Link
from ..likelihoods.log_normal import LogNormal
from ..likelihoods.noise import Noise
from ..resources import in_threads

_STEP = 0.4  # of the trapezium rule in the nodes' sinh scale, for errors near 1e-4
_REACH = 6.0  # in sd
_FINEST = 0.01  # in sd of s: a sharper step in a distribution function need not be resolved
_SURE = 1e-15  # keeps a normal score finite
_TOLERANCE, _MOST_STEPS = 1e-4, 60  # of a quantile's normal score
_FEW = 2048  # data: of more, those that are alike share the search for a quantile


@dataclass(frozen=True, eq=False)
class Predictive:
    """One entry for each datum. The likelihood is of independent data, and has no limits."""

    likelihood: Likelihood
    link: Link
    mean: Array  # of s
    sd: Array
    factor: Array  # on the width of the likelihood

    def __getitem__(self, rows: Array | slice) -> "Predictive":
        parts = self.mean[rows], self.sd[rows], self.factor[rows]
        return Predictive(self.likelihood.take(rows), self.link, *parts)

    def expectation(self) -> Array:
        return self.likelihood.mean(self.link.moments(self.mean, self.sd**2)[0])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        s = self.mean + self.sd * rng.standard_normal((count, self.mean.size))
        return self.likelihood.draw(self._signal(s), rng, self.factor)

    def log_density(self, data: Array) -> Array:
        if closed := self._closed_form():
            return closed[0].log_density(data, closed[1])
        return self._in_chunks(Predictive._log_density, data)

    def tail(self, data: Array, side: int = -1) -> Array:
        """The chance of at most the datum (side -1), or of at least it (side +1)."""
        if closed := self._closed_form():
            return np.exp(closed[0].log_tail(data, closed[1], side))
        return self._in_chunks(lambda part, values: part._tail(values, side), data)

    def quantile(self, probability: float) -> Array:
        """For counts it is the least number that reaches the probability."""
        if closed := self._closed_form():
            return closed[0].quantile(probability, closed[1])
        if self.mean.size <= _FEW:
            return self._search(probability)
        z, signal = special.ndtri(probability), self._signal(self.mean)
        centre, discrete = self.likelihood.mean(signal), self.likelihood.is_discrete
        from_field = self.likelihood.mean(self._signal(self.mean + z * self.sd)) - centre
        width = self._width(centre, signal) * (
            self.likelihood.mean(signal + 1.0) - centre if discrete else 1.0
        )
        shape = [width / (np.abs(from_field) + 1e-3 * width)]
        shape += [] if self.link.is_linear else [self.sd]
        shape += [centre, width] if discrete else []
        first, kind = _alike(shape, 0.03 if discrete else 0.08)
        found, spread = self[first]._search(probability), np.hypot(from_field, z * width)
        quantile = centre + spread * ((found - centre[first]) / spread[first])[kind]
        return np.rint(quantile).clip(0) if discrete else quantile

    def _closed_form(self) -> tuple[Likelihood, Array] | None:
        """A likelihood that has absorbed the scatter of s, and its signal."""
        if isinstance(self.likelihood, GaussianLikelihood) and self.link.is_linear:
            sd = np.hypot(self.sd, self.likelihood.value(self.factor))
            return GaussianLikelihood(Noise(sd)), self.mean
        if isinstance(self.likelihood, LogNormal):
            sd = np.hypot(self.sd, self.likelihood.value(self.factor))
            return replace(self.likelihood, sd=sd), self._signal(self.mean + self.sd**2 / 2)
        return None

    def _signal(self, s: Array) -> Array:
        return self.link(bounded(self.link, s))

    def _width(self, data: Array, signal: Array) -> Array:
        """Of the likelihood, in the signal."""
        return self.likelihood.information(data, signal, self.factor) ** -0.5

    def _in_chunks(self, work: Callable[["Predictive", Array], Array], data: Array) -> Array:
        def part(first: int) -> Array:
            rows = slice(first, first + CHUNK)
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                return work(self[rows], data[rows])

        return np.concatenate(in_threads(part, range(0, max(1, data.size), CHUNK)))

    def _log_density(self, data: Array) -> Array:
        s, log_weights = self._nodes(data, 0.0, whole=self.likelihood.has_outliers)
        terms = log_weights + self.likelihood.log_density(data, self._signal(s), self.factor)
        peak = terms.max(axis=0)
        return peak + np.log(np.exp(terms - peak).sum(axis=0))

    def _tail(self, data: Array, side: int) -> Array:
        s, log_weights = self._nodes(data, _FINEST, whole=True)
        given = data, self._signal(s)
        if side < 0:
            tails = self.likelihood.cdf(*given, self.factor)
        else:
            tails = np.exp(self.likelihood.log_tail(*given, side, self.factor))
        return np.einsum("ij,ij->j", special.softmax(log_weights, axis=0), tails)

    def _nodes(self, data: Array, finest: float, whole: bool) -> tuple[Array, Array]:
        """Values of s and their log weights. They crowd where s would lie given the datum, which
        may be a tiny part of its range, and thin out from there to cover the `whole` of it."""
        wanted = self.likelihood.as_signal(data + 0.5 * self.likelihood.is_discrete)
        faint = np.zeros(data.size, bool)
        if self.link.is_linear:
            width = self._width(data, wanted)
        else:
            width = self._width(data, np.maximum(wanted, TINY))
            faint, level = wanted < width, np.maximum(wanted, width)
            wanted, width = np.log(level), width / level
        total, apart = np.hypot(self.sd, width), wanted - self.mean
        idle = faint & (apart > 0)  # such a datum only bounds s from above
        if self.likelihood.has_outliers:
            idle |= np.abs(apart) > _REACH * total
        shift = np.where(idle, 0, apart * (self.sd / total) ** 2)
        scale = self.sd * np.where(idle & (np.abs(apart) > _REACH * total), 1, width / total)
        scale = 1.5 * np.maximum(scale, finest * self.sd)
        wide = whole | (width > 0.2) * (not self.link.is_linear)  # else it is all but Gaussian
        ends = [
            np.arcsinh(np.maximum(wide * (_REACH * self.sd - side * shift) / scale, _REACH / 1.5))
            for side in (-1, 1)
        ]
        count = math.ceil(np.nan_to_num(ends[0] + ends[1]).max(initial=_STEP) / _STEP)
        step = (ends[0] + ends[1]) / count
        growth = np.exp(step * np.arange(count + 1)[:, None] - ends[0])
        offsets = shift + scale * (growth - 1 / growth) / 2
        lengths = step * scale / self.sd * (growth + 1 / growth) / 2
        return self.mean + offsets, np.log(lengths) - ((offsets / self.sd) ** 2 + LOG_TWO_PI) / 2

    def _search(self, probability: float) -> Array:
        """By the Illinois rule, on scales on which the distribution function is nearly straight."""
        discrete, target = self.likelihood.is_discrete, special.ndtri(probability)
        # Each of s and the scatter falls beyond these with half the chance: they hold the answer.
        ends = np.array(
            [
                self.likelihood.quantile(
                    p, self._signal(self.mean + self.sd * special.ndtri(p)), self.factor
                )
                for p in (probability / 2, (1 + probability) / 2)
            ]
        )
        ends[0] -= discrete
        unit = np.ones(ends.shape[1]) if discrete else self._width(ends[0], self.mean)
        unit = unit + self.link.is_linear * np.abs(ends).sum(axis=0)

        def excess(rows: Array, values: Array) -> Array:
            return special.ndtri(self[rows].tail(values).clip(_SURE, 1 - _SURE)) - target

        rows = np.flatnonzero(ends[1] - ends[0] > discrete)
        found, last, misses = ends[1].copy(), np.full(unit.size, -1), np.empty_like(ends)
        misses[:, rows] = [excess(rows, end[rows].clip(0 if discrete else -np.inf)) for end in ends]
        misses[0] = np.minimum(misses[0], -0.1)
        for _ in range(_MOST_STEPS):
            if not rows.size:
                break
            (low, high), (under, over) = np.arcsinh(ends[:, rows] / unit[rows]), misses[:, rows]
            trial = unit[rows] * np.sinh(low + (high - low) * (under / (under - over)).clip(0, 1))
            if discrete:
                trial = np.rint(trial).clip(ends[0, rows] + 1, ends[1, rows] - 1)
            miss = excess(rows, trial)
            side = (miss >= 0).astype(int)
            misses[1 - side, rows] /= 1 + (last[rows] == side)
            ends[side, rows], misses[side, rows], last[rows] = trial, miss, side
            found[rows] = ends[1, rows] if discrete else trial
            rows = rows[ends[1, rows] - ends[0, rows] > 1 if discrete else abs(miss) > _TOLERANCE]
        return found


def _alike(numbers: list[Array], tolerance: float) -> tuple[Array, Array]:
    """One datum of each kind, and each datum's kind: those of a kind agree in all `numbers`."""
    key = np.zeros(numbers[0].size, np.int64)
    for values in numbers:
        steps = np.rint(np.log(values.clip(1e-9, 1e30)) / tolerance).astype(np.int64)
        key = key * (np.ptp(steps) + 1) + steps - steps.min()
    return np.unique(key, return_index=True, return_inverse=True)[1:]
