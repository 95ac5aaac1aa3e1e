"""What goes with the data, such as their noise or a mask, with all that its source says of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDUncertainty

from ..arrays import Array, as_array, unit_of
from .astropy_columns import marks_of
from .units import parse_unit

_OF_ASTROPY = {"std": "noise", "var": "variance", "ivar": "weights"}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Companion:
    values: Array
    unit: str = ""
    name: str = ""
    role: str = ""  # noise, variance or weights, if it is marked as one
    note: str = ""  # for the summary, on how it was brought to the data's pixels


# Gives one number for each datum from a keyword and its value: text, or an array.
Fetch = Callable[[str, Any], Companion]


def from_array(given: Any, keyword: str) -> Companion:
    if isinstance(given, NDUncertainty):
        role = _OF_ASTROPY.get(given.uncertainty_type, "")
        return Companion(as_array(given.array, keyword), unit_of(given), role=role)
    meta = getattr(given, "meta", None) if hasattr(given, "info") else None
    role = marks_of("", str(meta.get("ucd", "")), {})["role"] if isinstance(meta, dict) else ""
    if str(getattr(given, "attrs", {}).get("standard_name", "")).endswith(" standard_error"):
        role = "noise"
    name = getattr(given, "name", None)
    return Companion(as_array(given, keyword), unit_of(given), str(name or ""), role)


def one_number(given: Any, keyword: str) -> Companion | None:
    """From a number, a quantity, or text such as 50mJy."""
    if not isinstance(given, str):
        is_other = given is None or isinstance(given, NDUncertainty) or np.ndim(given)
        return None if is_other else from_array(given, keyword)
    try:
        return Companion(np.array(float(given)))
    except ValueError:
        match = _QUANTITY.fullmatch(given.strip())
    if match and not match[2][0].isdigit() and parse_unit(match[2]) is not None:
        return Companion(np.array(float(match[1])), match[2])
    return None
