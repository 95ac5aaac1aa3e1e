"""Longitudes and latitudes: their usual names, their celestial frames, and the way between those.

A frame is written as Astropy's name for it, then any equinox: "galactic", "fk4 B1950".
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Array

EQUATORIAL = "equatorial"  # named ra and dec, and no more: the data's own such frame, or else ICRS
ECLIPTIC = "barycentricmeanecliptic"
_OF_THE_EQUATOR = (EQUATORIAL, "icrs", "fk5", "fk4", "fk4noeterms")


def _equatorial(ending: str) -> tuple[str, str]:
    start = r"(_|(s|coord|obj|target|src|source|plug|fiber|mean)_)?"
    ra, dec = r"ra|r\.a\.?|right[_ ]?ascension", r"dec?l?\.?|declination"
    if "2000" in ending or "1950" in ending:  # as SExtractor has them
        ra, dec = f"{ra}|alpha(win)?", f"{dec}|delta(win)?"
    return f"{start}({ra}){ending}", f"{start}({dec}){ending}"


_STATION = r"((decimal|site|station|stn|gps|nav)[_ ]?)?"
_LON, _LAT = "(lon|long|lng|longitude)", "(lat|latitude)"
_NAMES = {
    "icrs": _equatorial("_?icrs"),
    EQUATORIAL: _equatorial("(_?(mean|obj|targ))?"),
    "fk5 J2000": _equatorial("[_.]?j?2000"),
    "fk4 B1950": _equatorial("[_.]?b?1950"),
    "galactic": (
        f"_?g(al(actic)?[_ ]?)?{_LON}|gal_?l|lii",
        f"_?g(al(actic)?[_ ]?)?{_LAT}|gal_?b|bii",
    ),
    ECLIPTIC: (f"e(cl(iptic)?[_ ]?)?{_LON}", f"e(cl(iptic)?[_ ]?)?{_LAT}"),
    "supergalactic": ("sgl(on)?", "sg(b|lat)"),
    "": (f"{_STATION}{_LON}(_?wgs84|_e)?", f"{_STATION}{_LAT}(_?wgs84|_n)?"),
}
_UNIT = r"[_ .]?(deg|degrees?|dd|rad|radians?)"
_TWINS = (
    (r"ra|alpha(?=[_. ])", ("dec", "de", "decl", "delta"), EQUATORIAL),
    ("longitude?|long|lon|lng", ("latitude", "latitud", "lat"), ""),
    ("glon", ("glat",), "galactic"),
    ("gl$", ("gb",), "galactic"),
    ("l(?=[_ ](?:deg|rad|gal))", ("b",), "galactic"),
)
_NO_POSITION = r"pm|err|sig|unc|off|diff|delta|std|rate|rel|res|corr|km|^d_|(?<![a-z])[em](?![a-z])"
_CARDS = {
    "galactic": "g|gal.*|glon",
    ECLIPTIC: "e|ecl.*|elon",
    "supergalactic": "slon|super.*",
    EQUATORIAL: "c|q|cel.*|eq.*|ra|icrs|fk5",
}


def angle_named(name: str) -> tuple[str, str]:
    """Whether the name is a "longitude" or a "latitude", and its frame if it says so."""
    for system, patterns in _NAMES.items():
        for role, pattern in zip(("longitude", "latitude"), patterns, strict=True):
            if re.fullmatch(f"({pattern})({_UNIT})?", name, re.IGNORECASE):
                return role, system
    return "", ""


def twin_names(name: str) -> Iterator[tuple[str, str]]:
    """For a longitude's name among other words: each name of its latitude, and the frame."""
    for longitude, latitudes, system in _TWINS:
        match = re.fullmatch(rf"(.*[_. ])?(?:{longitude})(.*)", name)
        if match and not re.search(_NO_POSITION, rest := f"{match[1] or ''} {match[2]}"):
            stated = angle_named("ra" + "".join(re.findall("1950|2000|icrs", rest)[:1]))[1]
            frame = stated if system == EQUATORIAL else system
            yield from ((f"{match[1] or ''}{x}{match[2]}", frame) for x in latitudes)


