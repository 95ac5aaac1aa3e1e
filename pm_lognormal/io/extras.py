"""The heavy libraries, which only some formats need."""

import importlib
from types import ModuleType

from ..errors import InputError


def geo_library(name: str, purpose: str) -> ModuleType:
    """One of the extra `geo`. `purpose` begins the sentence that says how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name}: install the extra with pip install 'pm-lognormal[geo]'."
        ) from error
