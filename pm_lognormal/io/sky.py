"""HEALPix maps in and out. In memory a map is always complete, in RING order, with NaN for gaps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from ..arrays import Array, as_array, unit_of
from ..atomic import atomic_path
from ..errors import InputError
from . import limits, warn
from .fits import card_text, column_values, hdu_names, open_hdu
from .image import read_image
from .multi_order import flattened, is_multi_order
from .ordering import settle_ordering
from .signatures import format_of
from .table import Column, find_column

_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "HPX", "HEALPIX")


@dataclass(frozen=True)
class Sky:
    values: Array
    ordering: str  # of the file: "ring" or "nested"
    column: str
    unit: str
    frame: str  # COORDSYS
    other_columns: list[str]

    @property
    def nside(self) -> int:
        return math.isqrt(self.values.size // 12)


def is_sky(hdu: Any) -> bool:
    """Whether the header says that this is a HEALPix map."""
    flat = not hdu.is_image or hdu.header["NAXIS"] == 1
    healpix = str(hdu.header.get("PIXTYPE", "")).strip().upper() == "HEALPIX"
    return flat and (healpix or "NSIDE" in hdu.header or "ORDERING" in hdu.header)


def read_sky(
    path: Path,
    column: str | None = None,
    hdu: str | None = None,
    ordering: str | None = None,
    flag: str = "ordering=",
    nside: int | None = None,
) -> Sky:
    """Read one column of a map. `ordering` overrules the header, and `flag` is how users set it.

    A multi-order map is put on `nside`.
    """
    return _in_rings(*_stored(path, column, hdu, nside), path.name, ordering, flag)


def array_sky(array: Any, name: str, ordering: str | None, flag: str = "ordering=") -> Sky:
    values = as_array(array, "map").copy()
    if values.ndim != 1 or not (values.size and hp.isnpixok(values.size)):
        raise InputError(f"The shape of {name}, {values.shape}, does not fit any HEALPix map.")
    column = Column(1, "", unit_of(array), ())
    return _in_rings(fits.Header(), column, [], values, name, ordering, flag)


def _in_rings(
    header: fits.Header,
    chosen: Column,
    others: list[str],
    values: Array,
    name: str,
    ordering: str | None,
    flag: str,
) -> Sky:
    # UNSEEN widened from single precision no longer equals the double.
    for unseen in (hp.UNSEEN, header.get("BAD_DATA", hp.UNSEEN)):
        if isinstance(unseen, int | float):
            values[np.isclose(values, unseen, rtol=1e-6, atol=0)] = np.nan
    ordering = settle_ordering(values, ordering, str(header.get("ORDERING", "")), name, flag)
    if ordering == "nested":
        values = hp.reorder(values, n2r=True)
    unit = chosen.stated_unit or str(header.get("BUNIT", ""))
    unit = "" if unit.lower() == "unknown" else unit
    return Sky(values, ordering, chosen.header, unit, str(header.get("COORDSYS", "")), others)


def _stored(
    path: Path, key: str | None, extension: str | None, nside: int | None
) -> tuple[fits.Header, Column, list[str], Array]:
    """The header, the chosen column, the names of the others, and pixels in the file's order."""
    if format_of(path) == "fits":
        with open_hdu(path, extension) as hdu:
            if is_multi_order(hdu):
                return _from_cells(hdu, key, nside, path)
            if not hdu.is_image:
                return hdu.header, *_from_table(hdu, key, path)
    image = read_image(path, extension)
    if image.values.ndim != 1:
        raise InputError(f"{path.name} is an image, where a HEALPix map is needed.")
    header = image.header or fits.Header()
    _check_count(image.values, header.get("NSIDE", 0), path)
    return header, Column(1, "", "", ()), [], image.values


def _from_cells(
    hdu: Any, key: str | None, nside: int | None, path: Path
) -> tuple[fits.Header, Column, list[str], Array]:
    columns = [Column(i + 1, c.name, c.unit or "", ()) for i, c in enumerate(hdu.columns)]
    maps = [c for c in columns if c.header.upper() != "UNIQ"] or columns
    chosen, header = find_column(columns, key, path.name) if key else maps[0], hdu.header.copy()
    header["ORDERING"] = "NESTED"
    others = [c.header for c in maps if c is not chosen]
    return header, chosen, others, flattened(hdu, chosen.header, nside, path)


