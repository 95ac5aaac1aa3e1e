"""Telling a prior that depends on PyMC variables from one in numbers, without importing PyMC."""

from typing import Any

from ..errors import InputError


class SymbolicPriorError(InputError):
    """Numbers were asked of a prior that holds tensors."""


def is_tensor(value: Any) -> bool:
    return hasattr(value, "owner") and hasattr(value, "broadcastable")


def refuse_tensor(value: Any, name: str) -> None:
    if is_tensor(value):
        raise SymbolicPriorError(f"{name} is a PyMC variable, which only gaussian_field can take.")
