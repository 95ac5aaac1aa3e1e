"""Lengths and angles as users type them."""

import math

import astropy.units as u

from ...errors import InputError

_SPELLINGS = {"'": "arcmin", '"': "arcsec", "°": "deg", "µ": "u", "μ": "u"}
_WORDS = {"degrees": "deg", "meters": "m", "metres": "m", "metre": "m", "days": "d", "MJD": "d"}


def to_quantity(text: str, flag: str) -> u.Quantity:
    try:
        quantity = u.Quantity(text.translate(str.maketrans(_SPELLINGS)))
    except (TypeError, ValueError):
        raise InputError(f"{flag}{text!r} is not a size like 2.5, 30arcmin or 4km.") from None
    if not (quantity.isscalar and 0 < quantity.value < math.inf):
        raise InputError(f"{flag} must be positive, not {text}.")
    return quantity


def to_degrees(text: str, flag: str) -> float:
    """An angle of either sign. A bare number is in degrees already."""
    try:
        angle = u.Quantity(text.translate(str.maketrans(_SPELLINGS)))
        return float(
            angle.value if angle.unit == u.dimensionless_unscaled else angle.to_value("deg")
        )
    except (TypeError, ValueError):
        raise InputError(f"In {flag}, {text!r} is not an angle like 30 or -0.5rad.") from None


def to_length(text: str, unit: str, flag: str) -> float:
    """A length in `unit`. A bare number is in that unit already."""
    quantity = to_quantity(text, flag)
    if quantity.unit == u.dimensionless_unscaled:
        return float(quantity.value)
    try:
        return float(quantity.to_value(_WORDS.get(unit, unit)))
    except (TypeError, ValueError):
        raise InputError(
            f"{flag}{text!r} cannot be converted to the data's unit of length "
            f"({unit or 'which the file does not state'}): give a bare number in that unit."
        ) from None
