"""A mask keeps the data where it is not zero; flags keep them where they are."""

import re
from collections.abc import Mapping

import numpy as np

from ...arrays import Array
from .. import warn
from ..companion import Companion, Fetch
from ..keywords import Reading

FLAGS = r"(.*[_ .])?(quality|qual|dq|flags?|bad(_?pix\w*)?|bpm|bitmask)"
_SAYS_BAD = rf"{FLAGS}|(.*[_ .])?(qc|masked|reject\w*|exclu\w*|outlier|invalid|(and|or|pix)_?mask)"
_SAYS_GOOD = r"(.*[_ .])?(good|valid|ok|keep|use|usable)([_ .].*)?"
_FEW = 0.2  # of the data: few masks are meant to keep less


def screens(reading: Reading, fetch: Fetch, data: Array) -> dict[str, Array]:
    """Which data pass, by the phrase for those that do not."""
    passed = {}
    for keyword, phrase in (("mask", "masked"), ("flags", "flagged")):
        if (given := getattr(reading, keyword)) is None:
            continue
        found = fetch(keyword, given)
        zero, unknown = found.values == 0, np.isnan(found.values)
        if keyword == "mask":
            passed[phrase] = ~zero & ~unknown
        else:  # a column that is blank but for its flags has no zeros
            passed[phrase] = zero if zero.any() or found.note else unknown
        if not reading.takes_as_is(keyword):
            _point_out_inversion(keyword, found, passed[phrase], np.isfinite(data))
    return passed


def _point_out_inversion(keyword: str, found: Companion, kept: Array, known: Array) -> None:
    count, total = np.count_nonzero(kept & known), np.count_nonzero(known)
    says_good, says_bad = (re.fullmatch(x, found.name, re.I) for x in (_SAYS_GOOD, _SAYS_BAD))
    if keyword == "flags":
        doubt = says_good or (count < _FEW * total and not says_bad)
    else:
        marks = np.unique(found.values[kept])
        are_bits = marks.size > 1 and np.all(marks == marks.round())
        usual = found.name.upper() == "MASK"  # which in NumPy and Astropy is True where bad
        few = count < (0.5 if are_bits or usual else _FEW) * total
        doubt = not says_good and (says_bad or few)
    if doubt and count < total:
        other, sense = ("flags", "is not 0") if keyword == "mask" else ("mask", "is 0")
        warn(
            f"{keyword}= keeps {count:,} of the {total:,} data, where it {sense}, and looks "
            f"inverted: pass it as {other}= to keep the other {total - count:,}, "
            f"or add as_is={keyword!r} if it is right."
        )


def point_out_flags(holder: str, found: Mapping[str, Array], reading: Reading) -> None:
    """`found` are the columns or extensions that are named like flags, and that no keyword uses."""
    for name, values in found.items():
        count = np.count_nonzero(np.nan_to_num(values))
        if 0 < count < values.size / 2 and reading.mask is None and reading.flags is None:
            warn(
                f"{name!r} of {holder} is not 0 at {count:,} of the data, which were used all "
                f"the same: flags={name!r} leaves them out."
            )
            return
