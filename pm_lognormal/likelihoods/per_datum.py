"""Check the numbers of a likelihood, and lay them out like the observed data."""

from typing import Any

import numpy as np

from ..arrays import Array, as_array
from ..errors import InputError


def per_datum(value: Any, name: str, data: Array, observed: Array, unit: str = "") -> Array:
    """From one number, or one for each entry of `data`."""
    values = as_array(value, name, unit=unit)
    if values.shape not in ((), data.shape):
        raise InputError(f"The {name} has shape {values.shape}, but the data have {data.shape}.")
    return np.broadcast_to(values, data.shape).ravel()[observed]


def positive(
    value: Any, name: str, data: Array, observed: Array, unit: str = "", or_zero: bool = False
) -> Array:
    values = per_datum(value, name, data, observed, unit)
    invalid = ~(np.isfinite(values) & (values >= 0 if or_zero else values > 0))
    if invalid.any():
        where = f" at datum {observed[invalid][0]}" if np.ndim(value) else ""
        rule = "finite and not negative" if or_zero else "positive and finite"
        raise InputError(f"The {name} must be {rule}, but is {values[invalid][0]:g}{where}.")
    return values


def refuse(faulty: Array, values: Array, observed: Array, rule: str, advice: str) -> None:
    if faulty.any():
        more = f", one of {faulty.sum():,} such" if faulty.sum() > 1 else ""
        first = f"datum {observed[faulty][0]} is {values[faulty][0]:.10g}{more}"
        raise InputError(f"{rule}, but {first}: {advice}.")


def real_values(data: Array, observed: Array, owner: str) -> Array:
    if np.iscomplexobj(data):
        raise InputError(f"{owner} needs real data, but visibilities are complex.")
    return data.ravel()[observed]
