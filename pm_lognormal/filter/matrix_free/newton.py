"""One Newton step in the mean of the field, and in the covariates' coefficients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .absorption import Absorption
from .state import State
from .system import System


class NewtonStep(NamedTuple):
    modes: Array  # followed by the covariates' coefficients
    pixels: Array
    sites: Array
    decrement: float
    succeeded: bool
    absorption: Absorption | None

    @classmethod
    def solve(
        cls,
        system: System,
        absorption: Absorption | None,
        downhill: Array,
        slope: Array,
        tolerance: float,
    ) -> "NewtonStep":
        """`downhill` and `slope` are minus the gradients in the modes and in the coefficients."""
        modes, pixels, succeeded = system.solve(downhill[None], tolerance)
        modes, pixels = modes[0].astype(float), pixels[0].astype(float) * system.unit
        sites, decrement = system.sites.forward(pixels), float(modes @ downhill)
        if absorption:
            slope = slope - absorption.modes @ downhill
            change = absorption.covariance @ slope
            modes = np.append(modes - change @ absorption.modes, change)
            pixels, sites = pixels + change @ absorption.pixels, sites + change @ absorption.sites
            decrement += change @ slope
        return cls(modes, pixels, sites, decrement, succeeded, absorption)

    def taken(self, state: State, share: float = 1.0) -> State:
        modes, others = np.split(share * self.modes, [state.coefficients.size])
        return replace(
            state,
            coefficients=state.coefficients + modes,
            of_covariates=state.of_covariates + others,
            mimics=self.absorption.modes if self.absorption else state.mimics,
        )
