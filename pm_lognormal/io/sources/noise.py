"""The share of each datum that adds to its stated error."""

import numpy as np

from ...errors import InputError
from .source import Source


def with_systematic(source: Source, share: float | None) -> Source:
    if not share:
        return source
    if source.noise is None:
        raise InputError("systematic= adds to errors that are known: give noise= too.")
    noise = np.hypot(source.noise, share * np.abs(source.data))
    text = f"{100 * share:.3g}% of each datum's size is added to its error, in quadrature"
    return source.noting("Systematic", text, noise=noise)
