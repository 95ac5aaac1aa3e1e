"""A Gaussian field with an unknown spectrum, as variables of a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from ..arrays import as_array
from ..errors import InputError
from ..priors.field import FieldPrior
from ..priors.known import KnownSpectrum
from ..priors.prior import SpectrumPrior
from ..problem import Problem
from ..resources import one_blas_thread
from ..spaces.space import Space
from .coordinates.gaussian import Coordinates
from .coordinates.guess import guess_coordinates
from .distributions import (
    SmoothInverseGamma,
    StandardNormal,
    log_gaussian,
    log_inverse_gamma,
)
from .ops import Hold, constant, held, synthesis
from .transforms import Banded, Filtered, Whitened


def gaussian_field(
    name: str,
    space: Space,
    prior: SpectrumPrior | KnownSpectrum | None = None,
    *,
    bands: Any = "auto",
    guess: Any = None,
    guess_sd: Any = None,
) -> TensorVariable:
    """Add a zero-mean Gaussian field s, in the space's shape, to the current PyMC model.

    The model also gains `<name>_log_power`, `<name>_power` and the standardised `<name>_modes`.

    guess, guess_sd: a noisy map of s (NaN where unobserved) and its error. They only choose the
        sampler's coordinates, never the posterior, and NUTS needs them where the data are strong.
        For counts n of expectation e exp(s), take log((n + 0.5) / e) and (n + 0.5) ** -0.5.
    """
    if pm.Model.get_context(error_if_none=False) is None:
        raise InputError("gaussian_field must be called inside `with pm.Model():`.")
    if not isinstance(space, Space):
        raise InputError(f"The space must be a Grid or a Sphere, not {type(space).__name__}.")
    if (guess is None) != (guess_sd is None):
        raise InputError("Give both guess and guess_sd, or neither.")
    field = FieldPrior.build(space, SpectrumPrior() if prior is None else prior, bands)
    if guess is None:
        coordinates = Coordinates.of_prior(field)
    else:
        like = Problem(space, as_array(guess, "guess"), guess_sd, link="identity", offset=0.0)
        vars(like)["field_prior"] = field
        with one_blas_thread():
            coordinates = guess_coordinates(like)
    pixels = add_field(f"{name}_", field, coordinates.for_chains(), 0.0, constant)
    return add_map(name, space, pixels)


def add_field(
    prefix: str, field: FieldPrior, coordinates: Coordinates, log_noise: Any, hold: Hold
) -> TensorVariable:
    """s = offset + Y (sqrt(P / V) xi), flat over the space's domain."""
    model, space = pm.modelcontext(None), field.space
    model.add_coords({f"{prefix}k": field.bands.k, f"{prefix}mode": np.arange(space.n_modes)})
    of_mode = hold("band_of_mode", field.bands.of_mode)

    log_power = _add_spectrum(prefix, field, coordinates, hold)
    transform: Transform
    if coordinates.sites is None:
        transform = Banded(coordinates, hold, of_mode, field.bands.modes)
    else:
        transform = Filtered(held(coordinates.sites, hold, "filter"), of_mode)
    modes = StandardNormal(
        f"{prefix}modes",
        hold("modes_origin", coordinates.mean),
        pt.concatenate([log_power, pt.stack([log_noise])]),
        default_transform=transform,
        dims=f"{prefix}mode",
    )
    amplitude = pt.exp(log_power / 2)[of_mode] * hold("norm", np.sqrt(field.profile / space.volume))
    pixels = held(synthesis(space), hold, "synthesis").forward(amplitude * modes)
    return hold("offset", field.offset) + pixels


def add_map(name: str, space: Space, pixels: TensorVariable) -> TensorVariable:
    """Record the pixels that the user sees, with their coordinates."""
    model, dims = pm.modelcontext(None), []
    for dim, (_, values, _) in space.coords().items():
        taken = dim in model.coords and not np.array_equal(model.coords[dim], values)
        dims.append(f"{name}_{dim}" if taken else dim)
        model.add_coord(dims[-1], values)
    visible = pixels.reshape(space.domain_shape)[tuple(slice(n) for n in space.shape)]
    return pm.Deterministic(name, visible, dims=dims)


def _add_spectrum(
    prefix: str, field: FieldPrior, coordinates: Coordinates, hold: Hold
) -> TensorVariable:
    name, dims = f"{prefix}log_power", f"{prefix}k"
    if field.spectrum is None:
        return hold("known_log_power", field.log_power)
    prior = held(field.spectrum, hold, "prior")
    log_power = SmoothInverseGamma(
        name,
        prior,
        hold("power_origin", coordinates.log_power),
        default_transform=Whitened(coordinates.power_root, hold, "power_root"),
        dims=dims,
    )
    pm.Deterministic(f"{prefix}power", pt.exp(log_power), dims=dims)
    # The two terms of the paper's prior, recorded so that their pull can be inspected.
    inverse_gamma = log_inverse_gamma(log_power, prior.alpha, prior.q, prior.centre)
    pm.Deterministic(f"{prefix}inverse_gamma_logp", inverse_gamma)
    pm.Deterministic(f"{prefix}smoothness_logp", log_gaussian(prior.smoothness, log_power))
    return log_power
