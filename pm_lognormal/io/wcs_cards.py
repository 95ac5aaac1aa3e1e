"""A header's WCS as the standard has it, from the habits that wcslib refuses or overlooks."""

import math
import re
from contextlib import suppress

from astropy.io import fits

from . import warn
from .units import parse_unit

_IRAF_UNIT = re.compile(r"\bunits=(\S+)")


def standard_cards(header: fits.Header) -> fits.Header:
    header = header.copy()
    for axis in range(1, header.get("NAXIS", 0) + 1):
        iraf = _IRAF_UNIT.search(str(header.get(f"WAT{axis}_001", "")))
        unit = parse_unit(str(header.get(f"CUNIT{axis}") or (iraf[1] if iraf else "")))
        if unit is not None:
            with suppress(ValueError):  # FITS has no such unit
                header[f"CUNIT{axis}"] = unit.to_string("fits")
    if header.get("DC-FLAG") == 1 and str(header.get("CTYPE1", "")) in ("", "LINEAR", "WAVE"):
        _from_logarithms(header)
    return header


def _from_logarithms(header: fits.Header) -> None:
    """IRAF and SDSS give the decimal logarithm of a wavelength, in Angstrom by default."""
    start, step = header.get("CRVAL1"), "CD1_1" if "CD1_1" in header else "CDELT1"
    if isinstance(start, float) and abs(start) < 10 and isinstance(header.get(step), float):
        header[step] *= math.log(10) * 10**start
        header.update(CTYPE1="WAVE-LOG", CRVAL1=10**start, CUNIT1=header.get("CUNIT1", "Angstrom"))


def point_out_doubts(header: fits.Header, has_sip: bool) -> None:
    if has_sip and not str(header.get("CTYPE1", "")).endswith("-SIP"):
        warn(
            "The header's SIP distortion was applied, though its CTYPE lacks -SIP: "
            "if the image is already corrected, delete A_ORDER and B_ORDER."
        )
