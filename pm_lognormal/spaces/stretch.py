"""Geometric anisotropy: structures that are longer in one direction than in another.

Users state a stretch as (ratio, angle in degrees) on a plane, and as one relative length for each
of three axes. Engines learn two free parameters instead, which are zero for no stretch. They weigh
two symmetric matrices without trace, whose sum has as its exponential the map that stretches an
isotropic field. The parameters' norm is then the log of the ratio.

A stretch that changes with scale is a table whose rows are (k, *stretch). Each row is the ellipse
of the wave vectors that count as that k, and log k is interpolated between the ellipses.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError

Stretch = tuple[float, ...]
StretchTable = tuple[Stretch, ...]

AUTO = "auto"
GAPS = "gaps"  # of `read`: "auto" where the map has gaps to fill, and else none
N_PARAMETERS = 2
_FALSE_ALARMS = 0.02  # the share of isotropic fields that get a stretch
LEAST_GAIN = -math.log(_FALSE_ALARMS)  # Wilks: with two parameters the gain is exponential
_GENERATORS = {
    2: np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / 2,
    3: np.array([np.diag([1, -1, 0]), np.diag([1, 1, -2]) / math.sqrt(3)]) / 2,
}


def checked(stretch: Any, ndim: int) -> Stretch | StretchTable:
    wrong = InputError(
        'A stretch is "auto", a positive ratio and an angle on a grid of two axes, a positive '
        "relative length for each of three, or rows of those that each begin with a rising k."
    )
    if isinstance(stretch, str) or ndim not in _GENERATORS:
        raise wrong
    values = as_array(stretch, "stretch")
    is_table = values.ndim == 2 and values.size > 0 and values.shape[1] == ndim + 1
    if not (is_table or values.shape == (ndim,)) or not np.isfinite(values).all():
        raise wrong
    if (values[..., : -1 if ndim == 2 else None] <= 0).any():
        raise wrong
    if is_table and (np.diff(values[:, 0]) <= 0).any():
        raise wrong
    return tuple(map(tuple, values.tolist()) if is_table else values.tolist())


def generators(ndim: int) -> Array:
    """(parameter, axis, axis): the derivatives of the log of `stretching`."""
    return _GENERATORS[ndim]


def to_parameters(stretch: Stretch) -> Array:
    if len(stretch) == 3:
        return 2 * np.einsum("pii,i->p", generators(3), np.log(stretch))
    ratio, twice = stretch[0], math.radians(2 * stretch[1])
    return math.log(ratio) * np.array([math.cos(twice), math.sin(twice)])


def from_parameters(parameters: Array, ndim: int) -> Stretch:
    """A ratio of 1 or more with an angle from 0 to 180, or lengths whose product is 1."""
    if ndim == 3:
        return tuple(np.diag(stretching(parameters, 3)).tolist())
    first, second = parameters
    return math.exp(math.hypot(first, second)), math.degrees(math.atan2(second, first)) / 2 % 180


def stretching(parameters: Array, ndim: int) -> Array:
    """Symmetric, with determinant 1. A wave vector times this has the stretch undone."""
    values, vectors = np.linalg.eigh(np.tensordot(parameters, generators(ndim), 1))
    return np.asarray((vectors * np.exp(values)) @ vectors.T)


def undoing(parameters: Array, ndim: int) -> Array:
    """The inverse of `stretching`: the field is isotropic in places times this."""
    return stretching(-np.asarray(parameters), ndim)


def pixel_parameters(spacing: Array) -> Array:
    """Of the stretch that makes structures equally many pixels long on every axis."""
    return 2 * np.einsum("pii,i->p", generators(spacing.size), np.log(spacing))


def as_ellipses(stretch: Stretch | StretchTable) -> tuple[Array, Array | None]:
    """Parameters, one row for each ellipse, and if the stretch changes, the log k of each."""
    table = np.array(stretch)
    if table.ndim == 1:
        return to_parameters(tuple(table))[None], None
    return np.array([to_parameters(row[1:]) for row in table]), np.log(table[:, 0])


def log_wavenumbers(
    cycles: tuple[Array, ...], spacing: Array, parameters: Array, ellipses: Array | None = None
) -> Array:
    """log k with the stretch undone, of the modes with these cycles per pixel along each axis."""
    vector = [along / dx for along, dx in zip(cycles, spacing, strict=True)]

    def measured(row: Array) -> Array:
        metric = stretching(2 * row, len(vector))
        squared = sum(scale * k**2 for scale, k in zip(np.diag(metric), vector, strict=True))
        if metric[0, 1]:  # a Nyquist mode has no direction
            x, y = (k * (along != -0.5) for k, along in zip(vector[:2], cycles[:2], strict=True))
            squared = squared + 2 * metric[0, 1] * x * y
        return np.asarray(np.log(np.maximum(squared, np.finfo(float).tiny)) / 2)

    log_k = inner = measured(parameters[0])
    for i, row in enumerate(parameters[1:]):
        assert ellipses is not None
        outer = measured(row)
        past, short = np.maximum(inner - ellipses[i], 0), np.maximum(ellipses[i + 1] - outer, 0)
        fraction = past / np.maximum(past + short, np.finfo(float).tiny)
        log_k, inner = log_k + fraction * (outer - log_k), outer
    return log_k


def _rounded(values: Stretch) -> Stretch:
    return tuple(float(f"{x:.4g}") for x in values)


def mirrored(stretch: Stretch) -> Stretch:
    """As it is seen when one axis runs the other way."""
    return stretch if len(stretch) == 3 else (stretch[0], -stretch[1] % 180)


def in_words(stretch: Stretch, names: Any, sd: Stretch | None = None) -> str:
    """`names` are those of the axes."""
    errors = [f" +/- {x:.2g}" for x in sd] if sd else [""] * len(stretch)
    values = [f"{x:.4g}{error}" for x, error in zip(stretch, errors, strict=True)]
    if len(stretch) == 3:
        lengths = ", ".join(f"{x} along {name}" for x, name in zip(values, names, strict=True))
        return f"structures have the relative lengths {lengths}"
    axes = " towards ".join(names)
    return f"structures are {values[0]} times longer along {values[1]} degrees from {axes}"


@dataclass(frozen=True, eq=False)
class LearnedStretch:
    """What an engine found. It is kept only if the data ask for it."""

    ndim: int
    parameters: Array
    covariance: Array
    gain: float  # in log evidence, over no stretch
    by_scale: dict[float, "LearnedStretch"] = field(default_factory=dict)  # by k, if it changes

    @property
    def kept(self) -> bool:
        return self.gain > LEAST_GAIN or bool(self.by_scale)

    @property
    def value(self) -> Stretch:
        return from_parameters(self.parameters, self.ndim)

    @property
    def stretch(self) -> Stretch | StretchTable | None:
        """For the fit. It is rounded, so that another machine can resume the fit's checkpoint."""
        if self.by_scale:
            return tuple(_rounded((k, *found.value)) for k, found in self.by_scale.items())
        return _rounded(self.value) if self.kept else None

    @property
    def sd(self) -> Stretch:
        """Of each number in `value`, to first order."""
        if self.ndim == 3:
            slopes = (np.einsum("pii->pi", generators(3)) * self.value).T
        else:
            ratio, twice = self.value[0], math.radians(2 * self.value[1])
            cos, sin = math.cos(twice), math.sin(twice)
            turn = math.degrees(0.5) / max(math.log(ratio), 1e-9)
            slopes = np.array([[ratio * cos, ratio * sin], [-turn * sin, turn * cos]])
        sd = np.sqrt(np.einsum("ip,pq,iq->i", slopes, self.covariance, slopes)).tolist()
        return tuple(sd) if self.ndim == 3 else (sd[0], min(sd[1], 90.0))

    def attributes(self, names: Any, is_mirrored: bool = False) -> dict[str, Any]:
        """For the root of a result, in the user's axes, which have these `names`."""

        def seen(found: LearnedStretch) -> Stretch:
            return mirrored(found.value) if is_mirrored else found.value

        labels = ("ratio", "angle") if self.ndim == 2 else ("x", "y", "z")
        numbers: dict[str, Any] = {"stretch_kept": int(self.kept), "stretch_gain": float(self.gain)}
        for label, x, sd in zip(labels, seen(self), self.sd, strict=True):
            numbers |= {f"stretch_{label}": x, f"stretch_{label}_sd": sd}
        found = in_words(seen(self), names, self.sd)
        if self.by_scale:
            numbers["stretch_k"] = list(self.by_scale)
            rows = np.array([(seen(x), x.sd) for x in self.by_scale.values()])
            for label, (x, sd) in zip(labels, rows.T, strict=True):
                numbers |= {f"stretch_{label}_at_k": x, f"stretch_{label}_at_k_sd": sd}
            first, last = (", ".join(f"{x:.3g}" for x in row) for row in rows[[0, -1], 0])
            found += f" on the whole, from ({first}) at large scales to ({last}) at small ones"
        found += " (stretch='none' undoes it)"
        return numbers | {"stretch": found if self.kept else "none: the data do not ask for one"}
