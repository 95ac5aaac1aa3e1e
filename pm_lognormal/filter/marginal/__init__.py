"""The filter, corrected for the spectrum's uncertainty and for each pixel's skew."""

from .mixture import marginal_estimate

__all__ = ["marginal_estimate"]
