"""A point spread function, given as an image."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .. import warn
from ..image import Image, pixel_size
from .other_maps import other_image
from .source import Source

_SCALE_CARDS = ("PIXELSCL", "PIXSCALE")  # in arcseconds, from simulators that write no WCS
_SAME_SIZE = 0.01  # a PSF this much too wide changes no fit


def read_psf(given: Any, source: Source) -> tuple[Array, str]:
    """The kernel on the data's grid, with a sum of 1, and a phrase on it."""
    psf, shape = other_image(given, None, "psf"), source.space.domain_shape
    kernel = psf.oriented_like(source.image)
    if kernel.ndim != len(shape):
        raise InputError(f"psf= has {kernel.ndim} axes, but the data have {len(shape)}.")
    if not np.isfinite(kernel).all():
        raise InputError("psf= has pixels without a value: set them to zero.")
    text = f"a PSF of {' x '.join(map(str, kernel.shape))} pixels"
    if not (source.image and _compare_pixels(psf, source.image)):
        text += ", taken to be the size of the data's"
    peak, centre = np.unravel_index(kernel.argmax(), kernel.shape), np.array(kernel.shape) // 2
    if np.any(kernel[tuple(centre)] < 0.99 * kernel.max()):
        warn(
            f"The PSF is centred on its pixel {tuple(centre.tolist())}, counted from 0, but peaks "
            f"at {tuple(map(int, peak))}: the map is shifted by as much the other way."
        )
    elif np.any(np.array(kernel.shape) % 2 == 0):
        text += f", centred on its pixel {tuple(centre.tolist())} from 0"
    if np.greater(kernel.shape, shape).any():
        first = np.maximum(centre - np.array(shape) // 2, 0)
        kernel = kernel[tuple(slice(i, i + n) for i, n in zip(first, shape, strict=True))]
        text += ", cut to the grid"
    total = kernel.sum()
    if total <= 0.1 * np.abs(kernel).sum():
        raise InputError(
            "The PSF's sum is not plainly positive, so it cannot be normalised: "
            "for an interferometer's dirty image, fit the visibilities instead."
        )
    return kernel / total, f"{text}, divided by its sum of {total:.4g} so that flux is kept"


def _compare_pixels(psf: Image, image: Image) -> bool:
    """Refuse a PSF of other pixels than the image's. False if one of the two does not say."""
    ours, theirs = image.wcs(), psf.wcs()
    if ours is None or psf.header is None:
        return False
    size, unit = pixel_size(ours, image.values.ndim)
    stated = [psf.header[card] for card in _SCALE_CARDS if isinstance(psf.header.get(card), float)]
    if theirs is not None:
        other, other_unit = pixel_size(theirs, psf.values.ndim)
    elif stated and unit == "deg":
        other, other_unit = np.full(size.shape, stated[0] / 3600), unit
    else:
        return False
    if (other_unit, unit) == ("arcsec", "deg"):
        other, other_unit = other / 3600, unit
    if other_unit not in ("", unit) or not np.allclose(other, size, _SAME_SIZE, 0):
        a, b = (" x ".join(f"{x:.4g}" for x in sizes) for sizes in (other, size))
        raise InputError(
            f"The PSF has pixels of {a} {other_unit or unit}, but the image of {b} {unit}: "
            "resample the PSF to the image's pixels."
        )
    if theirs is not None and theirs.has_celestial and ours.has_celestial:
        turn = np.abs(theirs.pixel_scale_matrix - ours.pixel_scale_matrix).max() / size.max()
        if turn > 5 * _SAME_SIZE:
            raise InputError(
                "The PSF's pixels are turned or mirrored against the image's: "
                "resample the PSF to the image's pixels."
            )
    return True
