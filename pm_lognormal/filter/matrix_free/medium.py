"""A cheap model of D: within each patch, the data act like one even precision.

This is the coherent potential approximation. The even precision is the one that fixes as many modes
as the patch's own data do. The probes correct the model's values, so only its trends matter.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import TINY, Array
from ...priors.field import FieldPrior
from ..equations import hyper_fisher
from .footprint import Footprint

_NEGLIGIBLE = 1e-12  # a share of a patch's modes
_TOLERANCE = 2e-4  # on the log of the even precision, which the probes correct anyway
_LEAST_SLOPE, _REACH = 0.05, 2.0  # bound Newton's step where a patch is all but empty or full


@dataclass(frozen=True, eq=False)
class Medium:
    level: Array  # per patch, the log of the even precision over the mean of the real ones
    site_variance: Array
    site_cavity: Array  # the precision that the prior and all other data give to each site
    site_resolution: Array  # modes fixed per pixel, around each site
    resolved: Array  # per band, the sum of 1 - C_ii
    fisher: Array  # the data's part of the Fisher matrix of the hyperparameters


def effective_medium(
    field: FieldPrior,
    footprint: Footprint,
    log_power: Array,
    strength: Array,
    band_transfer: Array,
    level: Array | float,
) -> Medium:
    """`strength` is each site's precision, and `level` a first guess."""
    bands, n = field.bands, field.bands.n_harmonic
    slots = max(footprint.n_pixels, field.space.n_harmonics)
    share = bands.modes[:n] / slots
    power = np.exp(log_power) / field.space.volume
    eigenvalue = slots * power[:n]
    white = power[-1] * footprint.n_pixels**2 / bands.modes[-1] if bands.has_remainder else 0.0
    seen_white, size = (
        white * band_transfer[-1],
        footprint.patch_size * (slots / footprint.n_pixels),
    )

    own = np.bincount(footprint.site_slot, strength)
    patch = footprint.pixel_patch[footprint.occupied]
    screened = own / (1 + seen_white * own)

    def patch_mean(values: Array) -> Array:
        return np.bincount(patch, values, size.size) / size

    mean = np.maximum(patch_mean(screened), _NEGLIGIBLE / eigenvalue.max())
    level = np.broadcast_to(level, size.shape)
    seen, beyond = eigenvalue * band_transfer[:n], max(0.0, 1 - share.sum())
    for _ in range(30):
        even = mean * np.exp(level)
        unfixed = np.outer(even, seen)
        unfixed += 1
        np.reciprocal(unfixed, out=unfixed)
        done, left = even * (unfixed @ (seen * share)) + TINY, unfixed @ share + beyond
        cavity = done / (even * left)  # a pixel's variance without its own data
        odds = screened * cavity[patch]
        taken = odds / (1 + odds)
        wanted = patch_mean(taken).clip(TINY, 1 - _NEGLIGIBLE)
        squared = unfixed**2
        by_modes = even * (squared @ (seen * share))
        by_data = patch_mean(taken / (1 + odds)) + TINY
        disorder = (1 - by_data / (wanted * (1 - wanted))).clip(0, 1)
        slope = by_data / (wanted * (1 - wanted)) + disorder * by_modes / (done * left)
        step = np.log(wanted / (1 - wanted) * left / done) / np.maximum(slope, _LEAST_SLOPE)
        step = np.where(wanted > 10 * TINY, step.clip(-_REACH, _REACH), 0)
        if np.abs(step).max() < _TOLERANCE:
            break
        level = np.minimum(level + step, 0)

    resolved = (size * even) @ unfixed * (seen * share)
    response = size / (by_data + disorder * by_modes)
    slopes = squared * (seen * share)  # of each band's share of the fixed modes, in `even`
    overlap = np.diag((size * even**2) @ slopes * seen)
    overlap += (slopes.T * (response * disorder * even**2)) @ slopes
    if bands.has_remainder:
        whitened = seen_white * screened / (1 + odds)
        resolved = np.append(resolved, whitened.sum())
        coupled = response * patch_mean(whitened * taken)
        mixed = (coupled * even) @ slopes
        # Two pixels' remainders overlap through the harmonics that both see.
        between = coupled**2 @ ((done * left - by_modes).clip(0) / response / (done * left))
        overlap = np.block([[overlap, mixed[:, None]], [mixed, whitened @ whitened + between]])
    if footprint.measurement.is_local:
        others: Array = own[footprint.site_slot] - strength
        others += (1 / (cavity + white))[footprint.site_patch]
        variance = 1 / (others + strength)
    else:
        variance = (unfixed @ (share * eigenvalue) + white)[footprint.site_patch]
        others = 1 / variance
    fisher = hyper_fisher(resolved, overlap, footprint.measurement.data.size, least=0.0)
    return Medium(level, variance, others, done[footprint.site_patch], resolved, fisher)
