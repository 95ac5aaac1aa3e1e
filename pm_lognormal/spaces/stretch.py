"""Geometric anisotropy: structures that are longer in one direction than in another.

Users state a stretch as (ratio, angle in degrees) on a plane, and as one relative length for each
of three axes. Engines learn two free parameters instead, which are zero for no stretch. They weigh
two symmetric matrices without trace, whose sum has as its exponential the map that stretches an
isotropic field. The parameters' norm is then the log of the ratio.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError

Stretch = tuple[float, ...]

AUTO = "auto"
N_PARAMETERS = 2
_FALSE_ALARMS = 0.02  # the share of isotropic fields that get a stretch
LEAST_GAIN = -math.log(_FALSE_ALARMS)  # Wilks: with two parameters the gain is exponential
_GENERATORS = {
    2: np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / 2,
    3: np.array([np.diag([1, -1, 0]), np.diag([1, 1, -2]) / math.sqrt(3)]) / 2,
}


def checked(stretch: Any, ndim: int) -> Stretch:
    wrong = InputError(
        'A stretch is "auto", a positive ratio and an angle on a grid of two axes, '
        "or a positive relative length for each of three."
    )
    if isinstance(stretch, str) or ndim not in _GENERATORS:
        raise wrong
    values = as_array(stretch, "stretch")
    if values.shape != (ndim,) or not np.isfinite(values).all():
        raise wrong
    if (values[: 1 if ndim == 2 else 3] <= 0).any():
        raise wrong
    return tuple(values.tolist())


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

    @property
    def kept(self) -> bool:
        return self.gain > LEAST_GAIN

    @property
    def value(self) -> Stretch:
        return from_parameters(self.parameters, self.ndim)

    @property
    def stretch(self) -> Stretch | None:
        """For the space that the fit uses."""
        return self.value if self.kept else None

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
        value = mirrored(self.value) if is_mirrored else self.value
        labels = ("ratio", "angle") if self.ndim == 2 else ("x", "y", "z")
        numbers: dict[str, Any] = {"stretch_kept": int(self.kept), "stretch_gain": float(self.gain)}
        for label, x, sd in zip(labels, value, self.sd, strict=True):
            numbers |= {f"stretch_{label}": x, f"stretch_{label}_sd": sd}
        found = f"{in_words(value, names, self.sd)} (stretch='none' undoes it)"
        return numbers | {"stretch": found if self.kept else "none: the data do not ask for one"}