def says_radians(name: str) -> bool:
    return re.fullmatch(r".+rad(ians?)?", name, re.IGNORECASE) is not None


def system_of_card(card: str) -> str:
    """From COORDSYS, or the start of a longitude's CTYPE."""
    card = card.strip().lower()
    return next((system for system, names in _CARDS.items() if re.fullmatch(names, card)), "")


def equatorial_system(cards: Mapping[str, Any]) -> str:
    """From RADESYS and EQUINOX, with the defaults of the FITS standard."""
    name = str(cards.get("RADESYS") or cards.get("RADECSYS") or "").strip().lower()
    year = re.fullmatch(r"[BJ]?(\d{4}(\.\d*)?)", str(cards.get("EQUINOX", "")).strip())
    name = name.replace("-no-e", "noeterms")
    if not name and year:
        name = "fk4" if float(year[1]) < 1984 else "fk5"
    if name.startswith(("fk4", "fk5")) and name in _OF_THE_EQUATOR:
        letter, usual = ("J", 2000) if name == "fk5" else ("B", 1950)
        return f"{name} {letter}{float(year[1]) if year else usual:.10g}"
    return "icrs" if name == "icrs" else EQUATORIAL


def system_of_wcs(wcs: Any) -> str:
    system = system_of_card(wcs.wcs.lngtyp)
    cards = {"RADESYS": wcs.wcs.radesys, "EQUINOX": wcs.wcs.equinox}
    return equatorial_system(cards) if system == EQUATORIAL else system


def system_of_frame(frame: Any) -> str:
    """Of Astropy's frame; empty for one that moves with an observer."""
    if frame.name in ("icrs", "galactic", "supergalactic"):
        return str(frame.name)
    if frame.name in _OF_THE_EQUATOR or frame.name.endswith("ecliptic"):
        old = frame.name.startswith("fk4")
        year = frame.equinox.byear if old else frame.equinox.jyear
        return f"{frame.name} {'B' if old else 'J'}{year:.10g}"
    return ""


def in_words(system: str) -> str:
    name, _, equinox = system.partition(" ")
    name = "ecliptic" if name.endswith("ecliptic") else name
    name = name.upper() if name in _OF_THE_EQUATOR[1:] else name.replace("galactic", "Galactic")
    return f"{name} {equinox}".rstrip()


def is_equatorial(system: str) -> bool:
    return system.partition(" ")[0] in _OF_THE_EQUATOR


def is_modern(system: str) -> bool:
    return system in (EQUATORIAL, "icrs", "fk5 J2000")


def are_alike(system: str, other: str) -> bool:
    """Whether positions need no turning between the two. An unstated frame is like any."""
    vague = EQUATORIAL in (system, other) and is_equatorial(system) and is_equatorial(other)
    return vague or system == other or not (system and other)


def turned(lonlat: Array, system: str, target: str) -> Array:
    """In degrees. Rows that are no place give NaN."""
    if are_alike(system, target):
        return lonlat
    known, found = np.abs(lonlat[:, 1]) <= 90, np.full(lonlat.shape, np.nan)
    moved = _coordinates(lonlat[known], system).transform_to(_frame(target), False).spherical
    found[known] = np.column_stack([moved.lon.deg, moved.lat.deg])
    return found


def _coordinates(lonlat: Array, system: str) -> Any:
    from astropy.coordinates import SkyCoord

    return SkyCoord(*lonlat.T, unit="deg", frame=_frame(system))


def _frame(system: str) -> Any:
    from astropy.coordinates import frame_transform_graph

    name, _, equinox = system.replace(EQUATORIAL, "icrs").partition(" ")
    return frame_transform_graph.lookup_name(name)(**{"equinox": equinox} if equinox else {})
