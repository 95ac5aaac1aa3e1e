"""The noise that the user states, and columns or extensions whose names say that they hold it."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...arrays import as_array
from ...errors import InputError
from .. import warn
from .source import Source

_ENDING = "errs?|errors?|sigma"  # also without a separator, as in yerr
_WORD = f"{_ENDING}|sd|std|stdd?ev|unc|uncertainty|noise"
ERROR = rf".*({_ENDING})|(.*[_ .])?({_WORD})|(e|{_WORD})_.*"


def noise_level(given: Any, unit: str) -> float | None:
    """The noise as one number in `unit`, if it is one."""
    if given is None or np.ndim(given):
        return None
    if not isinstance(given, str):
        given = float(as_array(given, "noise", unit=unit))
    try:
        level = float(given)
    except ValueError:
        return None
    if not 0 < level < math.inf:
        raise InputError(f"noise= must be a positive standard deviation, not {level:g}.")
    return level


def with_systematic(source: Source, share: float | None) -> Source:
    if not share:
        return source
    if source.noise is None:
        raise InputError("systematic= adds to errors that are known: give noise= too.")
    noise = np.hypot(source.noise, share * np.abs(source.data))
    text = f"{100 * share:.3g}% of each datum's size is added to its error, in quadrature"
    return source.noting("Systematic", text, noise=noise)


def is_error_of(name: str, value: str) -> bool:
    pattern = rf"{re.escape(value)}[_ .]?({_WORD})|(e|{_WORD})_{re.escape(value)}"
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def point_out_errors(holder: str, names: Iterable[str], value: str) -> None:
    """Without it the level is inferred, which is a pity if the file states it."""
    errors = [name for name in names if re.fullmatch(ERROR, name, re.IGNORECASE)]
    if errors := [name for name in errors if is_error_of(name, value)] or errors:
        flags = " or ".join(f"noise={name!r}" for name in errors[:3])
        warn(
            f"The noise level is being inferred, though {holder} may state it: "
            f"for the standard deviations in the file, pass {flags}."
        )
