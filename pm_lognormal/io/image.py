"""Arrays of one to three axes, from FITS images and .npy files, and FITS images out."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from ..arrays import Array, as_array, unit_of
from ..atomic import atomic_path
from ..errors import InputError
from ..spaces.frames import header_wcs
from . import limits, warn
from .fits import card_text, open_hdu
from .signatures import format_of

# Cards that describe the stored numbers, and would be false of the reconstruction.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "BUNIT")


@dataclass(frozen=True)
class Image:
    values: Array  # without axes of length 1; for FITS, NAXIS1 comes first
    stored_shape: tuple[int, ...]  # with them
    header: fits.Header | None = None
    array_unit: str = ""

    @property
    def unit(self) -> str:
        return str(self.header.get("BUNIT", "")).strip() if self.header else self.array_unit

    @property
    def header_text(self) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # of the input's own cards
            return str((self.header or fits.Header()).tostring())

    def oriented_like(self, other: "Image | None") -> Array:
        """NumPy's axes run the other way from those of FITS."""
        from_fits = other is not None and other.header is not None
        return self.values if (self.header is not None) == from_fits else self.values.T

    @property
    def axes(self) -> list[int]:
        """Which of the stored axes are longer than one pixel."""
        return [axis for axis, length in enumerate(self.stored_shape) if length > 1]

    def wcs(self) -> WCS | None:
        """The world coordinates of the axes that remain, if the header has any."""
        if self.header is None or not any(self.header[key] for key in ("CDELT?", "CD?_?")):
            return None
        try:
            return header_wcs(self.header, self.axes)
        except (ValueError, MemoryError):  # wcslib reports some bad headers as the latter
            warn("The image's WCS cannot be interpreted, so lengths are in pixels.")
            return None


def pixel_size(wcs: WCS | None, ndim: int) -> tuple[Array, str]:
    """A pixel's length along each axis, and the unit of those lengths."""
    if wcs is not None:
        units = {str(unit) for unit in wcs.wcs.cunit}
        if len(units) == 1:
            return proj_plane_pixel_scales(wcs), units.pop()
        warn("The image's axes have different units, so lengths are in pixels, alike on all axes.")
    return np.ones(ndim), "pixel"


def read_image(path: Path, hdu: str | None = None) -> Image:
    kind = format_of(path)
    if kind not in ("fits", "npy"):
        raise InputError(f"{path.name} is not a FITS image or a .npy array.")
    values, header = _fits_pixels(path, hdu) if kind == "fits" else (_npy(path), None)
    return _squeezed(values, path.name, header)


def array_image(array: Any, name: str, unit: str = "") -> Image:
    """From an array in memory. A quantity is converted to `unit`, if one is given."""
    values = as_array(array, f"values of {name}", unit=unit)
    return replace(_squeezed(values, name, None), array_unit=unit or unit_of(array))


def _squeezed(values: Array, name: str, header: fits.Header | None) -> Image:
    squeezed = np.ascontiguousarray(values.squeeze())
    if values.size < 2 or squeezed.ndim > 3:
        raise InputError(
            f"The shape of {name} is {values.shape}, "
            "but a field needs one to three axes longer than one pixel."
        )
    return Image(squeezed, values.shape, header)


def _fits_pixels(path: Path, key: str | None) -> tuple[Array, fits.Header]:
    with open_hdu(path, key) as hdu:
        if not hdu.is_image:
            raise InputError(f"{path.name} holds a table, where an image is needed.")
        header, stored = hdu.header.copy(), hdu.data
        values = stored.astype(np.float64) * header.get("BSCALE", 1) + header.get("BZERO", 0)
        if stored.dtype.kind in "iu" and "BLANK" in header:
            values[stored == header["BLANK"]] = np.nan
    return values.T, header


def _npy(path: Path) -> Array:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)  # mapped: nothing is read yet
    except (ValueError, EOFError, OverflowError) as error:
        raise InputError(f"{path.name} is truncated, or not a plain array of numbers.") from error
    limits.check_pixels(path, stored.size)
    if stored.dtype.kind not in "biuf":
        raise InputError(f"{path.name} holds {stored.dtype} values, where real numbers are needed.")
    return np.array(stored, dtype=np.float64)


def write_image(
    path: Path, layers: Mapping[str, tuple[Array, str]], header: fits.Header, shape: Sequence[int]
) -> None:
    """One HDU for each named (values, unit), with this header and this stored shape."""
    header = header.copy(strip=True)
    for card in (*_STALE, "EXTNAME", "EXTVER", "INHERIT"):
        header.remove(card, ignore_missing=True, remove_all=True)
    hdus = fits.HDUList()
    with warnings.catch_warnings(), atomic_path(path) as temporary:
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # of the input's own cards
        for name, (values, unit) in layers.items():
            hdus.append(fits.ImageHDU(values.reshape(shape).T, header, name=name))
            if unit:
                hdus[-1].header["BUNIT"] = card_text(unit)
        hdus.writeto(temporary, output_verify="silentfix+ignore")
