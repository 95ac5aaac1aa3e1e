"""The world coordinates of a FITS image, with all of its distortions."""

import base64
import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array

_TOLERANCE = 1e-7  # pixels, to which a distortion is inverted


@dataclass(frozen=True)
class ImageAxes:
    """Lengths count from the centre of the image's first pixel."""

    header: str
    axes: Sequence[int]  # those longer than one pixel, from 0
    spacing: Sequence[float]
    to_si: Sequence[float] = (1.0,)  # from each axis's own unit to the one that wcslib makes of it
    tables: str = ""  # the HDUs that the header refers to, as base64

    @cached_property
    def _wcs(self) -> Any:
        from astropy.io import fits

        return header_wcs(fits.Header.fromstring(self.header), self.axes, self.tables)

    def to_space(self, own: Array) -> Array:
        return self.pixels(own) * self.spacing

    def from_space(self, xy: Array) -> Array:
        return self._wcs.all_pix2world(xy / self.spacing, 0) / self.to_si

    def pixels(self, own: Array) -> Array:
        world = own * self.to_si
        pixels = self._wcs.wcs_world2pix(world, 0)
        if self._wcs.has_distortion and (known := np.isfinite(pixels).all(axis=1)).any():
            with np.errstate(all="ignore"):
                found = self._wcs.all_world2pix(
                    world[known], 0, tolerance=_TOLERANCE, maxiter=100, adaptive=True, quiet=True
                )
                miss = np.abs(self._wcs.pix2foc(found, 0) - pixels[known]).max(axis=1)
            # Far off the image a polynomial has no inverse, and means nothing.
            pixels[known] = np.where(miss[:, None] < 0.01, found, pixels[known])
        return pixels


def header_wcs(header: Any, axes: Sequence[int], tables: str = "") -> Any:
    from astropy import log
    from astropy.wcs import WCS

    hdus = stored_hdus(tables) if tables else None
    kept = [axis + 1 for axis in axes]
    with warnings.catch_warnings(), log.log_to_list():
        warnings.simplefilter("ignore")  # Astropy reports each old card that it mends
        try:
            wcs = WCS(header, hdus).sub(kept)
        except ValueError:  # it takes distortions only once the other axes are gone
            wcs = WCS(header, hdus, naxis=kept)
    # A cylinder that reaches past 180 degrees from its reference pixel would lose those pixels.
    wcs.wcs.bounds_check(False, False)
    with suppress(ValueError, KeyError):
        wcs.wcs.cylfix(np.array([header[f"NAXIS{axis}"] for axis in kept], np.int32))
    wcs.wcs.bounds_check(True, True)
    wcs.wcs.set()
    return wcs


def stored_hdus(tables: str) -> Any:
    from astropy.io import fits

    return fits.HDUList.fromstring(base64.b64decode(tables))


def store_hdus(hdus: Sequence[Any]) -> str:
    from astropy.io import fits

    buffer = io.BytesIO()
    copies = [hdu.copy() for hdu in hdus]
    fits.HDUList([fits.PrimaryHDU(), *copies]).writeto(buffer, output_verify="ignore")
    return base64.b64encode(buffer.getvalue()).decode()
