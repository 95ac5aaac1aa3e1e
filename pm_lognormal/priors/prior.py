"""The prior on an unknown spectrum: inverse-gamma bands, smoothness, anchors and a ceiling."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.bands import Bands
from ..spaces.space import Space
from .smoothness import curvature_rows, slope_rows, slopes
from .symbolic import is_tensor, refuse_tensor

PerBand = float | Array | list[float] | Callable[[Array], Any]

_LOWEST_MODE_VARIANCE = 0.05  # in units of scale^2: a few dozen such modes make up the field
# At two sds: a factor of 20 in amplitude, or any slope from rising to steeper than the paper's.
_LEVEL_SD, _SLOPE_SD, _REMAINDER_SD = 3.0, 2.0, 3.0
# The ceiling is a factor 1 / (1 + (variance of s / this)^2), in units of scale^2. However high the
# variance, it pulls no harder than four measured modes do, so data overrule it.
_CEILING = 2.5
IMPROPER = (
    "The prior on the spectrum is improper, so there is nothing to sample or average over: use "
    'the default SpectrumPrior(), which is anchored, or method="filter".'
)


@dataclass(frozen=True, eq=False)
class SpectrumPrior:
    """The prior on the power spectrum. Each of the first four may vary with k.

    Give one number, a function of k, or one number per band (monopole first). In `gaussian_field`
    they may be PyMC variables.

    alpha, q: the inverse-gamma density P^-alpha exp(-q / P) of a band; (1, 0) is flat in log P.
    curvature_variance: the paper's sigma_p^2, on the second logarithmic derivative; None: no term.
    slope_variance: the same on the first logarithmic derivative.
    anchored: weakly hold the level, the slope and the monopole, which makes the prior proper, and
        put a soft ceiling on the variance of s, which makes its draws plausible fields.
    scale: the size of the fluctuations of s that the anchors expect. By default 1 under the exp
        link, and the spread of the data under the identity link.
    """

    alpha: PerBand = 1.0
    q: PerBand = 0.0
    curvature_variance: PerBand | None = 10.0
    slope_variance: PerBand | None = None
    anchored: bool = True
    scale: float | None = None

    def __post_init__(self) -> None:
        for name in ("alpha", "q", "curvature_variance", "slope_variance", "scale"):
            value = getattr(self, name)
            if value is not None and not callable(value) and not is_tensor(value):
                object.__setattr__(self, name, _checked(value, name).tolist())

    @classmethod
    def paper(cls, curvature_variance: PerBand | None = 100.0) -> "SpectrumPrior":
        """The paper's Jeffreys limit. It is improper: the filter takes it, NUTS does not."""
        return cls(curvature_variance=curvature_variance, anchored=False)

    @property
    def is_free_of_units(self) -> bool:
        """Whether it means the same for a field and for its logarithm."""
        return self.scale is None and isinstance(self.q, float) and self.q == 0

    def on_bands(self, space: Space, bands: Bands, scale: float = 1.0, xp: Any = np) -> "BandPrior":
        """This prior in arrays, or with `xp=pytensor.tensor` in tensors.

        `scale` serves where the prior names none.
        """
        n, k = bands.n_harmonic, bands.k[: bands.n_harmonic]
        remainder = np.zeros(len(bands) - n)
        alpha = xp.concatenate([self._values("alpha", k, xp), remainder + 1])
        q = xp.concatenate([self._values("q", k, xp), remainder])

        def widen(rows: Array) -> Array:
            before, after = (xp.zeros((rows.shape[0], width)) for width in (1, remainder.size))
            return xp.concatenate([before, rows, after], axis=1)

        smoothness = [np.zeros((0, len(bands)))]
        for name, penalty in (
            ("curvature_variance", curvature_rows),
            ("slope_variance", slope_rows),
        ):
            if getattr(self, name) is not None:
                smoothness.append(widen(penalty(k[1:], self._values(name, k, xp, skip=1))))

        if xp is np:
            refuse_tensor(self.scale, "scale")
        unit_power = space.volume * (scale if self.scale is None else self.scale) ** 2
        level = xp.log(_LOWEST_MODE_VARIANCE * unit_power)
        # A slope of -ndim puts the same variance into every octave.
        sloped = level - space.ndim * np.log(bands.k[1:] / k[1])
        centre = xp.concatenate([xp.log(unit_power)[None], sloped])
        anchors, ceiling = [np.zeros((0, len(bands)))], np.zeros(len(bands))
        if self.anchored:
            anchors += [widen(np.eye(1, n - 1) / _LEVEL_SD), widen(slopes(k[1:])[:1] / _SLOPE_SD)]
            ceiling = np.append(0, bands.modes[1:]) / (_CEILING * unit_power)
            unbounded = (bands.k == 0) & ((alpha <= 1) | (q <= 0))  # the monopole, if left free
            alpha = xp.where(unbounded, xp.maximum(alpha, 2.0), alpha)
            q = xp.where(unbounded & (q <= 0), unit_power, q)
        if bands.has_remainder:
            anchors.append(np.diff(np.eye(len(bands))[-2:], axis=0) / _REMAINDER_SD)
        rows = xp.concatenate(smoothness), xp.concatenate(anchors)
        return BandPrior(alpha, q, *rows, centre, ceiling)

    def describe(self) -> dict[str, Any]:
        return {
            name: "function" if callable(value) else "variable" if is_tensor(value) else value
            for name, value in vars(self).items()
        }

    def _values(self, name: str, k: Array, xp: Any, skip: int = 0) -> Array:
        value = getattr(self, name)
        value = value(k[skip:]) if callable(value) else value
        if xp is not np and is_tensor(value):
            if value.ndim > 1 or value.type.shape not in [(), (None,), k.shape, k[skip:].shape]:
                raise InputError(
                    f"{name} has shape {value.type.shape}, but there are {k.size} bands."
                )
            count = k.size - skip
            return (xp.specify_shape(value[-count:], count) if value.ndim else value) * np.ones(
                count
            )
        refuse_tensor(value, name)
        values = _checked(value, name)
        if values.shape == k.shape:
            return values[skip:]
        if values.shape not in ((), k[skip:].shape):
            raise InputError(f"{name} has {values.size} values, but there are {k.size} bands.")
        return np.broadcast_to(values, k[skip:].shape)


