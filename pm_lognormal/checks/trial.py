"""One run of a campaign: simulate, fit, and score the fit against its truth."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..arrays import Array, rms
from ..errors import InputError
from ..estimate import QUANTILES
from ..fitting import fit
from ..problem import Problem
from ..result.intervals import stored_quantiles
from .ledger import Record
from .truths import Truth, Truths
from .workers import ONE_AT_A_TIME

LEVELS = (0.68, 0.95)
BINS = 20
_ENDS = [1, 0], [3, 4]  # where the lower and upper ends of LEVELS lie in QUANTILES
_MOST_PIXELS = 1024  # whose sd is kept

DIMS = {
    "coverage": ("part", "level"),
    "error": ("part",),
    "histogram": ("part", "bin"),
    "rank": ("quantity",),
    "log_sd": ("pixel",),
}


@dataclass(frozen=True, eq=False)
class Trial:
    """Called with a run's number, on which, with `seed`, alone its random numbers depend."""

    truths: Truths
    method: str
    options: dict[str, Any]
    seed: int

    def describe(self) -> dict[str, Any]:
        """What, besides the problem, its runs depend on."""
        truths = self.truths
        amplitude = truths.field.amplitude(truths.field.log_power)
        # Rounded, since another machine may fit the spectrum to other last digits.
        sketch = [f"{x:.5g}" for x in (amplitude.sum(), amplitude.max(), truths.noise_factor)]
        options = {name: str(x) for name, x in sorted(self.options.items()) if x is not None}
        return {"trial": [self.method, self.seed, options], "truth": [truths.kind, sketch]}

    def __call__(self, number: int) -> Record:
        rng = np.random.default_rng([self.seed, number])
        truth = self.truths.draw(rng)
        record = {"run": number, "redraws": truth.redraws, "converged": 0, "failure": ""}
        record["method"] = ""  # "auto" chooses anew in each run
        options = {**self.options, "seed": int(rng.integers(2**31)), "progress": False}
        with ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
            start = time.process_time()
            try:
                result = fit(truth.problem, self.method, **options)
            except InputError:
                raise  # the settings are at fault, and so every run would be
            except (ArithmeticError, RuntimeError, ValueError) as error:
                return record | {"failure": f"{type(error).__name__}: {error}"}
            record["method"] = result.attrs["method"]
            record["seconds"] = time.process_time() - start
            record |= {name: result.attrs.get(name, 0) for name in ("converged", "narrow_warning")}
            return record | _score(result, truth, rng)


def _score(result: xr.DataTree, truth: Truth, rng: np.random.Generator) -> Record:
    problem = truth.problem
    fields, powers = (_draws(result, name) for name in ("log_field", "log_power"))
    field = problem.space.crop(truth.log_field).ravel()
    power = problem.field_prior.bands.total_log_power(truth.log_power)
    mean, sd = (result["field"][name].data.ravel() for name in ("log_mean", "log_sd"))
    quantiles = _gaussian_quantiles(mean, sd)
    if "log_quantiles" in result["field"]:
        quantiles = result["field/log_quantiles"].data.reshape(QUANTILES.size, -1)

    parts = {"field": (field, mean, quantiles, _rank(field, fields, rng))}
    if (gaps := _gaps(problem)).any():
        parts["gaps"] = tuple(x[..., gaps] for x in parts["field"])  # type: ignore[assignment]
    slopes = np.zeros((1 + len(fields), 0))
    if covariates := problem.covariates:
        slopes = np.vstack([truth.coefficients, _draws(result, "coefficients") / covariates.unit])
    quantities = _of_field(np.vstack([field, fields]), slopes, problem)
    if problem.field_prior.spectrum:
        centre, power_sd = (result["spectrum"][name].data for name in ("log_power", "log_power_sd"))
        # A Gaussian is what the filter and ADVI report; the others report quantiles or draws.
        ends = _gaussian_quantiles(centre, power_sd)
        if (stored := stored_quantiles(result, "spectrum")) is not None:
            ends, powers = stored, np.unique(powers, axis=0)  # many draws may share a spectrum
        elif "log_quantiles" in result["field"]:
            ends = np.quantile(powers, QUANTILES, axis=0)
        parts["spectrum"] = (power, centre, ends, _rank(power, powers, rng))
        quantities |= _of_spectrum(np.vstack([power, powers]))
    if problem.measurement.noise.inferred:
        likelihood = problem.measurement.likelihood
        level, name = np.ravel(likelihood.value(truth.noise_factor))[0], likelihood.parameter
        quantities[f"noise {name}"] = np.append(level, np.unique(_draws(result, f"noise_{name}")))
    if covariates:  # standardised, so that their errors can be pooled
        true, drawn = slopes[0], slopes[1:]
        ends = np.quantile(drawn, QUANTILES, axis=0)
        parts["coefficients"] = (true, drawn.mean(axis=0), ends, _rank(true, drawn, rng))
        names = (f"coefficient of {name}" for name in covariates.names)
        quantities |= dict(zip(names, slopes.T, strict=True))

    scores = [_score_part(*part) for part in parts.values()]
    return {name: np.array([score[name] for score in scores]) for name in scores[0]} | {
        "part": np.array(list(parts)),
        "quantity": np.array(list(quantities)),
        "rank": np.array([_rank(x[0], x[1:], rng) for x in quantities.values()]),
        "log_sd": sd[:: -(-sd.size // _MOST_PIXELS)].copy(),
    }


def _score_part(true: Array, estimate: Array, quantiles: Array, ranks: Array) -> Record:
    lower, upper = (quantiles[end] for end in _ENDS)
    return {
        "coverage": np.mean((lower <= true) & (true <= upper), axis=1),
        "error": rms(estimate - true),
        "histogram": np.histogram(ranks, BINS, (0, 1))[0] / ranks.size,
    }


def _of_field(fields: Array, slopes: Array, problem: Problem) -> dict[str, Array]:
    """Numbers that sum a field up. The mean and the sd test its correlations too."""
    quantities = {
        "s at one pixel": fields[:, fields.shape[1] // 3],
        "mean of s": fields.mean(axis=1),
        "sd of s": fields.std(axis=1),
    }
    # Only a quantity that involves the data can expose a fit that ignores them.
    measurement = problem.measurement
    if problem.space.domain_shape == problem.space.shape:  # draws leave the padding out
        signals = map(problem.signal, fields, slopes)
        misfits = (measurement.likelihood.misfit(measurement.data, x) for x in signals)
        quantities["misfit"] = np.array([misfit.mean() for misfit in misfits])
    return quantities


def _of_spectrum(powers: Array) -> dict[str, Array]:
    last = powers.shape[1] - 1
    middle = max(1, round(last**0.5))
    bands = {"monopole": 0, "lowest k": 1, "middle k": middle, "highest k": last}
    return {f"log P, {name}": powers[:, band] for name, band in bands.items()}


def _gaps(problem: Problem) -> Array:
    return np.isnan(problem.data).ravel() if problem.response is None else np.zeros(1, bool)


def _draws(result: xr.DataTree, name: str) -> Array:
    values = result["posterior"][name].data
    return values.reshape(values.shape[0] * values.shape[1], -1)


def _gaussian_quantiles(mean: Array, sd: Array) -> Array:
    return mean + special.ndtri(QUANTILES)[:, None] * sd


def _rank(true: Array, draws: Array, rng: np.random.Generator) -> Array:
    """The share of draws below the truth. The jitter makes it uniform for any number of draws."""
    return (np.sum(draws < true, axis=0) + rng.random(true.shape)) / (len(draws) + 1)
