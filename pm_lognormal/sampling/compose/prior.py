"""The prior of a field in the user's model: in tensors for the model, in numbers for a guess."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from ...arrays import Array
from ...backend.evaluation import at_start
from ...backend.graphs import annotate
from ...backend.lifting import constants
from ...backend.terms import FieldTerms, synthesis
from ...errors import InputError
from ...priors.field import FieldPrior
from ...priors.known import LEAST_POWER, KnownSpectrum
from ...priors.prior import BandPrior, SpectrumPrior
from ...priors.symbolic import SymbolicPriorError, is_tensor
from ...responses.linear import LinearMap, from_matrix
from ...responses.response import visible_pixels
from ...spaces.space import Space
from .random_prior import log_normaliser


class ModePower:
    """A note on the power of each mode, where the user's variables decide it."""


@dataclass(frozen=True, eq=False)
class ModelPrior:
    terms: FieldTerms
    numbers: FieldPrior  # where the prior is random, a typical one
    monopole: bool
    is_random: bool
    known_log_power: Any = None  # of each band, for a known spectrum that is random

    @classmethod
    def of(
        cls, model: pm.Model, space: Space, prior: Any, bands: Any, monopole: bool
    ) -> "ModelPrior":
        if isinstance(prior, KnownSpectrum) and not monopole:
            prior = KnownSpectrum(partial(_above_zero, prior.power))
        try:
            numbers = FieldPrior.build(space, prior, bands)
        except SymbolicPriorError:
            default = FieldPrior.build(space, SpectrumPrior(), bands)
            make = _random_known if isinstance(prior, KnownSpectrum) else _random_unknown
            return make(model, prior, default, monopole)
        return cls(_terms(numbers, monopole), numbers, monopole, is_random=False)


def _terms(numbers: FieldPrior, monopole: bool) -> FieldTerms:
    terms, space = FieldTerms.of(numbers, constants), numbers.space
    if monopole:
        return terms
    return replace(
        terms,
        spectrum=constants("prior", numbers.spectrum and numbers.spectrum.without_monopole()),
        band=(numbers.bands.of_mode - 1).clip(0),
        weight=terms.weight * (np.arange(space.n_modes) > 0),
        synthesis=constants("synthesis", pixel_centring(space) @ synthesis(space)).forward,
    )


def centring(weights: Array) -> LinearMap:
    """Subtract the mean under `weights`."""
    weights, ones = weights / weights.sum(), np.ones(weights.size)
    return LinearMap(
        (weights.size,) * 2, partial(_subtract, weights, ones), partial(_subtract, ones, weights)
    )


def pixel_centring(space: Space) -> LinearMap:
    """Subtract the mean of the user's pixels. On a padded grid that is more than the monopole."""
    return centring(np.bincount(visible_pixels(space), minlength=np.prod(space.domain_shape)))


def _subtract(weights: Array, pattern: Array, x: Array) -> Array:
    return x - (x @ weights)[..., None] * pattern


def _above_zero(power: Any, k: Array) -> Any:
    """A power law is infinite at k = 0, so the spectrum is not asked for its value there."""
    values = power(np.append(k[1], k[1:]))
    return (values if is_tensor(values) else np.asarray(values)) * (k > 0)


def _random_unknown(model: pm.Model, prior: Any, default: FieldPrior, monopole: bool) -> ModelPrior:
    tensors = prior.on_bands(default.space, default.bands, xp=pt)
    parts = [pt.as_tensor(getattr(tensors, part.name)) for part in fields(tensors)]
    values = at_start(model, parts)
    if not all(np.isfinite(x).all() for x in values) or values[0].min() < 1 or values[1].min() < 0:
        raise InputError(
            "The prior's variables start at impossible values: alpha must be at least 1, q at "
            "least 0, and the variances and the scale positive."
        )
    shaped = (pt.specify_shape(x, value.shape) for x, value in zip(parts, values, strict=True))
    spectrum, typical = BandPrior(*shaped), BandPrior(*values)
    numbers = replace(default, spectrum=typical, log_power=typical.centre)
    if not monopole:
        spectrum, typical = spectrum.without_monopole(), typical.without_monopole()
    log_norm = log_normaliser(model, spectrum, typical)
    terms = replace(_terms(numbers, monopole), spectrum=spectrum, log_norm=log_norm)
    return ModelPrior(terms, numbers, monopole, True)


def _random_known(model: pm.Model, prior: Any, default: FieldPrior, monopole: bool) -> ModelPrior:
    space, bands = default.space, default.bands
    with np.errstate(divide="ignore", invalid="ignore"):
        power = pt.as_tensor(prior.power(space.k))
    KnownSpectrum(lambda k: at_start(model, [power])[0]).on_modes(space)  # refuses a bad one
    power = annotate(pt.maximum(power * np.ones(space.n_modes), LEAST_POWER), ModePower())
    weight = pt.specify_shape(pt.sqrt(power / space.volume), space.n_modes)
    terms = replace(_terms(default, monopole), spectrum=None, weight=weight)
    shares = 1 / bands.modes[bands.of_mode], (bands.of_mode, np.arange(space.n_modes))
    average = constants("band_average", from_matrix(sparse.csr_array(shares)))
    return ModelPrior(terms, default, monopole, True, pt.log(average.forward(power)))
