"""The noise of a restored image: white noise that a beam has blurred.

On the finest scales it has no power, so the model adds a white share. The data do not have that
share, and a fit would lower the noise level, or a blurred signal's power, to make up for it.
Hence the two special cases here.
"""

import math
import warnings
from typing import Any

import numpy as np

from ..arrays import Array, rms
from ..errors import FitWarning, InputError
from ..responses.beam import Beam
from ..spaces.space import Space
from .smoothing import Smoothing
from .vecchia import SparseCorrelation, vecchia

WHITE_SHARE = 1e-3  # of the variance
# Below this correlation of neighbours, the blurred noise exceeds the white share on every scale.
_MOST_CORRELATION = 0.6
_FEWEST = 16  # values, which give their sd to a fifth
_CLIP = 4.0  # in robust sd: it drops sources, and a ten-thousandth of the noise


class SmoothedNoise:
    """White noise, blurred by a `Beam` and scaled to `sd`: one number, a map, or None to infer it.

    The data must be an image of the space. A thousandth of the variance is taken to be white.
    Behind a response, only pixels about two thirds of a beam apart are used.
    """

    def __init__(self, sd: Any, beam: Beam) -> None:
        if not isinstance(beam, Beam):
            raise InputError(f"Smoothed noise needs a Beam, not {type(beam).__name__}.")
        self.sd, self.beam = sd, beam

    def draw(self, space: Space, observed: Array, rng: np.random.Generator) -> Array:
        """Of unit variance."""
        blur = Smoothing.of(self.beam, space, observed).blur
        return blur.forward(rng.standard_normal(blur.shape[1]))

    def correlation(self, space: Space, observed: Array) -> SparseCorrelation:
        return vecchia(Smoothing.of(self.beam, space, observed), WHITE_SHARE)

    def thinned(self, space: Space, observed: Array) -> Array:
        """Those of the pixels `observed` that fix an image whose signal is blurred too."""
        kept = observed[Smoothing.of(self.beam, space, observed).thinned(_MOST_CORRELATION)]
        if kept.size < observed.size:
            message = (
                f"Signal and noise are both blurred, so the fit uses {kept.size:,} of the "
                f"{observed.size:,} pixels, about two thirds of a beam apart: they fix the others."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        return kept


def is_too_smooth(correlation: SparseCorrelation, values: Array) -> bool:
    """Whether the white share matters on some scale, and the signal does not clearly cover it."""
    limit = 1.5 * highest_sd(correlation, values)
    return any(blurred < 0.95 and sd < limit for sd, blurred, _ in _scales(correlation, values))


def highest_sd(correlation: SparseCorrelation, values: Array) -> float:
    """The sd of the noise, from the scale on which the signal adds least to it."""
    scales = _scales(correlation, values)
    scales = [scale for scale in scales if scale[1] > 0.5] or scales[-1:]  # not mostly white
    estimates = [(sd / math.sqrt(blurred), count) for sd, blurred, count in scales]
    # Going by each estimate's bound of three sigma keeps a lucky few values from winning.
    return min(estimates, key=lambda e: e[0] * (1 + 3 / math.sqrt(2 * e[1])))[0]


def _scales(correlation: SparseCorrelation, values: Array) -> list[tuple[float, float, int]]:
    """The whitened values of a lattice are the image's detail on its scale.

    From fine to coarse: their rms, the share of their noise that is not white, and their number.
    """
    root, level = correlation.inverse_root, correlation.level
    blurred = (1 - WHITE_SHARE * np.add.reduceat(root.data**2, root.indptr[:-1])).clip(1e-6)
    detail = np.abs(correlation.whiten(values - np.median(values)))
    lattices = [level == n for n in np.flatnonzero(np.bincount(level) >= _FEWEST)] or [level >= 0]
    kept = [on & (detail <= _CLIP * 1.48 * np.median(detail[on])) for on in lattices]
    return [(rms(detail[on]), float(blurred[on].mean()), int(on.sum())) for on in kept]
