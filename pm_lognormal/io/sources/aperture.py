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
_FEWEST = 30  # visibilities that can prove a fault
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
    wanted = max(1 / shortest + 2 * offset, 16 * pixel)
    width = min(wanted, count * pixel) * u.rad
    unit = next((x for x in (u.deg, u.arcmin, u.arcsec, u.mas) if width >= 1 * x), u.uas)
    digits = 1 - math.floor(math.log10(width.to_value(unit)))
    return round(math.floor(width.to_value(unit) * 10**digits) / 10**digits, digits) * unit


def _brightest(per_pixel: Array, data: Array, noise: Noise, size: int) -> int:
    """How many pixels from the centre, along either axis, the dirty image peaks."""
    _, cell, crowd = np.unique(
        np.round(per_pixel * size), axis=0, return_inverse=True, return_counts=True
    )
    weights = 1 / crowd[cell.ravel()]  # uniform, or a crowd of short baselines would hide the peak
    if noise is not None:
        weights *= np.minimum(1, np.median(noise) / noise) ** 2
    peak = np.unravel_index(_dirty(per_pixel, weights * data, size).argmax(), (size, size))
    return int(np.abs(np.subtract(peak, size // 2)).max())


def _dirty(per_pixel: Array, values: Array, size: int) -> Array:
    image = np.empty((size, size), complex)
    angles = 2 * np.pi * per_pixel
    ducc0.nufft.nu2u(points=values, coord=angles, forward=False, epsilon=1e-4, out=image)
    return image.real


def against_positive(data: Array, noise: Noise, fringes: Array) -> str:
    """Why no positive image in the field can give these visibilities, if that is plain."""
    level = np.median(np.abs(data)) if noise is None else noise  # the noise is seldom larger
    checks = (_negative_flux, _phase_jumps, _no_common_place)
    fault = next(filter(None, (check(data, level, fringes) for check in checks)), "")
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
    if np.count_nonzero(neighbours) < 2 * _FEWEST:  # each is there twice
        return ""
    shares = np.bincount(pairs.ravel(), np.repeat(opposed, 2))[neighbours > 0]
    share = np.mean(shares / neighbours[neighbours > 0])
    if share < 0.2:
        return ""
    return (
        f"The phase jumps by over 90 degrees between {share:.0%} of neighbouring baselines, "
        "which no image within the field gives"
    )


def _no_common_place(data: Array, level: Array | float, fringes: Array) -> str:
    """Where the amplitude stays near its top as baselines grow, the source is still unresolved.

    Their phases must then point at one place. Those of uncalibrated stations do not, even if they
    are steady in time.
    """
    lengths, amplitudes = np.linalg.norm(fringes, axis=1), np.abs(data)
    top, unresolved = np.percentile(amplitudes, 99), np.zeros(data.size, bool)
    for reach in np.percentile(lengths, np.arange(5, 101, 5)):
        if np.percentile(amplitudes[lengths <= reach], 10) < 0.7 * top:
            break
        unresolved = (lengths <= reach) & (amplitudes > 5 * level)
    if unresolved.sum() < _FEWEST or np.ptp(lengths[unresolved]) <= lengths[unresolved].min():
        return ""
    # Twice the field, at eight pixels to a fringe so that no peak falls between them.
    size = min(2 * math.ceil(8 * lengths[unresolved].max()) + 16, 4096)
    peak = _dirty(2 * fringes[unresolved] / size, data[unresolved], size).max()
    if peak > 0.75 * amplitudes[unresolved].sum():  # calibrated phases give 0.9 or more
        return ""
    return (
        f"The {unresolved.sum():,} shortest baselines do not resolve the source, "
        "yet their phases point at no one place in the field"
    )
