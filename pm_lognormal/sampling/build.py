"""A Problem as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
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
        signal = measurement.link.tensor(signal)
        if measurement.instrument is not None:
            signal = held(measurement.instrument, hold, "instrument").forward(signal)

        def lift(name: str, numbers: Any) -> Any:
            return held(numbers, hold, name)

        inferred = log_noise if noise.inferred else None
        measurement.likelihood.observe(
            "data", signal, measurement.data, lift, inferred, dims="datum"
        )
    return model


def _add_noise(problem: Problem, coordinates: Coordinates, hold: Hold) -> TensorVariable:
    """The log of the noise sd over the median of its prior."""
    transform = Standardised(
        hold("noise_origin", coordinates.log_noise), hold("noise_stretch", coordinates.noise_sd)
    )
    return pm.Normal("log_noise", 0, LOG_LEVEL_SD, default_transform=transform)
