"""The columns of an Astropy Table, each with what the table states of it."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from astropy.utils import iers

from .celestial import ECLIPTIC, EQUATORIAL, equatorial_system, system_of_frame

# The first word of an IVOA content descriptor, as a role and a celestial frame.
_UCDS = {
    "stat.error": ("noise", ""),
    "stat.stdev": ("noise", ""),
    "stat.variance": ("variance", ""),
    "stat.weight": ("weights", ""),
    "pos.eq.ra": ("longitude", EQUATORIAL),
    "pos.eq.dec": ("latitude", EQUATORIAL),
    **{
        f"pos.{word}.{role[:3]}": (role, system)
        for word, system in {"galactic": "galactic", "ecliptic": ECLIPTIC, "earth": ""}.items()
        for role in ("longitude", "latitude")
    },
}


class Described(NamedTuple):
    header: Any
    unit: Any
    values: pd.Series
    marks: Mapping[str, Any] = {}  # a `Column`'s role, system and epoch


def described_columns(table: Any) -> Iterator[Described]:
    cards = {str(key).upper(): value for key, value in table.meta.items()}
    for header, values in table.columns.items():
        if np.ndim(values) == 1:
            yield from described(header, values, cards)


def described(header: Any, values: Any, cards: Mapping[str, Any]) -> list[Described]:
    """A SkyCoord gives two columns."""
    if hasattr(values, "datetime64"):
        return [Described(header, "", _moments(values))]
    if hasattr(values, "representation_component_names"):
        return _angles(values)
    if hasattr(values, "jd1"):  # a TimeDelta
        values = values.to("d")
    meta = getattr(values, "meta", None) or getattr(getattr(values, "info", 0), "meta", None) or {}
    marks = marks_of(str(header), str(meta.get("ucd", "")), cards)
    return [Described(header, getattr(values, "unit", ""), _series(values), marks)]


def marks_of(name: str, ucd: str, cards: Mapping[str, Any]) -> dict[str, Any]:
    """From a column's descriptor, and the cards of its table's header."""
    role, system = _UCDS.get(ucd.partition(";")[0].strip().lower(), ("", ""))
    if system == EQUATORIAL or re.fullmatch("ra|dec?", name, re.IGNORECASE):
        system = equatorial_system(cards)
    epoch = time_epoch(cards) if name.upper() == "TIME" else None
    return {"role": role, "system": system, "epoch": epoch}


def time_epoch(cards: Mapping[str, Any]) -> float | None:
    """The MJD from which the times of a FITS table count."""
    for name, offset in (("MJDREF", 0), ("JDREF", 2400000.5), ("BJDREF", 2400000.5)):
        parts = [cards[key] for key in (f"{name}I", f"{name}F") if key in cards]
        parts = parts or [cards.get(name)]
        if all(isinstance(part, int | float) for part in parts):
            return float(parts[0] - offset + sum(parts[1:]))
    return None


def _series(values: Any) -> pd.Series:
    plain = np.asarray(getattr(values, "unmasked", values))
    if plain.dtype.kind == "S":
        plain = np.char.decode(plain, "utf-8", "replace")
    series = pd.Series(plain.astype(plain.dtype.newbyteorder("=")))
    return series.mask(np.broadcast_to(getattr(values, "mask", False), plain.shape))


def _moments(times: Any) -> pd.Series:
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years whose leap seconds are not known
        utc = times.unmasked if times.scale == "local" else times.unmasked.utc
        # By whole days and their fraction, since a leap second has no datetime64.
        days, rest = utc.jd1 - 2440587.5, utc.jd2
    ticks = np.round(days * 86400e6).astype(np.int64) + np.round(rest * 86400e6).astype(np.int64)
    return pd.Series(ticks.astype("datetime64[us]")).mask(times.mask)


def _angles(coordinates: Any) -> list[Described]:
    frame = getattr(coordinates, "frame", coordinates)
    names = list(frame.get_representation_component_names())[:2]
    if frame.representation_type.__name__.endswith("SphericalRepresentation"):
        system, parts = system_of_frame(frame), [getattr(frame, name).to("deg") for name in names]
        marks = [{"role": role, "system": system} for role in ("longitude", "latitude")]
    else:
        names = list(frame.representation_component_names)
        parts, marks = [getattr(frame, name) for name in names], [{}] * len(names)
    return [
        Described(name, part.unit, _series(part), mark)
        for name, part, mark in zip(names, parts, marks, strict=True)
    ]