def _from_table(hdu: Any, key: str | None, path: Path) -> tuple[Column, list[str], Array]:
    scheme = str(hdu.header.get("INDXSCHM", "")).strip().upper()
    if scheme not in ("", "IMPLICIT", "EXPLICIT"):
        raise InputError(
            f"{path.name} has INDXSCHM {scheme}: save it with IMPLICIT or EXPLICIT indices."
        )
    columns = [Column(i + 1, c.name, c.unit or "", ()) for i, c in enumerate(hdu.columns)]
    index = next((c for c in columns if c.header.upper() in _INDEX_NAMES), None)
    if scheme == "EXPLICIT":
        index = index or columns[0]
    maps = [c for c in columns if c is not index] or columns
    chosen = find_column(columns, key, path.name) if key else maps[0]
    nside = _stated_nside(hdu.header, chosen, path)
    limits.check_pixels(path, max(12 * nside**2, hdu.header["NAXIS2"]))
    values = column_values(hdu, chosen.header)
    if chosen is index or values.dtype.kind != "f":
        raise InputError(f"Column {chosen.header!r} of {path.name} is not a map: set value=.")
    if index is not None:
        values = _scatter(values, column_values(hdu, index.header), nside, path)
    elif values.size < 12 * nside**2 and (run := _run_of_pixels(hdu.header, values.size)):
        values = _scatter(values[: len(run)], np.arange(run.start, run.stop), nside, path)
    _check_count(values, nside, path)
    return chosen, [c.header for c in maps if c is not chosen], values


def _run_of_pixels(header: fits.Header, stored: int) -> range:
    """Those of a partial sky that gives its first and last. Its last row may be padded."""
    first = int(header.get("FIRSTPIX", 0))
    run = range(first, int(header.get("LASTPIX", first + stored - 1 if first else -1)) + 1)
    return run if 0 <= stored - len(run) < stored / header["NAXIS2"] else range(0)


def _stated_nside(header: fits.Header, column: Column, path: Path) -> int:
    """0 if there is none. Gamma-ray maps give each channel's own in a table of bands."""
    card, bands = int(header.get("NSIDE", 0)), str(header.get("BANDSHDU", "")).strip().upper()
    channel = column.header.upper().removeprefix("CHANNEL")
    if not (bands and channel.isdecimal() and bands in hdu_names(path)):
        return card
    with open_hdu(path, bands) as hdu:
        if hdu.is_image or not {"CHANNEL", "NSIDE"} <= set(hdu.columns.names):
            return card
        nsides = dict(zip(hdu.data["CHANNEL"], hdu.data["NSIDE"], strict=True))
    nside = int(nsides.get(int(channel), card))
    if card and card != nside:
        warn(
            f"{path.name} was read with nside {nside}, which its table {bands} gives for "
            f"{column.header}, though its NSIDE card says {card}."
        )
    return nside


def _check_count(values: Array, stated_nside: int, path: Path) -> None:
    if values.size != 12 * (stated_nside or math.isqrt(values.size // 12)) ** 2:
        claim = f"the NSIDE of {stated_nside}" if stated_nside else "any HEALPix map"
        raise InputError(f"{path.name} has {values.size:,} pixels, which does not fit {claim}.")


def _scatter(values: Array, index: Array, nside: int, path: Path) -> Array:
    if nside < 1:
        raise InputError(f"{path.name} lists pixels by number but has no NSIDE card.")
    full = np.full(12 * nside**2, np.nan)
    if np.unique(index).size != values.size or not np.all((index >= 0) & (index < full.size)):
        raise InputError(f"{path.name} lists pixels twice, or ones that nside {nside} lacks.")
    full[index.astype(np.int64)] = values
    return full


def write_sky(
    path: Path, layers: Mapping[str, tuple[Array, str]], ordering: str, frame: str
) -> None:
    """One column for each named (values, unit), in the ordering and the frame of the input."""
    columns = [
        fits.Column(
            name.upper(),
            format="D",
            unit=card_text(unit) or None,
            array=hp.reorder(values, r2n=True) if ordering == "nested" else values,
        )
        for name, (values, unit) in layers.items()
    ]
    hdu = fits.BinTableHDU.from_columns(columns, name="FIELD")
    size = len(hdu.data)
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING=ordering.upper(), NSIDE=hp.npix2nside(size))
    hdu.header.update(FIRSTPIX=0, LASTPIX=size - 1, INDXSCHM="IMPLICIT")
    if frame:
        hdu.header["COORDSYS"] = frame
    with atomic_path(path) as temporary:
        hdu.writeto(temporary)
