"""Power that the instrument misses still shows in the data, through the square of s in exp(s)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM
from ...priors.field import FieldPrior

_WHITENESS = 0.5  # the remainder's power near the resolution limit, over that at k = 0
_MOST_VARIANCE = 30.0


@dataclass(frozen=True, eq=False)
class Remainder:
    """The power that exp(s) has beyond its linear part. All powers are over those at `hyper`."""

    field: FieldPrior
    hyper: Array
    fisher: Array
    resolved: Array

    def added_to(self, powers: Array) -> Array:
        """Rows of them, each followed by the noise's, as the data see them."""
        seen, power, usual = powers.copy(), powers[:, SPECTRUM], self._usual
        seen[:, SPECTRUM] += np.maximum((self._at(power) - usual) / (1 + usual), -power / 2)
        return seen

    @cached_property
    def _share(self) -> Array:
        """Of the signal, in the variance of a band's data."""
        own = 2 * np.diag(self.fisher)[SPECTRUM] / np.maximum(self.resolved, 1e-300)
        return np.maximum(self.resolved / self.field.bands.modes, own).clip(1e-5, 1 - 1e-9)

    @cached_property
    def _usual(self) -> Array:
        return self._at(np.ones((1, self.resolved.size)))

    def _at(self, power: Array) -> Array:
        """It comes from the unresolved modes at higher k, and is white below them."""
        modes = self.field.bands.modes
        usual = np.exp(self.hyper[SPECTRUM]) / self.field.space.volume
        fixed = self.resolved / modes * power / (1 + self._share * (power - 1))
        unresolved = usual * power * (1 - fixed).clip(0)
        variance = (unresolved[:, 1:] @ modes[1:, None]).clip(1e-4, _MOST_VARIANCE)
        above = np.cumsum((modes * unresolved**2)[:, ::-1], axis=1)[:, ::-1]
        return _WHITENESS * (np.expm1(variance) - variance) / variance**2 * above / usual
