"""A spectrum that is given, not inferred."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError
from ..spaces.bands import Bands
from ..spaces.space import Space
from .symbolic import refuse_tensor

Spectrum = Callable[[Array], Any]
LEAST_POWER = 1e-300  # stands for none, and has a logarithm and a root with a gradient


@dataclass(frozen=True)
class KnownSpectrum:
    """Fix the spectrum to `power(k)`. With the identity link the fit is the Wiener filter.

    In `gaussian_field`, `power` may compute with PyMC variables, whose values are then inferred.
    """

    power: Spectrum

    def __post_init__(self) -> None:
        if not callable(self.power):
            raise InputError("A known spectrum must be a function of k.")

    def on_modes(self, space: Space) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            power = self.power(space.k)
        refuse_tensor(power, "The spectrum")
        power = as_array(power, "spectrum")
        if power.shape not in ((), space.k.shape):
            raise InputError("The spectrum must return one value for each k that it is given.")
        power = np.broadcast_to(power, space.k.shape)
        invalid = ~(np.isfinite(power) & (power >= 0))
        if invalid.any():
            mode = np.argmax(invalid)
            raise InputError(
                f"The spectrum must be finite and not negative, but is {power[mode]:g} "
                f"at k = {space.k[mode]:g}."
            )
        if not power.any():
            raise InputError("The spectrum is zero at every k.")
        return power

    def on_bands(self, space: Space, bands: Bands) -> tuple[Array, Array]:
        """The log of each band's mean power, and each mode's power relative to its band's."""
        power = self.on_modes(space)
        mean = np.maximum(bands.sum(power) / np.bincount(bands.of_mode), LEAST_POWER)
        return np.log(mean), power / mean[bands.of_mode]

    def describe(self) -> dict[str, Any]:
        return {"known": True}
