"""Detection limits: a datum at its limit says only on which side of it the value lay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError
from .expectation import ExpectedLikelihood, by_quadrature
from .gaussian import hazard
from .likelihood import Factor, Lift, Likelihood
from .links import Link
from .per_datum import per_datum, real_values

_SHARED = (
    "name",
    "parameter",
    "noise",
    "misfit_name",
    "is_discrete",
    "needs_positive_signal",
    "has_outliers",
)
_STEP = 1e-4  # in h, of a central difference


@dataclass(frozen=True, eq=False)
class Censored(Likelihood):
    """The data are those of `inner`, clipped to each one's limits, which may be infinite."""

    inner: Likelihood
    lower: Array
    upper: Array
    floor: float | None = None  # a lower limit that was not given, but read off a pile of zeros

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.inner, name) for name in _SHARED})

    @classmethod
    def of(cls, inner: Likelihood, censored: Any, data: Array, observed: Array) -> Likelihood:
        values = real_values(data, observed, "Censoring")
        if np.asarray(censored).dtype == bool:
            raise InputError(
                "True and False do not say on which side data are censored: "
                "give -1 for below the value, +1 for above it, and 0 for measured."
            )
        side = per_datum(censored, "censoring", data, observed)
        if (invalid := ~np.isin(side, (-1, 0, 1))).any():
            raise InputError(
                "censored must be -1 (below the value), +1 (above it) or 0 (measured), "
                f"but is {side[invalid][0]:g} at datum {observed[invalid][0]}."
            )
        if side.all():
            raise InputError("Every datum is censored, so none sets the level of the field.")
        if not side.any():
            return inner
        if inner.noise.correlation is not None:
            raise InputError("Censored data need independent noise, but this noise is correlated.")
        limits = _lower_limits(values, side), -_lower_limits(-values, -side)
        return cls(inner, *limits).centred_on(values[side == 0])

    def centred_on(self, measured: Array) -> Self:
        """Data that pile up at a limit would make the noise look far smaller than it is."""
        if not (self.noise.inferred and np.ptp(measured) > 1e-6 * np.abs(measured).max()):
            return self
        return replace(self, inner=self.inner.centred_on(measured))

    def side(self, data: Array) -> Array:
        """-1 for each datum at its lower limit, +1 at its upper one, else 0."""
        return (data >= self.upper).astype(int) - (data <= self.lower)

    def for_data(self, data: Array) -> Self:
        return replace(self, inner=self.inner.for_data(data))

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.inner.take(rows), self.lower[rows], self.upper[rows])

    def as_signal(self, data: Array) -> Array:
        return self.inner.as_signal(data)

    def value(self, factor: Factor = 1.0) -> Any:
        return self.inner.value(factor)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()

    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._mended(self.inner.log_density, _log_tail, data, signal, factor)

    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return self.inner.log_tail(data, signal, side, factor)

    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array:
        return self.inner.quantile(probability, signal, factor).clip(self.lower, self.upper)

    def mean(self, signal: Array) -> Array:
        """Of the values before they are clipped."""
        return self.inner.mean(signal)

    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array:
        return self.inner.draw(signal, rng, factor).clip(self.lower, self.upper)

    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._mended(self.inner.misfit, _tail_misfit, data, signal, factor)

    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._mended(self.inner.score, type(self.inner).tail_score, data, signal, factor)

    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        return self.inner.tail_score(data, signal, side, factor)

    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self.inner.information(data, signal, factor) * self._share(data, signal, factor)

    def credence(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.where(self.side(data), 1.0, self.inner.credence(data, signal, factor))

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return self._mended(self.inner.parameter_score, _tail_by_h, data, signal, factor)

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        whole = self.inner.parameter_information(data, signal, factor)
        return whole * self._share(data, signal, factor)

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """The measured data keep any closed form that they have."""
        hidden = self.side(data) != 0
        seen, limits = ((data[at], link, mean[at], variance[at]) for at in (~hidden, hidden))
        a = self.inner.take(~hidden).expected(*seen, precision)
        b = by_quadrature(self.take(hidden), *limits, precision)
        score, curvature, fisher = rows = np.empty((3, data.size))
        for at, part in ((~hidden, a), (hidden, b)):
            rows[:, at] = part.score, part.curvature, part.fisher
        deviance, chi_square = a.deviance + b.deviance, a.chi_square + b.chi_square
        return ExpectedLikelihood(deviance, score, curvature, fisher, chi_square)

    def reweighting(self, data: Array, start: float, end: float) -> Factor:
        return np.where(self.side(data), 1.0, self.inner.reweighting(data, start, end))

    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        import pymc as pm

        kind, parameters = self.inner.distribution(signal, lift, log_factor)
        limits = {
            name: lift(f"{name}_limit", x) if np.isfinite(x).any() else None
            for name, x in (("lower", self.lower), ("upper", self.upper))
        }
        return pm.Censored, {"dist": kind.dist(**parameters), **limits}

    def _share(self, data: Array, signal: Array, factor: Factor) -> Array:
        return self._mended(lambda *_: np.ones(signal.shape), _tail_share, data, signal, factor)

    def _mended(
        self, measured: Callable, in_tail: Callable, data: Array, signal: Array, factor: Factor
    ) -> Array:
        values, side = measured(data, signal, factor), self.side(data)
        at = np.flatnonzero(side)
        values[..., at] = in_tail(self.inner.take(at), data[at], signal[..., at], side[at], factor)
        return values


def _lower_limits(values: Array, side: Array) -> Array:
    """One limit that all censored data share held for the measured ones too, as new draws need."""
    limits = np.unique(values[side < 0])
    shared = limits[0] if limits.size == 1 else -np.inf
    return np.where(side < 0, values, np.where(values > shared, shared, -np.inf))


def _log_tail(inner: Likelihood, *arguments: Any) -> Array:
    return inner.log_tail(*arguments)


def _tail_by_h(inner: Likelihood, data: Array, signal: Array, side: Array, factor: Factor) -> Array:
    up, down = (
        inner.log_tail(data, signal, side, factor * math.exp(h / 2)) for h in (_STEP, -_STEP)
    )
    return (up - down) / (2 * _STEP)


def _normal_score(inner: Likelihood, *arguments: Any) -> Array:
    """The z beyond which a Gaussian has the same tail. Past the clip, nothing changes."""
    return -special.ndtri_exp(inner.log_tail(*arguments)).clip(-1e4, 30)


def _tail_misfit(inner: Likelihood, *arguments: Any) -> Array:
    """The mean of z^2 over that Gaussian tail."""
    z = _normal_score(inner, *arguments)
    return 1 + z * hazard(z)


def _tail_share(inner: Likelihood, *arguments: Any) -> Array:
    """The curvature of the log of that Gaussian tail, over a measured datum's."""
    z = _normal_score(inner, *arguments)
    return (hazard(z) * (hazard(z) - z)).clip(0, 1)
