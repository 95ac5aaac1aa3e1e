"""Arrays of one to three axes, from FITS images and .npy files, and FITS images out."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from ..arrays import Array, as_array, unit_of
from ..atomic import atomic_path
from ..errors import InputError
from ..spaces.image_axes import header_wcs, store_hdus, stored_hdus
from . import limits, warn
from .fits import card_text, choose_hdu, open_fits
from .signatures import format_of
from .wcs_cards import point_out_doubts, standard_cards

# Cards that describe the stored numbers, and would be false of the reconstruction.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "BUNIT")

_WCS_CARDS = ("CDELT?", "CD?_?", "PC?_?", "PC00?00?", "CRVAL?", "PLTRAH", "PS?_0")
_WCS_TABLES = ("WCSDVARR", "D2IMARR")
_LARGEST_TABLES = 2**26
_SUFFIXES = r"(?i)(\.(fits?|fts|npy|gz|fz))+$"
_INHERITED = r"BUNIT|B(MAJ|MIN|PA)|EQUINOX|RADE(C?)SYS|M?JDREF[IF]?|(C[A-Z]+\d|(CD|PC|PV)\d_\d+)"
# As Astropy, ESO and others mark an extension of uncertainties.
_ROLE_CARDS = ("UTYPE", "HDUCLAS3", "ERRTYPE", "BTYPE")
_ROLES = {
    **dict.fromkeys(("STDDEVUNCERTAINTY", "RMSE", "STDDEV", "SIGMA"), "noise"),
    **dict.fromkeys(("VARIANCEUNCERTAINTY", "MSE", "VARIANCE"), "variance"),
    **dict.fromkeys(("INVERSEVARIANCE", "INVERSE VARIANCE", "INVMSE", "IVAR"), "weights"),
}


@dataclass(frozen=True)
class Image:
    values: Array  # without axes of length 1; for FITS, NAXIS1 comes first
    stored_shape: tuple[int, ...]  # with them
    header: fits.Header | None = None
    array_unit: str = ""
    array_role: str = ""
    name: str = ""  # of its extension, or else of its file
    path: Path | None = None
    tables: str = ""  # of distortions, which the header refers to
    cut: tuple[slice, ...] = ()  # the part that where= has kept
    whole_shape: tuple[int, ...] = ()  # as stored, before that

    @property
    def unit(self) -> str:
        return str(self.header.get("BUNIT", "")).strip() if self.header else self.array_unit

    @property
    def role(self) -> str:
        """noise, variance or weights, if a card marks it as one of these."""
        cards = [str((self.header or {}).get(card, "")).strip().upper() for card in _ROLE_CARDS]
        return next((_ROLES[card] for card in cards if card in _ROLES), self.array_role)

    @property
    def header_text(self) -> str:
        return _as_text(self.header or fits.Header())

    @cached_property
    def wcs_header(self) -> fits.Header:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            return standard_cards(self.header or fits.Header())

    @property
    def wcs_text(self) -> str:
        return _as_text(self.wcs_header)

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
        return self._wcs

    @cached_property
    def _wcs(self) -> WCS | None:
        if self.header is None or not any(_has(self.header, card) for card in _WCS_CARDS):
            return None
        try:
            wcs = header_wcs(self.wcs_header, self.axes, self.tables)
        except (ValueError, KeyError, MemoryError):  # wcslib reports some bad headers as the last
            warn("The image's WCS cannot be interpreted, so lengths are in pixels.")
            return None
        point_out_doubts(self.header, wcs.sip is not None)
        return wcs


def _as_text(header: fits.Header) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # of the input's own cards
        return str(header.tostring())


def _has(header: fits.Header, card: str) -> bool:
    return bool(header[card]) if "?" in card else card in header


def pixel_size(wcs: WCS, ndim: int) -> tuple[Array, str]:
    """A pixel's length along each axis as the header gives it, and the unit of those lengths."""
    units = {str(unit) for unit in wcs.wcs.cunit}
    return (
        (proj_plane_pixel_scales(wcs), units.pop()) if len(units) == 1 else (np.ones(ndim), "pixel")
    )


def read_image(path: Path, hdu: str | None = None) -> Image:
    kind = format_of(path)
    if kind not in ("fits", "npy"):
        raise InputError(f"{path.name} is not a FITS image or a .npy array.")
    image = _fits_image(path, hdu) if kind == "fits" else _squeezed(_npy(path), path.name, None)
    name = str((image.header or {}).get("EXTNAME", "")) if hdu else ""
    return replace(image, path=path, name=name or re.sub(_SUFFIXES, "", path.name))


def array_image(array: Any, name: str) -> Image:
    values = as_array(array, f"values of {name}")
    return replace(_squeezed(values, name, None), array_unit=unit_of(array))


def ccd_image(ccd: CCDData) -> Image:
    """As the FITS image that it would be saved as."""
    header, tables = ccd.to_hdu(hdu_mask=None, hdu_uncertainty=None, hdu_psf=None)[0].header, ""
    if ccd.wcs is not None and len(hdus := ccd.wcs.to_fits(relax=True)) > 1:
        header.extend(hdus[0].header, update=True)
        tables = store_hdus(hdus[1:])
    image = array_image(np.ma.masked_array(ccd.data, ccd.mask).T, "the CCDData")
    return replace(image, header=header, tables=tables)


def _squeezed(values: Array, name: str, header: fits.Header | None) -> Image:
    image = Image(np.ascontiguousarray(values.squeeze()), values.shape, header)
    if values.size < 2:
        check_axes(image, name)
    return image


def check_axes(image: Image, name: str) -> None:
    if image.values.size < 2 or image.values.ndim > 3:
        advice = ": take a slice with where=" * (image.values.ndim > 3)
        raise InputError(
            f"The shape of {name} is {image.stored_shape}, "
            f"but a field needs one to three axes longer than one pixel{advice}."
        )


def _fits_image(path: Path, key: str | None) -> Image:
    with open_fits(path) as hdus:
        hdu = choose_hdu(hdus, key, path)
        if not hdu.is_image:
            raise InputError(f"{path.name} holds a table, where an image is needed.")
        header, stored = hdu.header.copy(), hdu.data
        values = stored.astype(np.float64) * header.get("BSCALE", 1) + header.get("BZERO", 0)
        blank = header.get("BLANK")
        # The standard has no BLANK for floats, among which 0 would only be a writer's default.
        if isinstance(blank, int | float) and (blank or stored.dtype.kind in "iu"):
            values[stored == blank] = np.nan
        if header.get("INHERIT") is True:
            cards = hdus[0].header.cards
            header.extend([c for c in cards if re.fullmatch(_INHERITED, c.keyword)], unique=True)
        return replace(
            _squeezed(values.T, path.name, header), tables=_wcs_tables(header, hdus, path)
        )


def _wcs_tables(header: fits.Header, hdus: fits.HDUList, path: Path) -> str:
    if not (header["CPDIS?"] or header["D2IM*"] or header["PS?_0"] or "AXISCORR" in header):
        return ""
    names = (*_WCS_TABLES, *header["PS?_0"].values())
    tables = [hdu for hdu in hdus if hdu.name in names]
    limits.check_size(
        path, sum(hdu.size for hdu in tables), _LARGEST_TABLES, "bytes of distortions"
    )
    return store_hdus(tables) if tables else ""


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
    path: Path,
    layers: Mapping[str, tuple[Array, str]],
    header: fits.Header,
    shape: Sequence[int],
    tables: str = "",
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
        hdus.extend(stored_hdus(tables)[1:] if tables else [])
        hdus.writeto(temporary, output_verify="silentfix+ignore")
