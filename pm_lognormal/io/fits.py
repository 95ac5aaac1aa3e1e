"""Opening FITS files with care, for the readers of images, skies and tables."""

import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..errors import InputError
from . import limits


@contextmanager
def open_hdu(path: Path, key: str | None = None) -> Iterator[Any]:
    """The HDU that `key` names (as SCI or SCI,2) or numbers from 0; else the first with data."""
    with open_fits(path) as hdus:
        yield choose_hdu(hdus, key, path)


def sibling_key(path: Path, key: str, version: int) -> str:
    """Of several extensions of one name, the one that goes with the data's EXTVER."""
    with open_fits(path) as hdus:
        versions = [hdu.ver for hdu in hdus if hdu.name.upper() == key.strip().upper()]
    if (
        versions
        and versions.count(version) != 1
        and (len(versions) > 1 or version != 1 != versions[0])
    ):
        raise InputError(
            f"No one extension {key!r} of {path.name} has the data's EXTVER of {version}: "
            f"give its number, as {path.name}[2]."
        )
    return f"{key},{version}" if version in versions else key


def hdu_names(path: Path) -> list[str]:
    with open_fits(path) as hdus:
        return [hdu.name.upper() for hdu in hdus]


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore", AstropyWarning)  # of cards that we do not need
            # Images are scaled by their reader: Astropy overlooks BLANK in unsigned ones.
            with fits.open(file, memmap=False, do_not_scale_image_data=True) as hdus:
                yield hdus
    except InputError:
        raise
    except (OSError, EOFError, KeyError, TypeError, ValueError, zlib.error, fits.VerifyError) as e:
        raise InputError(f"{path.name} is a truncated or damaged FITS file.") from e


def choose_hdu(hdus: fits.HDUList, key: str | None, path: Path) -> Any:
    names = []
    for number, hdu in enumerate(hdus):
        if isinstance(hdu, fits.GroupsHDU):
            raise InputError(f"{path.name} is a UVFITS file, which can only be the data.")
        if hdu.name == "ARRAY_GEOMETRY":
            raise InputError(f"{path.name} is a FITS-IDI file: calibrate it, and export UVFITS.")
        axes = [hdu.header[f"NAXIS{i + 1}"] for i in range(hdu.header["NAXIS"])]
        size = math.prod(axes) if axes else 0
        if not size:
            continue
        keys = str(number), hdu.name.upper(), f"{hdu.name.upper()},{hdu.ver}"
        if key is None or re.sub(r",\s+", ",", key.strip().upper()) in keys:
            if hdu.is_image:
                limits.check_pixels(path, size)
            limits.check_size(path, size, limits.MAX_BINARY_BYTES, "bytes")
            return hdu
        names.append(f"{number} {hdu.name!r}")
    if names:
        raise InputError(f"{path.name} has no data in an HDU {key!r}, only in {', '.join(names)}.")
    raise InputError(f"{path.name} holds no data, or is truncated.")


def column_values(hdu: Any, name: str) -> NDArray[Any]:
    """A table's column, flat; numbers come as native doubles, with NaN for TNULL."""
    column = hdu.columns[name]
    null = hdu.header.get(f"TNULL{hdu.columns.names.index(column.name) + 1}")
    if isinstance(hdu, fits.TableHDU):  # whose null is text, for which Astropy puts 0
        stored = np.char.strip(np.ndarray.view(hdu.data, np.ndarray)[column.name])
        absent = (stored == b"") | (stored == str(null or "").strip().encode())
    values = np.asarray(hdu.data[name]).ravel()
    if values.dtype.kind not in "biuf":
        return values.astype(str) if values.dtype.kind == "S" else values
    values = values.astype(np.float64)
    if isinstance(hdu, fits.TableHDU):
        values[absent] = np.nan
    elif isinstance(null, int | float):
        null = np.float32(null) if column.format.endswith("E") else null
        # Astropy gives an unsigned column's null as it is read, the standard as it is stored.
        as_read = (column.bscale or 1) == 1 and null >= (column.bzero or 0) >= 2**15
        null = null if as_read else null * (column.bscale or 1) + (column.bzero or 0)
        values[values == null] = np.nan
    return values


def sky_columns(hdu: Any) -> dict[str, NDArray[Any]]:
    """RA and DEC, for an event list that has only sky pixels X and Y with a WCS, as Chandra's."""
    columns = {column.name.upper(): column for column in hdu.columns}
    pair = [columns[name] for name in "XY" if name in columns and "RA" not in columns]
    if [str(column.coord_type)[:4] for column in pair] != ["RA--", "DEC-"]:
        return {}
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = [c.coord_type for c in pair], [c.coord_inc for c in pair]
    wcs.wcs.crpix = [column.coord_ref_point for column in pair]
    wcs.wcs.crval = [column.coord_ref_value for column in pair]
    ra, dec = wcs.wcs_pix2world(*(column_values(hdu, column.name) for column in pair), 1)
    return {"RA": ra, "DEC": dec}


def card_text(text: str) -> str:
    """Text as a header can hold it: printable ASCII, with escapes for the rest."""
    return text.encode("unicode_escape").decode("ascii")
