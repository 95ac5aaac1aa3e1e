"""What a set of visibilities says at a glance: how wide an image to make, and whether any can fit.

Baselines are in cycles per unit of the image's width.
"""

import math

import astropy.units as u
import ducc0
import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from .usable import Noise

PIXELS_PER_FRINGE = 4  # of the longest baseline
_WIDEST = 256  # pixels, unless the user asks for more
_GAP = 10  # baselines this many times shorter than the rest measure only the total flux
_SAMPLE = 2000  # visibilities that are compared with their neighbours


def choose_width(uv: Array, data: Array, noise: Noise, pixels: int | None) -> u.Quantity:
    """One fringe of the shortest baseline, since anything larger is resolved out.

    It is widened to hold that much round the brightest place, and kept to what the pixels can
    resolve. Here the baselines are in wavelengths.
    """
    lengths = np.unique(np.linalg.norm(uv, axis=1))
    lengths = lengths[lengths > 0]
    gaps = np.flatnonzero(lengths[1:] > _GAP * lengths[:-1])
    gaps = gaps[gaps < lengths.size // 2]
    shortest = lengths[gaps[-1] + 1 if gaps.size else 0]
    pixel = 1 / (PIXELS_PER_FRINGE * np.abs(uv).max())
    count = pixels or _WIDEST
    offset = pixel * _brightest(uv * pixel, data, noise, 2 * min(count, 1024))
    width = min(max(1 / shortest + 2 * offset, 16 * pixel), count * pixel) * u.rad
    unit = next((x for x in (u.deg, u.arcmin, u.arcsec, u.mas) if width >= 1 * x), u.uas)
    return float(f"{width.to_value(unit):.2g}") * unit


def _brightest(per_pixel: Array, data: Array, noise: Noise, size: int) -> int:
    """How many pixels from the centre, along either axis, the dirty image peaks."""
    _, cell, crowd = np.unique(
        np.round(per_pixel * size), axis=0, return_inverse=True, return_counts=True
    )
    weights = 1 / crowd[cell.ravel()]  # uniform, or a crowd of short baselines would hide the peak
    if noise is not None:
        weights *= np.minimum(1, np.median(noise) / noise) ** 2
    image = np.empty((size, size), complex)
    ducc0.nufft.nu2u(
        points=weights * data, coord=2 * np.pi * per_pixel, forward=False, epsilon=1e-4, out=image
    )
    peak = np.unravel_index(image.real.argmax(), image.shape)
    return int(np.abs(np.subtract(peak, size // 2)).max())


def against_positive(data: Array, noise: Noise, fringes: Array) -> str:
    """Why no positive image in the field can give these visibilities, if that is plain."""
    level = np.median(np.abs(data)) if noise is None else noise  # the noise is seldom larger
    fault = _negative_flux(data, level, fringes) or _phase_jumps(data, level, fringes)
    advice = "calibrate the phases, or widen field_of_view= if the source lies outside it"
    return fault and f"{fault}: {advice}."


def _negative_flux(data: Array, level: Array | float, fringes: Array) -> str:
    """Where a baseline's phase stays within a quarter turn over the field, its real part is > 0."""
    short = np.abs(fringes).sum(axis=1) <= 0.5
    negative = np.count_nonzero(short & (data.real < -5 * level))
    if 10 * negative <= short.sum():
        return ""
    return (
        f"{negative:,} of the {short.sum():,} baselines too short to resolve the field have a "
        "negative real part, which no positive image gives"
    )


def _phase_jumps(data: Array, level: Array | float, fringes: Array) -> str:
    """Baselines a tenth of a fringe apart see nearly the same: 18 degrees at the field's edge.

    A real image breaks this rule only beside its nulls. Random phases do so half the time.
    """
    strong = np.flatnonzero(np.abs(data) > 5 * level)
    strong = strong[:: math.ceil(strong.size / _SAMPLE) or 1]
    places = np.vstack([fringes[strong], -fringes[strong]])
    values = np.append(data[strong], data[strong].conj())
    pairs = KDTree(places).query_pairs(0.1, p=1, output_type="ndarray")
    opposed = (values[pairs[:, 0]] * values[pairs[:, 1]].conj()).real < 0
    neighbours = np.bincount(pairs.ravel())
    if np.count_nonzero(neighbours) < 60:  # each is there twice, and fewer than 30 prove nothing
        return ""
    shares = np.bincount(pairs.ravel(), np.repeat(opposed, 2))[neighbours > 0]
    share = np.mean(shares / neighbours[neighbours > 0])
    if share < 0.2:
        return ""
    return (
        f"The phase jumps by over 90 degrees between {share:.0%} of neighbouring baselines, "
        "which no image within the field gives"
    )
