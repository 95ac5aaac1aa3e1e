"""From users' files and objects to a problem, and from a result to files.

Messages name the keywords of `read`, as noise= or noise='flux_err'. The command line rewrites them.
"""

import inspect
import warnings

from ..errors import FitWarning


class InputWarning(FitWarning):
    """Data were read on an assumption that their owner should check."""


def warn(message: str) -> None:
    """The warning points at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(__name__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)
