"""The --noise flag, and columns or extensions whose names say that they hold errors."""

import math
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from ...errors import InputError
from ...io import warn

_ENDING = "errs?|errors?|sigma"  # also without a separator, as in yerr
_WORD = f"{_ENDING}|sd|std|stdd?ev|unc|uncertainty|noise"
ERROR = rf".*({_ENDING})|(.*[_ .])?({_WORD})|(e|{_WORD})_.*"


def noise_level(text: str) -> float | None:
    """The --noise flag as a number, if it is one."""
    try:
        level = float(text)
    except ValueError:
        return None
    if not 0 < level < math.inf:
        raise InputError(f"--noise must be a positive standard deviation, not {text}.")
    return level


def is_error_of(name: str, value: str) -> bool:
    pattern = rf"{re.escape(value)}[_ .]?({_WORD})|(e|{_WORD})_{re.escape(value)}"
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None


def point_out_errors(path: Path, names: Iterable[str], value: str) -> None:
    """Without --noise the level is inferred, which is a pity if the file states it."""
    errors = [name for name in names if re.fullmatch(ERROR, name, re.IGNORECASE)]
    if errors := [name for name in errors if is_error_of(name, value)] or errors:
        flags = " or ".join(f"--noise {shlex.quote(name)}" for name in errors[:3])
        warn(
            f"The noise level is being inferred, though {path.name} may state it: "
            f"for the standard deviations in the file, pass {flags}."
        )
