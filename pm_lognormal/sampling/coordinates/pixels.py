"""Coordinates for a map whose pixels the data fix, however unevenly: from coarse to fine.

Each pixel is predicted from a few before it, and the sampler sees what that prediction misses
(Vecchia's approximation). No scaling of modes can follow gaps and bright spots, but this does.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...backend.sweeps import Pattern, swept, with_precision
from ...backend.terms import synthesis
from ...hyperparameters import NOISE, SPECTRUM
from ...likelihoods.smoothing import Smoothing
from ...likelihoods.vecchia import earlier_neighbours
from ...problem import Problem
from ...responses.beam import Beam
from ...responses.linear import LinearMap
from ...spaces.grid import Grid
from ...spaces.space import Space
from .gauss_newton import GaussNewton, noise_share

_PARENTS = (12, 24, 40)  # even numbers, tried in turn: a smoother field needs more, and they cost
_JITTER = 1e-10  # of the variance: it keeps a smooth field's predictions solvable
_MOST_MISFIT = 1.5  # of a draw's energy under the Gaussian guess, over the right one
_FEWEST_RESOLVED = 200  # modes; with fewer, it is enough to correct the stiffest directions


@dataclass(frozen=True, eq=False)
class Pixels:
    """Its parts may be arrays or tensors, and describe the guess."""

    pattern: Pattern
    weights: Any  # of each pixel's parents, in its prediction
    sd: Any  # of what that misses
    own_share: Any  # of its precision, that its own datum gives
    pull: Any  # towards that datum, times the share
    harmonics: LinearMap  # to the pixels
    amplitude: Any
    band: Any
    log_power: Any
    log_noise: Any
    noise_share: Any
    looseness: Any  # of each band: 0 leaves s as it is when the power changes, and 1 leaves xi

    @staticmethod
    def suits(problem: Problem, hyper: Array, resolved: Array, curvature: Array) -> bool:
        """A sphere's harmonics do not span its pixels, so it needs a remainder that data see."""
        space, measurement = problem.space, problem.measurement
        if problem.response is not None or not measurement.is_local:
            return False
        finest = problem.field_prior.amplitude(hyper[SPECTRUM])[-1] ** 2 * curvature.sum()
        spans = isinstance(space, Grid) or (problem.field_prior.bands.has_remainder and finest > 1)
        return spans and resolved.sum() > _FEWEST_RESOLVED

    @classmethod
    def of(cls, linear: GaussNewton, mean: Array, curvature: Array) -> "Pixels | None":
        """None if they would not make the guess a standard normal.

        The curvature must be positive.
        """
        z = np.random.default_rng(0).standard_normal(mean.size)
        for parents in _PARENTS:
            with np.errstate(all="ignore"):
                pixels = cls._about(linear, mean, curvature, parents)
                spread = pixels.at(pixels.log_power, None, 0 * mean).modes(z)
                energy = spread @ linear.precision(curvature.__rmul__, spread) / (z @ z)
            if 1 / _MOST_MISFIT < energy < _MOST_MISFIT:
                return pixels
        return None

    @classmethod
    def _about(cls, linear: GaussNewton, mean: Array, curvature: Array, parents: int) -> "Pixels":
        problem, hyper, amplitude = linear.problem, linear.hyper, linear.amplitude
        space, bands, sites = problem.space, problem.field_prior.bands, problem.measurement.sites
        precision = sites.adjoint(curvature)
        # The mean weight counts, and not the typical one: scaling a band moves the best pixels too.
        looseness = 1 / (1 + bands.sum(amplitude**2) / bands.modes * precision.sum())
        if not bands.has_remainder:
            # Up to the noise, more power hardly changes xi, and it makes the field less smooth.
            amplitude = np.hypot(amplitude, precision.sum() ** -0.5)
        pattern, rows = _prior_root(space, amplitude, parents)
        rows = with_precision(pattern, rows, precision)
        variance, score = rows[:, 0] ** -2, sites.adjoint(linear.score(mean))
        return cls(
            pattern=pattern,
            weights=-rows[:, 1:] / rows[:, :1],
            sd=np.sqrt(variance),
            own_share=precision * variance,
            pull=score * variance,
            harmonics=synthesis(space.harmonics),
            amplitude=amplitude,
            band=bands.of_mode,
            log_power=hyper[SPECTRUM],
            log_noise=hyper[NOISE] / 2,
            noise_share=noise_share(problem, hyper),
            looseness=looseness * (not bands.has_remainder),
        )

    def at(self, log_power: Any, log_noise: Any, mean: Any, xp: Any = np) -> "PixelMap":
        """A `log_noise` of None is known."""
        power, size = xp.exp(log_power - self.log_power), self.harmonics.shape[0]
        shrink, shift = np.ones(size), 0.0
        if log_noise is not None:  # as the noise falls, each pixel closes in on its datum
            excess = xp.exp(2 * self.noise_share * (self.log_noise - log_noise)) - 1
            shrink = 1 / (1 + self.own_share * excess)
            shift = shrink * excess * self.pull
        return PixelMap(self, mean, power, shrink, shift, xp)


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Between z and xi, at one spectrum and noise level. On a sphere, z begins with the harmonics
    given the pixels, and the remainder is what those leave."""

    guess: Pixels
    mean: Any  # of xi, at the guess
    power: Any  # of each band, over the guess's
    shrink: Any  # of each pixel's variance
    shift: Any
    xp: Any

    def modes(self, z: Any) -> Any:
        guess, (size, n), xp = self.guess, self.guess.harmonics.shape, self.xp
        source = self.shift + guess.sd * xp.sqrt(self.shrink) * z[-size:]
        pixels = swept(guess.pattern, guess.weights, self.shrink, source)
        if n == size:
            centre, scale = self._banded()
            return centre + scale * guess.harmonics.adjoint(pixels)
        pixels = pixels + self._to_pixels(guess.amplitude * self.mean)
        amplitude, gain, sd = self._given_pixels()
        harmonic = gain * guess.harmonics.adjoint(pixels) + sd * z[:n]
        rest = pixels - guess.harmonics.forward(amplitude[:n] * harmonic)
        return xp.concatenate([harmonic, rest / (math.sqrt(size) * amplitude[n:])])

    def white(self, modes: Any) -> Any:
        guess, (size, n), xp, leading = self.guess, self.guess.harmonics.shape, self.xp, []
        if n == size:
            centre, scale = self._banded()
            pixels = guess.harmonics.forward((modes - centre) / scale) / size
        else:
            amplitude, gain, sd = self._given_pixels()
            pixels = self._to_pixels(amplitude * modes)
            leading = [(modes[:n] - gain * guess.harmonics.adjoint(pixels)) / sd]
            pixels = pixels - self._to_pixels(guess.amplitude * self.mean)
        foretold = (guess.weights * pixels[guess.pattern.parents]).sum(axis=1)
        missed = pixels - self.shrink * foretold - self.shift
        return xp.concatenate([*leading, missed / (guess.sd * xp.sqrt(self.shrink))])

    def log_det(self) -> Any:
        (size, n), log = self.guess.harmonics.shape, self.xp.log
        of_pixels = log(self.guess.sd).sum() + log(self.shrink).sum() / 2
        if n == size:
            return of_pixels + log(self._banded()[1]).sum() + size * math.log(size) / 2
        amplitude, _, sd = self._given_pixels()
        return of_pixels + log(sd).sum() - size * log(math.sqrt(size) * amplitude[-1])

    def _banded(self) -> tuple[Any, Any]:
        guess, size = self.guess, self.guess.harmonics.shape[0]
        shrink = 1 / (guess.looseness + (1 - guess.looseness) * self.power)
        centre = self.mean * (self.xp.sqrt(self.power) * shrink)[guess.band]
        return centre, self.xp.sqrt(shrink)[guess.band] / (size * guess.amplitude)

    def _given_pixels(self) -> tuple[Any, Any, Any]:
        """Each mode's amplitude; and for the harmonics, the gain and sd of their Wiener filter."""
        size, n = self.guess.harmonics.shape
        amplitude = self.guess.amplitude * self.xp.sqrt(self.power)[self.guess.band]
        total = amplitude[:n] ** 2 + amplitude[-1] ** 2
        return amplitude, amplitude[:n] / (size * total), amplitude[-1] / self.xp.sqrt(total)

    def _to_pixels(self, coefficients: Any) -> Any:
        size, n = self.guess.harmonics.shape
        return self.guess.harmonics.forward(coefficients[:n]) + math.sqrt(size) * coefficients[n:]


