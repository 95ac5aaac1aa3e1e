"""A Problem's model, in a sampler's coordinates."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from ..backend.compiling import engine_settings, settings
from ..backend.dims import add_yielding_dim
from ..backend.distributions import log_gaussian, log_inverse_gamma
from ..backend.graphs import annotate
from ..backend.lifting import Slots, constants
from ..likelihoods.likelihood import Lift
from ..model import add_problem
from ..priors.field import FieldPrior
from ..priors.known import KnownSpectrum
from ..priors.prior import BandPrior, SpectrumPrior
from ..problem import Problem
from ..spaces.space import Space
from .coordinates.gaussian import Coordinates
from .coordinates.transforms import whiten_coefficients, whiten_modes, whiten_noise, whiten_spectrum
from .nuts.jumps import offer_jumps
from .points.coordinates import SiteCoordinates
from .points.model import site_model

AnyCoordinates = Coordinates | SiteCoordinates


@dataclass(frozen=True, eq=False)
class FieldNote:
    """What `from_pymc` must know of a field's variable."""

    prefix: str
    field: FieldPrior
    prior: SpectrumPrior | KnownSpectrum
    problem: Problem | None = None
    dims: tuple[str, ...] | None = None  # if the user named them


def assemble(problem: Problem, coordinates: AnyCoordinates, lift: Lift = constants) -> pm.Model:
    if isinstance(coordinates, SiteCoordinates):
        model = site_model(problem, coordinates, lift)
    else:
        model = _mode_model(problem, coordinates, lift)
    hyper, field = [*map(model.named_vars.get, ("log_power", "log_noise"))], problem.field_prior
    offer_jumps(hyper, coordinates, field.bands, field.spectrum)
    return model


def _mode_model(problem: Problem, coordinates: Coordinates, lift: Lift) -> pm.Model:
    field, coords = problem.field_prior, {"datum": np.arange(problem.measurement.data.size)}
    coords |= {"k": field.bands.k, "mode": np.arange(problem.space.n_modes)}
    if problem.covariates:
        coords["covariate"] = np.array(problem.covariates.names)
    with settings(), pm.Model(coords=coords, check_bounds=False, model=None) as model:
        add_problem(problem, add_pixel_dims("log_field", problem.space), lift)
        log_power, log_noise = (model.named_vars.get(name) for name in ("log_power", "log_noise"))
        if log_power is not None:
            whiten_spectrum(log_power, coordinates, lift)
        if log_noise is not None:
            whiten_noise(log_noise, coordinates, lift)
        given = {"log_power": log_power, "log_noise": log_noise}
        if problem.covariates:
            given["effects"] = whiten_coefficients(
                model["standard_coefficients"], coordinates, lift
            )
        whiten_modes(model["modes"], coordinates, field.bands, lift, **given)
    return model


def engine_model(problem: Problem, coordinates: AnyCoordinates) -> tuple[pm.Model, Slots]:
    """The model with its numbers in slots, so that one compilation serves many problems."""
    with engine_settings():
        slots = Slots()
        return assemble(problem, coordinates, slots), slots


def user_model(problem: Problem, coordinates: Coordinates) -> pm.Model:
    with settings(), assemble(problem, coordinates) as model:
        annotate(model["log_field"], FieldNote("", problem.field_prior, problem.prior, problem))
        if spectrum := problem.field_prior.spectrum:
            record_prior_terms("", constants("prior", spectrum))
    return model


def add_pixel_dims(name: str, space: Space) -> tuple[str, ...]:
    axes = space.coords().items()
    return tuple(add_yielding_dim(dim, axis[1], f"{name}_{dim}") for dim, axis in axes)


def record_prior_terms(prefix: str, prior: BandPrior) -> None:
    """The two terms of the paper's log prior, for the user to inspect."""
    log_power = pm.modelcontext(None)[f"{prefix}log_power"]
    pm.Deterministic(f"{prefix}inverse_gamma_logp", log_inverse_gamma(prior, log_power))
    pm.Deterministic(f"{prefix}smoothness_logp", log_gaussian(prior.smoothness, log_power))
