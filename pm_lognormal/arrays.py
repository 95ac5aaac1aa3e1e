"""Turn whatever array the user holds into a private, native, read-only one."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]
TINY = 1e-300  # keeps a ratio or a logarithm finite, and changes no number that matters


def as_array(values: Any, name: str, *, allow_complex: bool = False, unit: str = "") -> Array:
    """A float64 (or complex) copy with NaN where `values` is masked or missing.

    An Astropy quantity or column, or a DataArray, is converted to `unit` if one is given.
    """
    if unit and unit_of(values) not in ("", unit) and not hasattr(values, "to_value"):
        plain = as_array(values, name, allow_complex=allow_complex)
        return frozen(np.asarray(plain * _factor(unit_of(values), unit)))
    if hasattr(values, "xindexes"):  # xarray, where a coordinate named mask would pass for NumPy's
        values = np.asarray(values)
    if hasattr(values, "to_value"):
        try:
            converted = values.to_value(unit) if unit else values.value
        except (ValueError, TypeError):
            raise InputError(f"The unit of {name} ({values.unit}) is not one of {unit}.") from None
        values = converted
    if hasattr(values, "iloc"):  # pandas, whose own missing value NumPy cannot convert
        values = values.to_numpy(na_value=np.nan) if values.isna().any(axis=None) else values.values
    hidden = getattr(values, "mask", False)
    try:
        raw = np.asarray(getattr(values, "unmasked", values))
        if raw.dtype.kind in "mMSU":
            raise TypeError
        array = np.array(raw, dtype=complex if np.iscomplexobj(raw) else float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be numbers, in a regular array.") from None
    if np.iscomplexobj(array) and not allow_complex:
        raise InputError(f"The {name} must be real, not complex.")
    array[np.broadcast_to(hidden, array.shape)] = np.nan
    return frozen(array)


def _factor(stated: str, unit: str) -> float:
    """1 unless Astropy knows a way: a label, unlike a quantity's unit, may be any text."""
    from astropy.units import Unit

    try:
        return float(Unit(stated).to(unit))
    except ValueError:
        return 1.0


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def unit_of(values: Any) -> str:
    """The unit that an Astropy or xarray object carries, or an empty string."""
    attrs = getattr(values, "attrs", None)
    if isinstance(attrs, dict):
        return str(attrs.get("units", ""))
    return str(getattr(values, "unit", None) or "")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def rms(values: Array) -> float:
    return math.sqrt(np.mean(np.abs(values) ** 2))
