"""The conditions of where=, such as filter==zr or 10 <= depth < 20. They are parsed, never run."""

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import InputError
from .cells import TRUTHS

_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_QUOTED = r"""'[^']*'|"[^"]*\""""


@dataclass(frozen=True)
class Condition:
    name: str  # of a column or a coordinate
    operator: str  # ==, !=, <, <=, > or >=
    values: tuple[str, ...]  # several are alternatives, for == and !=

    def __str__(self) -> str:
        return f"{self.name}{self.operator}{'|'.join(self.values)}"

    def holds(self, labels: Array) -> NDArray[np.bool_]:
        """For numbers, datetime64 or text. A missing label meets no condition."""
        sides = [self._sides(labels, value) for value in self.values]
        if self.operator in _ORDER:
            return np.asarray(_ORDER[self.operator](sides[0], 0))
        equal = np.any([side == 0 for side in sides], axis=0)
        return np.asarray(equal if self.operator == "==" else ~equal & np.isfinite(sides[0]))

    def _sides(self, labels: Array, value: str) -> Array:
        """-1, 0 or 1 as each label lies below, at or above the value."""
        kind = labels.dtype.kind
        if kind not in "biufM":
            if self.operator in _ORDER:
                raise InputError(f"In where=, {self.name!r} holds text: compare it by == or !=.")
            return 1.0 * (labels.astype(str) != value)
        try:
            if kind == "M":  # 1999-07 is the whole month
                period = pd.Period(value.removesuffix("Z"))
                ends = (np.datetime64(end, "us") for end in (period.start_time, period.end_time))
                moments = labels.astype("datetime64[us]")
                before, after = moments < next(ends), moments > next(ends)
                return np.where(np.isnat(labels), np.nan, 1.0 * after - before)
            number = float(TRUTHS.get(value.lower(), value))
        except ValueError:
            form = "a date such as 2024-03-31" if kind == "M" else "a number"
            raise InputError(f"In where=, {self.name!r} needs {form}, not {value!r}.") from None
        # A label stored in single precision equals the number that it was rounded from.
        with np.errstate(over="ignore"):
            rounded = (labels == np.float32(number)) & (abs(number) % 1 > 0)
        return np.where(rounded, 0, np.sign(labels.astype(float) - number))


def conditions(given: Any) -> tuple[Condition, ...]:
    """From text, a dictionary of values, lists or slices, or a list of those. All must hold."""
    if isinstance(given, Condition):
        return (given,)
    if isinstance(given, str):
        return tuple(c for part in _split(r",|&&?|\sand\s", given)[::2] for c in _parsed(part))
    if isinstance(given, Mapping):
        return tuple(c for name, value in given.items() for c in _of_entry(str(name), value))
    if isinstance(given, list | tuple) and all(isinstance(x, str | Condition) for x in given):
        return tuple(c for entry in given for c in conditions(entry))
    raise InputError("where= takes text such as 'filter==zr', or a dictionary; mask= an array.")


def _of_entry(name: str, value: Any) -> list[Condition]:
    if isinstance(value, slice):  # with both ends, as in xarray's sel
        ends = ((">=", value.start), ("<=", value.stop))
        return [Condition(name, sign, (str(end),)) for sign, end in ends if end is not None]
    several = np.iterable(value) and not isinstance(value, str)
    if not (values := tuple(map(str, value if several else [value]))):
        raise InputError(f"where= lists no value for {name!r}.")
    return [Condition(name, "==", values)]


def _parsed(text: str) -> list[Condition]:
    parts = [part.strip() for part in _split(r"[=!<>]=|[=<>]", text)]
    if len(parts) == 5 and parts[1] in _ORDER and parts[3] in _ORDER:
        found = [(parts[2], _MIRRORED[parts[1]], parts[0]), (parts[2], parts[3], parts[4])]
    else:
        found = [(parts[0], parts[1], parts[2])] if len(parts) == 3 else []
    if not found or not all(parts) or (parts[1] in _ORDER and "|" in text):
        raise InputError(
            f"{text.strip()!r} is not a condition: write where='filter==zr', "
            "where='filter==zg|zr' or where='10<=depth<20'."
        )
    return [
        Condition(
            _unquoted(name),
            "==" if sign == "=" else sign,
            tuple(map(_unquoted, _split(r"\|", values)[::2])),
        )
        for name, sign, values in found
    ]


def _split(marks: str, text: str) -> list[str]:
    """The pieces, with the marks between them. Quotes protect a mark."""
    pieces, start = [], 0
    for match in re.finditer(f"{_QUOTED}|({marks})", text):
        if match[1]:
            pieces += [text[start : match.start()], match[1]]
            start = match.end()
    return [*pieces, text[start:]]


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text
