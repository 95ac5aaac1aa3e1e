"""From standard deviations, variances or weights, in any unit, to the data's standard deviation."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .. import warn
from ..companion import Companion
from ..keywords import Reading
from ..units import is_stated, parse_unit, ratio, units_in_names

Noise = Array | float | None

POWERS = {"noise": 1, "variance": 2, "weights": -2}  # of the standard deviation
_WORDS = {"noise": "standard deviations", "variance": "variances", "weights": "inverse variances"}
_ENDING = "errs?|errors?|sigma"  # also without a separator, as in yerr
_SD = f"{_ENDING}|sd|std|stdd?ev|unc|uncert|uncertainty|noise"
_NAMES = {
    "weights": r"(.*[_ .])?(i(nv(erse)?)?[_ ]?var(iances?)?|weights?|wht|wgt)([_ .].*)?",
    "variance": r"(.*[_ .])?var(iances?)?([_ .].*)?|ii_cov|sigma_?(2|sq)|stat",
    "noise": rf".*({_ENDING})|(.*[_ .])?({_SD})|(e|{_SD})_.*",
}
ERROR = _NAMES["noise"]
# A weight, or a variable, may well be what was measured.
UNCERTAINTY = rf"{ERROR}|(.*[_ .])?(i(nv)?_?var|variance|wht)|.+_var|ii_cov"


class Uncertainty(NamedTuple):
    sd: Noise = None  # infinite where a datum has no weight
    note: str = ""


def role_named(name: str) -> str:
    return next((role for role, x in _NAMES.items() if re.fullmatch(x, name, re.IGNORECASE)), "")


def standard_deviation(found: Companion, reading: Reading, data: Companion) -> Uncertainty:
    """Values that are no uncertainty, such as a negative variance, stay as they are."""
    keyword, values = reading.noise_keyword, found.values
    if not values.ndim and not 0 < values < math.inf:
        what = _WORDS[keyword].removesuffix("s")
        raise InputError(f"{keyword}= must be a positive {what}, not {values:g}.")
    unit, target = (text * is_stated(text) for text in (found.unit, data.unit))
    if not (unit or target):
        unit, target = units_in_names(found.name, data.name)
    subject = repr(found.name) if found.name else f"{keyword}="
    role, factor = keyword, 1.0
    if not reading.takes_as_is(keyword):
        if keyword == "noise" and ratio(unit, "%") == 1 and not ratio(target, "%"):
            note = f"{subject} is in per cent, taken of each value"
            return Uncertainty(values / 100 * np.abs(data.values), note)
        role, factor = _meaning(found, keyword, unit, target, subject)
    with np.errstate(divide="ignore"):
        sd = np.where(values < 0, values, np.abs(factor * values) ** (1 / POWERS[role]))
    notes = [f"holds {_WORDS[role]}"] * (role != keyword)
    notes += [f"is converted from {unit}"] * (not math.isclose(factor, 1))
    note = f"{subject} {' and '.join(notes)}" if notes else ""
    return Uncertainty(sd if sd.ndim else float(sd), note)


def _meaning(
    found: Companion, keyword: str, unit: str, target: str, subject: str
) -> tuple[str, float]:
    """Its role, and the factor into that power of the data's unit.

    noise= gives way to a mark or a unit. A name alone only raises a doubt, which stops the reading.
    """
    ratios = {role: ratio(unit, target, p) for role, p in POWERS.items() if unit and target}
    fitting = {role: x for role, x in ratios.items() if x}
    marked, named = found.role * (found.role in POWERS), role_named(found.name)
    by_unit = next(iter(fitting)) if len(fitting) == 1 else ""
    role = (marked or by_unit or keyword) if keyword == "noise" else keyword
    # Extensions often carry a copy of the data's own BUNIT.
    is_copy = by_unit == "noise" and role in (marked, named)
    doubts = [(marked, "is marked as"), (by_unit * (not is_copy), f"is in {unit}, as are")]
    if not marked and named != "noise" and by_unit in ("", "noise"):
        doubts.append((named, "is named like"))
    for other, evidence in doubts:
        if other and other != role:
            raise InputError(
                f"{subject} {evidence} {_WORDS[other]}, but is given as {_WORDS[role]}: pass it "
                f"as {other}=, or keep {keyword}= and add as_is={keyword!r}."
            )
    if fitting:
        return role, fitting.get(role) or fitting["noise"] ** POWERS[role]
    if ratios and parse_unit(unit) is not None and parse_unit(target) is not None:
        if ratio(unit, "1") != 1:
            raise InputError(
                f"{subject} is in {unit}, which does not suit {_WORDS[role]} of data in "
                f"{target}: convert it, or pass as_is={keyword!r} to take its numbers as they are."
            )
    elif ratios and (role == "noise" or not unit.lstrip("(1/ ").startswith(target.lstrip("1"))):
        warn(f"{subject} is in {unit!r} and the data in {target!r}, which were taken to match.")
    elif parse_unit(unit) is not None and not target and ratio(unit, "1") != 1:
        warn(f"{subject} is in {unit}, but the data state no unit, so it was not converted.")
    return role, 1.0


def is_error_of(name: str, value: str) -> bool:
    word = f"{_SD}|i?var|variance"
    pattern = rf"{re.escape(value)}[_ .]?({word})|(e|{word})_{re.escape(value)}"
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def point_out_errors(
    holder: str, names: Iterable[str], value: str, pattern: str = UNCERTAINTY
) -> None:
    """Without it the level is inferred, which is a pity if the file states it."""
    errors = [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    if errors := [name for name in errors if is_error_of(name, value)] or errors:
        flags = " or ".join(f"{role_named(name) or 'noise'}={name!r}" for name in errors[:3])
        warn(
            f"The noise level is being inferred, though {holder} may state it: "
            f"for the uncertainties in the file, pass {flags}."
        )
