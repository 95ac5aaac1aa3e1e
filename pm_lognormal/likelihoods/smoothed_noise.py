"""The noise of a restored image: white noise that a beam has blurred."""

import warnings
from typing import Any

from ..arrays import Array
from ..errors import FitWarning, InputError
from ..responses.beam import Beam
from ..spaces.space import Space
from .correlation import Correlation
from .smoothing import Smoothing
from .vecchia import vecchia

WHITE_SHARE = 1e-3  # of the variance; without it the finest scales would have no noise at all
# Below this correlation of neighbours, the blurred noise exceeds the white share on every scale.
_MOST_CORRELATION = 0.6


class SmoothedNoise:
    """White noise, blurred by a `Beam` and scaled to `sd`: one number, a map, or None to infer it.

    The data must be an image of the space. A thousandth of the variance is taken to be white.
    To infer the sd, only pixels about two thirds of a beam apart are used: closer ones differ by
    less than that white share, which would pass for a lower level.
    """

    def __init__(self, sd: Any, beam: Beam) -> None:
        if not isinstance(beam, Beam):
            raise InputError(f"Smoothed noise needs a Beam, not {type(beam).__name__}.")
        self.sd, self.beam = sd, beam

    def usable(self, space: Space, observed: Array) -> Array:
        """Those of the pixels `observed` that enter the likelihood."""
        if self.sd is not None:
            return observed
        kept = observed[Smoothing.of(self.beam, space, observed).thinned(_MOST_CORRELATION)]
        if kept.size < observed.size:
            message = (
                f"To infer the level of smoothed noise, {kept.size:,} of the {observed.size:,} "
                "pixels are used, about two thirds of a beam apart: give the level to use them all."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        return kept

    def correlation(self, space: Space, observed: Array) -> Correlation:
        return vecchia(Smoothing.of(self.beam, space, observed), WHITE_SHARE)
