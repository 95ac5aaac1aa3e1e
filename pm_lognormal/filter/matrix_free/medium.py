"""A cheap model of D: within each patch, the data act like one even precision.

This is the coherent potential approximation. The even precision is the one that fixes as many modes
as the patch's own data do. The probes correct the model's values, so only its trends matter.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...hyperparameters import hyper_matrix
from ...priors.field import FieldPrior
from .layout import Layout

_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Medium:
    level: Array  # per patch, the log of the even precision over the mean of the real ones
    site_variance: Array
    site_resolution: Array  # modes fixed per pixel, around each site
    resolved: Array  # per band, the sum of 1 - C_ii
    fisher: Array  # the data's part of the Fisher matrix of the hyperparameters


def effective_medium(
    field: FieldPrior,
    layout: Layout,
    log_power: Array,
    strength: Array,
    band_transfer: Array,
    level: Array | float,
) -> Medium:
    """`strength` is each site's precision, and `level` a first guess."""
    bands, n = field.bands, field.bands.n_harmonic
    slots = max(layout.n_pixels, field.space.n_harmonics)
    share = bands.modes[:n] / slots
    power = np.exp(log_power) / field.space.volume
    eigenvalue = slots * power[:n]
    white = power[-1] * layout.n_pixels**2 / bands.modes[-1] if bands.has_remainder else 0.0
    seen_white, size = white * band_transfer[-1], layout.patch_size * (slots / layout.n_pixels)

    own = np.bincount(layout.site_slot, strength)
    patch = layout.pixel_patch[layout.occupied]
    screened = own / (1 + seen_white * own)

    def patch_mean(values: Array) -> Array:
        return np.bincount(patch, values, size.size) / size

    mean = np.maximum(patch_mean(screened), _TINY / eigenvalue.max())
    level = np.broadcast_to(level, size.shape)
    for _ in range(30):
        even = mean * np.exp(level)
        unfixed = 1 / (1 + np.outer(even, eigenvalue * band_transfer[:n]))
        fixed = np.outer(even, eigenvalue * band_transfer[:n]) * unfixed
        done, left = fixed @ share + 1e-300, unfixed @ share + max(0.0, 1 - share.sum())
        cavity = done / (even * left)  # a pixel's variance without its own data
        odds = screened * cavity[patch]
        taken = odds / (1 + odds)
        wanted = patch_mean(taken).clip(1e-300, 1 - _TINY)
        slopes = fixed * unfixed * share
        by_modes, by_data = slopes.sum(axis=1), patch_mean(taken / (1 + odds)) + 1e-300
        disorder = (1 - by_data / (wanted * (1 - wanted))).clip(0, 1)
        pace = by_data / (wanted * (1 - wanted)) + disorder * by_modes / (done * left)
        step = np.log(wanted / (1 - wanted) * left / done) / np.maximum(pace, 0.05)
        step = np.where(wanted > 1e-299, step.clip(-2, 2), 0)
        if np.abs(step).max() < 1e-3:
            break
        level = np.minimum(level + step, 0)

    resolved = size @ fixed * share
    response = size / (by_data + disorder * by_modes)
    overlap = np.diag(size @ fixed**2 * share) + (slopes.T * (response * disorder)) @ slopes
    if bands.has_remainder:
        whitened = seen_white * screened / (1 + odds)
        resolved = np.append(resolved, whitened.sum())
        mixed = (response * patch_mean(whitened * taken)) @ slopes
        overlap = np.block([[overlap, mixed[:, None]], [mixed, whitened @ whitened]])
    partial = (resolved - overlap.sum(axis=1)).clip(0)
    unresolved = layout.measurement.data.size - resolved.sum() - partial.sum()
    if layout.measurement.is_local:
        variance = (1 / (own + 1 / (cavity[patch] + white)))[layout.site_slot]
    else:
        variance = (unfixed @ (share * eigenvalue) + white)[layout.site_patch]
    fisher = hyper_matrix(overlap, partial, max(unresolved, 0.0)) / 2
    return Medium(level, variance, done[layout.site_patch], resolved, fisher)
