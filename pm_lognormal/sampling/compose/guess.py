"""Coordinates from the user's guess of the field, which may depend on the model's variables."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg

from ...arrays import Array, as_array, rms
from ...backend.evaluation import at_start, over_draws, variables_behind
from ...hyperparameters import hyper_vector
from ...priors.field import FieldPrior
from ...priors.prior import SpectrumPrior
from ...priors.symbolic import is_tensor
from ...problem import Problem
from ...resources import one_blas_thread
from ...responses.response import Points
from ..coordinates.from_gaussian import with_drift
from ..coordinates.gauss_newton import GaussNewton
from ..coordinates.gaussian import Coordinates
from ..coordinates.guess import guess_coordinates
from .prior import ModelPrior, centring, pixel_centring

_MOST_EFFECTS = 64  # numbers in one variable; a larger one is a field, too dear to follow
_ROUNDING = 1e-4  # relative, and ample for single precision


@dataclass(frozen=True, eq=False)
class Guess:
    coordinates: Coordinates
    log_noise: Any = None  # of the guess's error over the one that the coordinates are for
    effects: Any = None  # how far the guess has moved along each row of the coordinates' drift

    @classmethod
    def of(cls, model: pm.Model, prior: ModelPrior, guess: Any, sd: Any, at: Any) -> "Guess":
        if guess is None:
            return cls(Coordinates.of_prior(prior.numbers))
        values = as_array(_start(model, guess), "guess")
        points = at if at is None or isinstance(at, Points) else Points(at)
        noise = None if is_tensor(sd) and not sd.ndim else _start(model, sd)  # None: inferred
        like = Problem(prior.numbers.space, values, noise, points, link="identity", offset=0.0)
        seen, index = like.measurement, like.measurement.index

        data, directions = seen.data, np.zeros((0, index.size))
        if is_tensor(guess):
            data, directions = _fit_effects(model, guess.ravel()[index], data, seen.noise.sd)
        like = _stand_in(like, prior, data, directions)
        with one_blas_thread():
            coordinates = guess_coordinates(like)
            if directions.size:
                linear = GaussNewton(like, hyper_vector(coordinates.log_power, 0.0))
                curvature = linear.curvature(coordinates.mean)
                coordinates = with_drift(linear, curvature, coordinates, directions)
        log_noise = effects = None
        if is_tensor(sd):
            log_noise = pt.log((sd.ravel()[index] if sd.ndim else sd) / seen.noise.sd).mean()
        if directions.size:
            effects = directions @ (guess.ravel()[index] - data)
        return cls(coordinates, log_noise, effects)


def _start(model: pm.Model, value: Any) -> Any:
    return at_start(model, [value])[0] if is_tensor(value) else value


def _fit_effects(model: pm.Model, guess: Any, start: Array, sd: Array) -> tuple[Array, Array]:
    """The guess less its least-squares linear effects, and an orthonormal basis of all effects."""
    variables = variables_behind(model, [guess])
    values = dict(zip(variables, at_start(model, variables), strict=True))
    changes = [np.zeros((0, 2, start.size))]
    for variable, value in values.items():
        if value.size <= _MOST_EFFECTS:
            lead = value.size, 2
            steps = np.eye(value.size)[:, None] * [[1.0], [2.0]]
            moved = {x: np.broadcast_to(v, (*lead, *v.shape)) for x, v in values.items()}
            moved[variable] = value + steps.reshape(*lead, *value.shape)
            with np.errstate(all="ignore"):
                changes.append(over_draws([guess], moved, lead)[0] - start)
    once, twice = np.concatenate(changes).transpose(1, 0, 2)
    size = np.linalg.norm(once, axis=1)
    usable = np.isfinite(size) & (size > 0)
    if not usable.any():
        return start, once[usable]
    once, twice = (x[usable] / size[usable, None] for x in (once, twice))
    linear = once[np.linalg.norm(twice - 2 * once, axis=1) < _ROUNDING]
    fitted = np.linalg.lstsq((linear / sd).T, start / sd)[0] @ linear
    return start - fitted, linalg.orth(once.T, _ROUNDING).T


def _stand_in(like: Problem, prior: ModelPrior, data: Array, directions: Array) -> Problem:
    """A linear problem whose posterior is about that of the user's field."""
    space, seen, field = like.space, like.measurement, prior.numbers
    sites, flat = seen.sites, np.ones(data.size)
    if not prior.monopole and rms(flat - directions @ flat @ directions) < _ROUNDING:
        sites = sites @ pixel_centring(space)  # the guess follows the intercept
    elif not prior.monopole:  # an intercept will take the level, so only contrasts tell of s
        contrasts = centring(seen.noise.sd**-2.0)
        sites, data = contrasts @ sites, contrasts.forward(data)
    if prior.known_log_power is not None:  # its variables may start far from what the data say
        spectrum = SpectrumPrior().on_bands(space, field.bands, rms(data) or 1.0)
        field = FieldPrior(space, field.bands, 0.0, spectrum, spectrum.centre, 1.0)
    twin = copy.copy(like)
    vars(twin).update(field_prior=field, measurement=replace(seen, sites=sites, data=data))
    return twin
