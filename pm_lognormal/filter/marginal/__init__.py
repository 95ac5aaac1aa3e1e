"""The filter, corrected for the spectrum's uncertainty and for each pixel's skew."""

from .average import CannotStart
from .mixture import marginal_estimate

__all__ = ["CannotStart", "marginal_estimate"]
