"""Where each datum sees one pixel, the same power in every band mimics the noise.

With even noise it does so exactly, and only the weak prior tells the two apart. The slope of G
along that trade is then a small difference between a sum over the bands and a sum over the sites.
The probes give each to a part in a thousand, and with 100,000 data such an error outweighs the
prior a hundredfold. So the share of the noise that white power mimics takes its slope from the
bands alone, and the error cancels.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import TINY, Array
from ...problem import Problem
from ...responses.response import Points
from ...spaces.grid import Grid
from .internal_energy import EnergyTerms

_SMALL = 0.25  # a variance of s, up to which exp(s) is about linear
_EVEN = 0.999  # from this share on, what is left of the noise is below the medium's own error


def white_bands(problem: Problem) -> Array:
    """Those that add up to white noise, if it and they are both inferred; else none."""
    field, measurement = problem.field_prior, problem.measurement
    white = np.zeros(len(field.bands), bool)
    on_pixels = measurement.is_local and not isinstance(problem.response, Points)
    if on_pixels and measurement.noise.inferred and field.spectrum:
        white[:] = isinstance(problem.space, Grid)
        white[-1] |= field.bands.has_remainder
    return white


@dataclass(frozen=True)
class Mimicry:
    variance: float  # of the white field that is most like the noise, by least squares
    is_exact: bool
    trust: float  # in the likeness, which under the exp link holds only for a small variance
    slope: float  # of G in the log of that variance, summed over the sites

    @classmethod
    def of(cls, terms: EnergyTerms, site_variance: Array, is_linear: bool) -> "Mimicry":
        curvature, strength = terms.curvature.diagonal, terms.fisher.strength
        unfixed = 1 - curvature * site_variance
        of_noise = unfixed.clip(0, 1)
        of_white = of_noise * strength
        shared = of_noise @ of_white
        variance = shared / (of_white @ of_white + TINY)
        slope = variance * (curvature @ unfixed - terms.score @ terms.score) / 2
        trust = 1.0 if is_linear else special.expit(4 * math.log(_SMALL / (variance + TINY)))
        is_exact = trust * variance * shared > _EVEN * (of_noise @ of_noise)
        return cls(variance + TINY, is_exact, trust, slope)

    def log_signal_to_noise(self, problem: Problem, log_power: Array) -> Array:
        pixel = problem.space.volume / math.prod(problem.space.domain_shape)
        return log_power - math.log(pixel) - math.log(self.variance)
