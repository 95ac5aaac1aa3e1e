"""A field's prior, and what a response reads of the field, as tensors for the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ..arrays import Array
from ..likelihoods.likelihood import Lift
from ..priors.field import FieldPrior
from ..priors.prior import BandPrior
from ..responses.linear import LinearMap, selection
from ..responses.response import visible_pixels
from ..spaces.grid import Grid
from ..spaces.space import Space
from .graphs import on_domain
from .ops import matmul


@dataclass(frozen=True, eq=False)
class FieldTerms:
    """A `FieldPrior` in tensors, which may depend on other variables of the model."""

    space: Space
    offset: Any
    spectrum: BandPrior | None  # None: it is known
    log_norm: Any  # what the spectrum's log density needs where its parameters are random
    band: Any  # of each mode, as an index into the spectrum
    weight: Any  # each mode's amplitude over the root of its band's power, if that is inferred
    synthesis: Callable[[Any], Any]

    @classmethod
    def of(cls, prior: FieldPrior, lift: Lift) -> "FieldTerms":
        space = prior.space
        known = prior.log_power * (prior.spectrum is None)
        return cls(
            space=space,
            offset=lift("offset", prior.offset),
            spectrum=lift("prior", prior.spectrum),
            log_norm=0.0,
            band=lift("band_of_mode", prior.bands.of_mode),
            weight=lift("weight", prior.amplitude(known)),
            synthesis=lift("synthesis", synthesis(space)).forward,
        )


def synthesis(space: Space) -> LinearMap:
    shape = math.prod(space.domain_shape), space.n_modes
    factors = [space.domain_shape].copy if isinstance(space, Grid) else None
    return LinearMap(shape, space.synthesize, space.adjoint, factors=factors)


def effect(coefficients: Any, rows: Array, lift: Lift) -> Any:
    """The sum of the `rows`, each times its coefficient. Zeros put no edge into the graph."""
    return matmul(coefficients, lift("covariates", rows)) if rows.any() else 0


def read_pixels(operator: LinearMap, image: Any, space: Space, lift: Lift) -> TensorVariable:
    """Apply a map on the space's domain to the visible `image`, and to its padding only if used."""
    inside, size = visible_pixels(space), operator.shape[1]
    used = operator.adjoint(np.random.default_rng(0).standard_normal(operator.shape[0]))
    if np.delete(used, inside).any():
        return lift("sites", operator).forward(on_domain(image, space))
    if inside.size < size:
        operator = operator @ selection(inside, size).T
        probe = np.arange(1.0, inside.size + 1)
        if np.array_equal(operator.forward(probe), probe):  # it only cropped
            return image.ravel()
    return lift("sites", operator).forward(image.ravel())
