"""Coordinates behind a beam, which follow the curve that the data leave the field on.

The data fix a blurred exp(s). Detail finer than the beam adds to that average, so the broad modes
must sink as it grows. In straight coordinates that is a narrow, curved valley, where NUTS diverges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...backend.ops import matmul

_PINNED = 30.0  # the data's precision over the prior's, in a direction that counts as fixed
_RINGING = 0.05  # the negative share of a response that still counts as an average


@dataclass(frozen=True, eq=False)
class Shear:
    """Moves the modes along the pinned directions, by a function of all the others.

    Such a shear has a unit Jacobian, and its opposite undoes it. Its parts may be tensors.
    """

    mean: Any
    to_detail: Any  # from the modes to s at the sites, without the pinned directions
    shares: Any  # of each site in each datum
    usual: Any  # the excess at the guessed spectrum, which the mean already allows for
    gain: Any  # from relative errors of the data to the pinned directions
    pinned: Any  # those directions, as rows
    left: Any  # of the prior's variance along each, at the guessed spectrum

    @classmethod
    def about(
        cls, parts: Array, whiten: Callable[[Array], Array], mean: Array, to_sites: Array
    ) -> "Shear | None":
        """`parts` are what each site adds to each datum's signal.

        None unless every datum is an average of the field.
        """
        signal = parts.sum(axis=0)
        if not (parts.clip(max=0).sum(axis=0) > -_RINGING * signal).all():
            return None
        design = whiten(to_sites @ parts)
        values, vectors = np.linalg.eigh(design @ design.T)
        pinned, free = vectors[:, values > _PINNED], vectors[:, values <= _PINNED]
        if not (pinned.size and free.size):
            return None
        detail, shares = free.T @ to_sites, parts.clip(0) / parts.clip(0).sum(axis=0)
        variance = 1 / (1 + values[values <= _PINNED]) @ detail**2
        source = whiten(np.diag(signal)) @ design.T @ pinned
        left = 1 / (1 + values[values > _PINNED])
        return cls(
            mean, free @ detail, shares, variance @ shares / 2, source * left, pinned.T, left
        )

    def shift(self, modes: Any, amplitude: Any, xp: Any = np) -> Any:
        """`amplitude` is each mode's, over that at the guessed spectrum."""
        detail = matmul(amplitude * modes - self.mean, self.to_detail)
        excess = xp.log(matmul(xp.exp(detail), self.shares)) - matmul(detail, self.shares)
        # A direction that loses its power is no longer pinned, and must not be forced to move.
        prior_precision = matmul(amplitude**-2.0, self.pinned**2, transposed=True)
        along = matmul(self.usual - excess, self.gain) / (1 + self.left * (prior_precision - 1))
        return matmul(along, self.pinned) / amplitude
