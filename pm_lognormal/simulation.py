"""Simulated fields and their data, with the paper's cases by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, as_array, whole_number
from .errors import InputError
from .likelihoods.likelihood import Likelihood
from .likelihoods.log_normal import LogNormal
from .likelihoods.smoothed_noise import SmoothedNoise
from .measurement.measurement import check_image
from .priors.known import KnownSpectrum, Spectrum
from .priors.shapes import BrokenPowerLaw, GaussianCorrelation, TriangularCorrelation
from .problem import Problem
from .responses.response import Chain, as_response
from .spaces.grid import Grid
from .spaces.space import Space
from .spaces.sphere import Sphere

# name: space, spectrum, noise variance, link
CASES: dict[str, tuple[Space, Spectrum, float, str]] = {
    "gaussian": (Grid(100), BrokenPowerLaw(0.2, 5, 4), 0.1, "identity"),
    "mild": (Grid(100), BrokenPowerLaw(0.1, 5, 4), 0.1, "exp"),
    "nonlinear": (Grid(100), BrokenPowerLaw(0.3, 5, 4), 1.0, "exp"),
    "noisy": (Grid(100), BrokenPowerLaw(0.3, 5, 4), 25.0, "exp"),
    "torus": (Grid((50, 50)), BrokenPowerLaw(0.3, 2, 5), 10.0, "exp"),
    "sphere": (Sphere(16), BrokenPowerLaw(0.3, 5, 4), 10.0, "exp"),
    "bell": (Grid(100), GaussianCorrelation(0.25 / math.sqrt(2 * math.pi), 0.2), 0.1, "identity"),
    "triangle": (Grid(100), TriangularCorrelation(0.25, 0.2), 0.1, "identity"),
    "rough": (Grid((128, 128)), BrokenPowerLaw(0.01, 4, 3), 0.09, "exp"),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A truth and its data. `problem` is ready to fit, and does not know the true spectrum."""

    problem: Problem
    log_field: Array
    field: Array
    spectrum: Spectrum
    noise: Any

    @property
    def space(self) -> Space:
        return self.problem.space

    @property
    def data(self) -> Array:
        return self.problem.data


def simulate(
    space: Space | str,
    spectrum: Spectrum | KnownSpectrum | None = None,
    *,
    noise: Any = None,
    seed: int = 0,
    link: str | None = None,
    response: Any = None,
    mask: Any = None,
    offset: float = 0.0,
    size: int | None = None,
    likelihood: Likelihood | None = None,
    limits: tuple[Any, Any] | None = None,
    covariates: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, float] | None = None,
    **options: Any,
) -> Simulation:
    """Draw a field of mean `offset` from `spectrum`, a function of k, and measure it.

    In place of a space, name a case: gaussian, mild, nonlinear, noisy, torus, sphere, bell,
    triangle or rough. `size` then changes its pixels per axis or its nside, and other arguments
    overrule its own. `mask` keeps the data where it is not zero. `options` go to the `Problem`.

    A `likelihood` takes the place of `noise`. Data beyond the `limits`, a lower and an upper one of
    which either may be None, are censored. Each of the `covariates` adds to s its departure from
    its mean over the data, times the entry of the same name in `coefficients`.
    """
    if isinstance(space, str):
        name = space.lower().replace("-", "")
        if name not in CASES:
            raise InputError(f"There is no case {space!r}: choose from {', '.join(CASES)}.")
        space, case_spectrum, variance, case_link = CASES[name]
        if size is not None:
            space = Sphere(size) if isinstance(space, Sphere) else Grid((size,) * space.ndim)
        spectrum, link = spectrum or case_spectrum, link or case_link
        noise = math.sqrt(variance) if noise is None and likelihood is None else noise
        mask = _case_mask(name, space) if mask is None and response is None else mask
    elif spectrum is None or (noise is None and likelihood is None) or size is not None:
        raise InputError("To simulate on a space, give a spectrum and a noise level, and no size.")
    if (own := getattr(likelihood, "parameter", "")) and getattr(likelihood, own) is None:
        raise InputError(f"To simulate with {type(likelihood).__name__}, give its {own}.")
    smoothed = isinstance(noise, SmoothedNoise)
    if smoothed and noise.sd is None:
        raise InputError("To simulate smoothed noise, give its sd.")
    known = spectrum if isinstance(spectrum, KnownSpectrum) else KnownSpectrum(spectrum)
    level = noise.sd if smoothed else noise
    settings: dict[str, Any] = {"response": response, "link": link or "exp"}
    settings |= {"likelihood": likelihood, "covariates": covariates}
    data = _blank_data(space, response, mask) + isinstance(likelihood, LogNormal)
    blank = Problem(space, data, level, offset=offset, **settings)
    measurement = blank.measurement

    rng = np.random.default_rng(whole_number(seed, "The seed", 0))
    amplitude = np.sqrt(known.on_modes(space) / space.volume)
    truth = offset + space.synthesize(amplitude * rng.standard_normal(space.n_modes))
    standardised = _standardised(blank, coefficients or {})
    truth = truth + standardised @ blank.covariates.maps
    signal = blank.signal(truth, standardised)
    if smoothed:  # for every pixel, though a fit may not use them all
        check_image(space, blank.data, blank.response)
        values = signal + measurement.noise.sd * noise.draw(space, measurement.index, rng)
    else:
        values = measurement.likelihood.draw(signal, rng)
    data = blank.with_observed(values).data
    if limits is not None:
        data, options["censored"] = _censored(data, limits)
    log_field = space.crop(truth)
    problem = Problem(space, data, noise, **settings, **options)
    return Simulation(problem, log_field, measurement.link(log_field), known.power, noise)


def _standardised(problem: Problem, coefficients: Mapping[str, float]) -> Array:
    covariates = problem.covariates
    if set(coefficients) != set(covariates.names):
        raise InputError("To simulate, give one coefficient for each covariate, by its name.")
    return np.array([coefficients[name] for name in covariates.names]) / covariates.unit


def _censored(data: Array, limits: tuple[Any, Any]) -> tuple[Array, Array]:
    lower, upper = (
        far if limit is None else as_array(limit, "limits")
        for limit, far in zip(limits, (-np.inf, np.inf), strict=True)
    )
    return data.clip(lower, upper), (data >= upper).astype(int) - (data <= lower)


def _case_mask(name: str, space: Space) -> Array | None:
    if name not in ("sphere", "rough"):
        return None
    n = space.shape[0]
    distance = np.abs((np.arange(n) + 0.5) / n - 0.5)
    if name == "sphere":  # RING order runs from pole to pole; the paper hides 600 of 3072 pixels
        return distance > 300 / 3072
    return np.broadcast_to((distance > 0.05)[:, None], space.shape)


def _blank_data(space: Space, response: Any, mask: Any) -> Array:
    data: Array = np.zeros(space.shape)
    if response is not None:
        chain = Chain(as_response(response).stages)
        if not chain.stages[-1].writes_domain:
            rows = chain.on(space).shape[0]
            data = np.zeros(rows // 2, complex) if chain.is_complex else np.zeros(rows)
    if mask is not None:
        keep = np.nan_to_num(as_array(mask, "mask")) != 0
        if keep.shape != data.shape:
            raise InputError(f"The mask has shape {keep.shape}, but the data have {data.shape}.")
        data[~keep] = np.nan
    return data
