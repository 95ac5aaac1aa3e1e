"""The prior on the field: Gaussian modes, whose power is shared band by band."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spaces.bands import Bands, make_bands
from ..spaces.space import Space
from .known import KnownSpectrum
from .prior import BandPrior, SpectrumPrior


@dataclass(frozen=True, eq=False)
class FieldPrior:
    """s = offset + Y (amplitude xi), with xi standard normal and amplitude^2 = P / V."""

    space: Space
    bands: Bands
    offset: float
    spectrum: BandPrior | None  # None: it is known
    log_power: Array  # the known spectrum, or the centre of the prior
    profile: Array | float  # each mode's power over its band's: a known spectrum is not binned

    @classmethod
    def build(
        cls, space: Space, prior: Any, bands: Any = "auto", offset: float = 0.0, scale: float = 1.0
    ) -> "FieldPrior":
        grouped = make_bands(space, bands)
        if isinstance(prior, KnownSpectrum):
            return cls(space, grouped, offset, None, *prior.on_bands(space, grouped))
        if not isinstance(prior, SpectrumPrior):
            raise InputError("The prior must be a SpectrumPrior or a KnownSpectrum.")
        spectrum = prior.on_bands(space, grouped, scale)
        return cls(space, grouped, offset, spectrum, spectrum.centre, 1.0)

    @property
    def proper(self) -> bool:
        return self.spectrum is None or self.spectrum.proper

    def amplitude(self, log_power: Array) -> Array:
        """The prior sd of each mode."""
        per_band = np.exp((log_power - math.log(self.space.volume)) / 2)
        return per_band[..., self.bands.of_mode] * np.sqrt(self.profile)
