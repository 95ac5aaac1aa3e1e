"""A Problem as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..likelihoods.noise import LOG_LEVEL_SD
from ..problem import Problem
from .coordinates.gaussian import Coordinates
from .field import add_field, add_map
from .ops import Hold, constant, held
from .transforms import Standardised


def assemble(problem: Problem, coordinates: Coordinates, hold: Hold = constant) -> pm.Model:
    measurement, noise = problem.measurement, problem.measurement.noise
    with pm.Model(coords={"datum": np.arange(measurement.data.size)}, check_bounds=False) as model:
        log_noise = _add_noise(problem, coordinates, hold) if noise.inferred else 0.0
        pixels = add_field("", problem.field_prior, coordinates, log_noise, hold)
        add_map("log_field", problem.space, pixels)

        signal = held(measurement.sites, hold, "sites").forward(pixels)
        if measurement.link.is_exp:
            signal = pt.exp(signal)
        if measurement.instrument is not None:
            signal = held(measurement.instrument, hold, "instrument").forward(signal)

        data = hold("observed", measurement.data)
        if noise.cholesky is None:
            sd = model["noise_sd"] if noise.inferred else hold("known_sd", noise.sd)
            pm.Normal("data", signal, sd, observed=data, dims="datum")
        else:
            cholesky = hold("noise_cholesky", noise.cholesky)
            pm.MvNormal("data", signal, chol=cholesky, observed=data, dims="datum")
    return model


def _add_noise(problem: Problem, coordinates: Coordinates, hold: Hold) -> TensorVariable:
    """The log of the noise sd over the median of its prior."""
    transform = Standardised(
        hold("noise_origin", coordinates.log_noise), hold("noise_stretch", coordinates.noise_sd)
    )
    log_noise = pm.Normal("log_noise", 0, LOG_LEVEL_SD, default_transform=transform)
    median = hold("noise_median", problem.measurement.noise.sd[0])
    pm.Deterministic("noise_sd", median * pt.exp(log_noise))
    return log_noise