@dataclass(frozen=True, eq=False)
class BandPrior:
    """Minus the log prior of p = log P, up to a constant:

    (alpha - 1) . p + q . exp(-p) + |smoothness p|^2 / 2 + |anchors (p - centre)|^2 / 2
        + log(1 + (ceiling . exp(p))^2)

    Every term is convex. `ceiling . exp(p)` is the variance of s about its mean, over its ceiling.
    """

    alpha: Array
    q: Array
    smoothness: Array
    anchors: Array
    centre: Array
    ceiling: Array

    @cached_property
    def precision(self) -> Array:
        return self.smoothness.T @ self.smoothness + self.anchors.T @ self.anchors

    @cached_property
    def proper(self) -> bool:
        held = np.eye(self.q.size)[(self.alpha > 1) & (self.q > 0)]
        rows = np.vstack([self.smoothness, self.anchors, held])
        rows = rows[rows.any(axis=1)]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return bool(len(rows) and np.linalg.matrix_rank(rows) == self.q.size)

    def without_monopole(self) -> "BandPrior":
        return BandPrior(*(getattr(self, part.name)[..., 1:] for part in fields(self)))

    def energy(self, p: Array) -> Any:
        """Of one spectrum, or of each row of several."""
        rough, adrift = p @ self.smoothness.T, (p - self.centre) @ self.anchors.T
        gamma = (p - self.centre) @ (self.alpha - 1) + self._cutoff(p).sum(axis=-1)
        squares = np.vecdot(rough, rough) + np.vecdot(adrift, adrift)
        return gamma + squares / 2 + self.ceiling_energy(p)

    def gradient(self, p: Array) -> Array:
        rough, adrift = p @ self.smoothness.T, (p - self.centre) @ self.anchors.T
        _, pull, shares = self._excess(p)
        gamma = self.alpha - 1 - self._cutoff(p)
        return gamma + rough @ self.smoothness + adrift @ self.anchors + (pull * shares.T).T

    def hessian(self, p: Array) -> Array:
        _, pull, shares = self._excess(p)
        ceiling = pull * (np.diag(shares) + (1 - pull) * np.outer(shares, shares))
        return self.precision + np.diag(self._cutoff(p)) + ceiling

    def ceiling_energy(self, p: Array) -> Any:
        return self._excess(p)[0]

    def _excess(self, p: Array) -> tuple[Any, Any, Array]:
        """The ceiling's energy, its derivative in log variance, and the bands' shares of that."""
        if not self.ceiling.any():
            return 0.0, 0.0, self.ceiling
        counted = np.where(self.ceiling > 0, p, -np.inf)
        largest = counted.max(axis=-1, keepdims=True)
        parts = self.ceiling * np.exp(counted - largest)
        total = parts.sum(axis=-1, keepdims=True)
        energy = np.logaddexp(0, 2 * (np.log(total) + largest)[..., 0])
        return energy, -2 * np.expm1(-energy), parts / total

    def _cutoff(self, p: Array) -> Array:
        cutoff, held = np.zeros(p.shape), self.q > 0
        cutoff[..., held] = self.q[held] * np.exp(-p[..., held])
        return cutoff


def _checked(value: Any, name: str) -> Array:
    values = as_array(value, name)
    least = {"alpha": 1, "q": 0}.get(name)
    valid = values > 0 if least is None else (values >= least) & np.isfinite(values)
    if not valid.all():
        rule = "positive" if least is None else f"finite and at least {least}"
        raise InputError(f"{name} must be {rule}, not {values[~valid].flat[0]:g}.")
    return values