def _prior_root(space: Space, amplitude: Array, count: int) -> tuple[Pattern, Array]:
    """Rows that turn each pixel, and then its parents, into a standard normal."""
    size, n = math.prod(space.domain_shape), space.n_harmonics
    if isinstance(space, Grid):  # the field is white noise, seen through a beam
        kernel = space.synthesize(amplitude).reshape(space.domain_shape)
        space, beam = Grid(space.domain_shape), Beam(kernel=np.fft.fftshift(kernel))
    else:
        beam = Beam(kernel=amplitude[np.arange(math.isqrt(n)) ** 2])
    smoothing = Smoothing.of(beam, space, np.arange(size))
    sets = earlier_neighbours(smoothing.places, smoothing.period, smoothing.level, count)
    present, unit = sets >= 0, np.eye(count + 1)
    smooth, white = np.sum(amplitude[:n] ** 2), np.sum(amplitude[n:] ** 2)
    matrices = smooth * smoothing.between(sets[:, :, None], sets[:, None, :])
    matrices *= present[:, :, None] & present[:, None, :]
    matrices[:, unit > 0] = (1 + _JITTER) * smooth + white
    column = np.linalg.solve(matrices, unit[0])
    order = np.argsort(-smoothing.level, kind="stable")
    parents = np.where(present, sets, sets[:, :1])[:, 1:]
    return Pattern(*(x.astype(np.uint32) for x in (order, parents))), column / column[:, :1] ** 0.5
