"""A Gaussian field with an unknown spectrum, as variables of a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...backend.compiling import settings
from ...backend.evaluation import at_start
from ...backend.graphs import annotate
from ...backend.lifting import constants
from ...errors import InputError
from ...model import add_field
from ...priors.known import KnownSpectrum
from ...priors.prior import SpectrumPrior
from ...spaces.scattered import Scattered
from ...spaces.space import Space
from ..build import FieldNote, add_pixel_dims, record_prior_terms
from ..coordinates.transforms import whiten_modes, whiten_spectrum, whiten_spectrum_given
from ..nuts.jumps import offer_jumps
from .guess import Guess
from .prior import ModelPrior
from .random_prior import conditional_spectrum


def gaussian_field(
    name: str,
    space: Space,
    prior: SpectrumPrior | KnownSpectrum | None = None,
    *,
    bands: Any = "auto",
    guess: Any = None,
    guess_sd: Any = None,
    guess_at: Any = None,
    monopole: bool = True,
    dims: Any = None,
) -> TensorVariable:
    """Add a zero-mean Gaussian field s, in the space's shape, to the current PyMC model.

    The model also gains `<name>_log_power`, `<name>_power` and the standardised `<name>_modes`.

    prior: its parameters, or a known spectrum, may be computed from other variables of the model.
    guess, guess_sd: noisy values of s (NaN where unobserved) and their error. They only choose the
        sampler's coordinates, never the posterior, and NUTS needs them where the data are strong.
        For counts n of expectation exp(a + s), take log(n + 0.5) - a and (n + 0.5) ** -0.5:
        they too may be computed from variables of the model.
    guess_at: the `Points` that the guess is for. By default it is a map.
    monopole: False makes s average to zero over the pixels. Use it beside an intercept.
    dims: a name for each axis. By default x, y, z or pixel; `<name>_x` and so on if they are taken.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("gaussian_field must be called inside `with pm.Model():`.")
    if not isinstance(space, Space):
        raise InputError(f"The space must be a Grid or a Sphere, not {type(space).__name__}.")
    if isinstance(space, Scattered):  # from `read`; here the field is a map
        space = space.grid
    if getattr(space, "stretch", None) == "auto":
        raise InputError("gaussian_field cannot learn a stretch: give the grid the one of a fit.")
    if (guess is None) != (guess_sd is None):
        raise InputError("Give both guess and guess_sd, or neither.")
    if guess is None and guess_at is not None:
        raise InputError("guess_at needs a guess and a guess_sd at those points.")
    prior, prefix = SpectrumPrior() if prior is None else prior, f"{name}_"
    with settings():
        named = None if dims is None else _checked_dims(model, name, space, dims)
        if named and set(getattr(guess, "dims", ())) == set(named):
            guess, guess_sd = (_in_order(x, named) for x in (guess, guess_sd))
        parts = ModelPrior.of(model, space, prior, bands, monopole)
        guessed = Guess.of(model, parts, guess, guess_sd, guess_at)

        k = parts.numbers.bands.k[0 if monopole else 1 :]
        model.add_coords({f"{prefix}k": k, f"{prefix}mode": np.arange(space.n_modes)})
        for dim, (_, values, _) in zip(named or (), space.coords().values(), strict=False):
            if dim not in model.coords:
                model.add_coord(dim, values)
        field = add_field(name, prefix, parts.terms, named or add_pixel_dims(name, space))
        _add_coordinates(model, prefix, parts, guessed)
        return annotate(field, FieldNote(model.name_for(prefix), parts.numbers, prior, dims=named))


def _add_coordinates(model: pm.Model, prefix: str, prior: ModelPrior, guess: Guess) -> None:
    coordinates, log_power = guess.coordinates.for_chains(), prior.known_log_power
    if (spectrum := prior.terms.spectrum) and (typical := prior.numbers.spectrum):
        record_prior_terms(prefix, spectrum)
        log_power = model[f"{prefix}log_power"]
        affine = None
        if prior.is_random:
            given_prior = conditional_spectrum(spectrum, typical, guess.coordinates)
            origin, factor = at_start(model, list(given_prior))
            whiten_spectrum_given(log_power, *given_prior)
            affine = origin, np.linalg.inv(factor)
        else:
            whiten_spectrum(log_power, coordinates, constants)
        typical = typical if prior.monopole else typical.without_monopole()
        offer_jumps([log_power, None], coordinates, prior.numbers.bands, typical, affine)
        if not prior.monopole:
            log_power = pt.concatenate([coordinates.log_power[:1], log_power])
    given = {"log_power": log_power, "log_noise": guess.log_noise, "effects": guess.effects}
    whiten_modes(model[f"{prefix}modes"], coordinates, prior.numbers.bands, constants, **given)


def _checked_dims(model: pm.Model, name: str, space: Space, dims: Any) -> tuple[str, ...]:
    names = tuple(dims) if isinstance(dims, tuple | list) else (dims,)
    if not (
        all(isinstance(x, str) for x in names) and len({*names}) == len(names) == len(space.shape)
    ):
        raise InputError(f"dims must be {len(space.shape)} different names, not {dims!r}.")
    for dim, size in zip(names, space.shape, strict=True):
        if dim == name or dim in model.named_vars:
            raise InputError(f"The dimension {dim!r} has the name of a variable.")
        if (labels := model.coords.get(dim)) is not None and len(labels) != size:
            raise InputError(f"The model's {dim!r} has {len(labels)} values, but the axis {size}.")
    return names


def _in_order(values: Any, dims: tuple[str, ...]) -> Any:
    return values.transpose(*dims) if set(getattr(values, "dims", ())) == set(dims) else values
