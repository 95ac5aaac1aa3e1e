"""Readers and writers of users' files: tables, images and HEALPix maps."""

import warnings


class InputWarning(UserWarning):
    """A file was read on an assumption that its owner should check."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
