"""ESRI's text grids, checked before GDAL reads them.

It takes NA, or any other word, for 0, and does not notice that the rows are of another length.
"""

import re
from pathlib import Path

from ...errors import InputError
from .. import limits
from ..cells import is_blank, to_number
from ..text import unzipped, without_mark

_CARD = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)[ \t]+(\S+)", re.I
)
_FIRST_CARD = re.compile(r"(?im)^[ \t]*(ncols|nrows|[xy]llc\w+|cellsize)[ \t]+\S+\s*$")
_NO_PLAIN_NUMBER = re.compile(
    r"(?<!\S)(?![-+]?(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eE][-+]?\d++)?(?!\S))\S+"
)


def tidied(path: Path) -> bytes:
    """With NaN for blanks, and nothing but plain numbers besides."""
    text, cards = without_mark(unzipped(path)).decode(errors="replace"), {}
    first = _FIRST_CARD.search(text)
    end = first.start() if first else 0
    while card := _CARD.match(text, end):
        cards[card[1].lower()], end = card[2], card.end()
    if not (cards.get("ncols", "").isdecimal() and cards.get("nrows", "").isdecimal()):
        raise InputError(f"{path.name} is a damaged ESRI grid: it needs ncols and nrows.")
    width, height = int(cards["ncols"]), int(cards["nrows"])
    limits.check_pixels(path, width * height)
    null = cards.pop("nodata_value", cards.pop("nodata", "nan"))

    def plain(cell: re.Match[str]) -> str:
        if cell[0] in (null, "*") or is_blank(cell[0]):
            return "nan"
        if (number := to_number(cell[0], ".")) is not None:
            return repr(number)
        line = text.count("\n", 0, end + cell.start()) + 1
        raise InputError(
            f"{cell[0][:40]!r} on line {line} of {path.name} is not a number: an ESRI grid has "
            "spaces between its values, and its NODATA_value for those that are missing."
        )

    rows = _NO_PLAIN_NUMBER.sub(plain, text[end:].rstrip("\x1a\0`\r\n")).splitlines()
    if (count := sum(len(row.split()) for row in rows)) != width * height:
        raise InputError(
            f"{path.name} is a truncated or damaged ESRI grid: it holds {count:,} values, and its "
            f"header promises {height:,} rows of {width:,}."
        )
    cards["nodata_value"] = "nan" if _NO_PLAIN_NUMBER.match(null) else null
    header = [f"{key} {value}" for key, value in cards.items()]
    return "\n".join([*header, *(" ".join(row.split()) for row in rows if row.strip())]).encode()
