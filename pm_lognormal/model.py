"""The model, in PyMC: spectrum, modes, field, signal, data.

    log P ~ SmoothInverseGamma      the paper's prior on the spectrum
    xi    ~ N(0, 1)
    s     = offset + coefficients . covariates + Y (sqrt(P / V) xi)
    data  ~ likelihood(instrument(link(sites(s))))

`lift` puts the problem's numbers into the graph. Samplers get their coordinates in `sampling`.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from .backend.distributions import SmoothInverseGamma, StandardNormal
from .backend.graphs import visible
from .backend.terms import FieldTerms, effect, read_pixels
from .likelihoods.likelihood import Lift
from .likelihoods.noise import LOG_LEVEL_SD
from .problem import Problem


def add_problem(problem: Problem, dims: tuple[str, ...], lift: Lift) -> None:
    measurement, covariates = problem.measurement, problem.covariates
    on_map = per_datum = 0
    if covariates:
        standard = StandardNormal("standard_coefficients", len(covariates), dims="covariate")
        unit = lift("unit", covariates.unit)
        coefficients = pm.Deterministic("coefficients", unit * standard, dims="covariate")
        on_map = effect(coefficients / unit, covariates.maps, lift)
        per_datum = effect(coefficients / unit, covariates.off_map, lift)

    log_field = add_field("log_field", "", FieldTerms.of(problem.field_prior, lift), dims, on_map)
    at_sites = read_pixels(measurement.sites, log_field, problem.space, lift) + per_datum
    signal = measurement.link.tensor(at_sites)
    if measurement.instrument is not None:
        signal = lift("instrument", measurement.instrument).forward(signal)

    log_noise = pm.Normal("log_noise", 0, LOG_LEVEL_SD) if measurement.noise.inferred else None
    measurement.likelihood.observe("data", signal, measurement.data, lift, log_noise, dims="datum")


def add_field(
    name: str, prefix: str, field: FieldTerms, dims: tuple[str, ...], trend: Any = 0
) -> pt.TensorVariable:
    amplitude = field.weight
    if field.spectrum is not None:
        k = f"{prefix}k"
        log_power = SmoothInverseGamma(f"{prefix}log_power", field.spectrum, field.log_norm, dims=k)
        power = pm.Deterministic(f"{prefix}power", pt.exp(log_power), dims=k)
        amplitude = field.weight * pt.sqrt(power)[field.band]

    modes = StandardNormal(f"{prefix}modes", field.space.n_modes, dims=f"{prefix}mode")
    s = field.offset + trend + field.synthesis(amplitude * modes)
    return pm.Deterministic(name, visible(s, field.space), dims=dims)
