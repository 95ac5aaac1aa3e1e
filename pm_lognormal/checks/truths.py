"""Where a campaign's truths come from, and the data that they give."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..estimate import Estimate
from ..filter.engine import filter_estimate, solve
from ..filter.linearised import linearised_estimate
from ..fitting import method_for
from ..kriging.geometry import Geometry
from ..likelihoods.noise import LOG_LEVEL_SD
from ..priors.field import FieldPrior
from ..priors.known import KnownSpectrum
from ..problem import Problem
from ..progress import silent
from ..settings import FilterSettings
from ..simulation import Simulation, simulate
from ..spaces.scattered import Scattered

_HEADROOM, _LEAST_LIMIT = 10, 100  # on the peak signal-to-noise ratio of data from the prior
_MOST_TRIES = 1000
_FEW_DRAWS = 64  # of the fit that gives the truth


@dataclass(frozen=True, eq=False)
class Truth:
    """One simulated data set, as a problem, and what is behind it."""

    problem: Problem
    log_field: Array  # over the domain
    log_power: Array
    noise_factor: float
    coefficients: Array  # standardised
    redraws: int


@dataclass(frozen=True, eq=False)
class Truths:
    """The problem's own measurement, of fields that are drawn from `field`."""

    problem: Problem
    field: FieldPrior
    kind: str  # "prior", "fitted" or "given"
    noise_factor: float  # the true noise over the problem's
    coefficients: Array | None = None  # None: they are drawn from their prior

    @classmethod
    def of(cls, problem: Problem, truth: Any, noise_factor: float) -> "Truths":
        field, likelihood = problem.field_prior, problem.measurement.likelihood
        if noise_factor != 1 and not likelihood.parameter:
            raise InputError(f"The {likelihood.name} likelihood has no noise level to scale.")
        if isinstance(truth, KnownSpectrum) or callable(truth):
            known = truth if isinstance(truth, KnownSpectrum) else KnownSpectrum(truth)
            kind, (log_power, profile) = "given", known.on_bands(field.space, field.bands)
            field = replace(field, spectrum=None, log_power=log_power, profile=profile)
        elif not (isinstance(truth, str) and truth in ("prior", "fitted")):
            raise InputError('The truth must be "prior", "fitted" or a spectrum, a function of k.')
        elif (kind := truth) == "prior":
            if field.spectrum and not field.spectrum.proper:
                raise InputError("An improper prior gives no truths: use an anchored one.")
            return cls(problem, field, kind, noise_factor)
        coefficients = None
        if kind == "fitted" or problem.measurement.noise.inferred or problem.covariates:
            found = _fitted(problem)
            noise_factor *= found.noise_factor
            coefficients = found.coefficients.mean if found.coefficients else None
            if kind == "fitted":
                field = replace(field, spectrum=None, log_power=found.log_power)
        return cls(problem, field, kind, noise_factor, coefficients)

    def draw(self, rng: np.random.Generator) -> Truth:
        """A wide prior gives some data that no instrument could; those are drawn again.

        The choice looks at the data alone, so the posterior of what remains is still exact.
        """
        measurement, covariates = self.problem.measurement, self.problem.covariates
        limit = max(_LEAST_LIMIT, _HEADROOM * self._peak(measurement.data))
        for redraws in range(_MOST_TRIES):
            log_power, factor = self._hyperparameters(rng)
            slopes = self.coefficients
            if slopes is None:
                slopes = rng.standard_normal(len(covariates))
            with np.errstate(over="ignore", invalid="ignore"):
                log_field = (
                    self.field.offset + self._field(log_power, rng) + slopes @ covariates.maps
                )
                signal = self.problem.signal(log_field, slopes)
                data = measurement.likelihood.draw(signal, rng, factor)
                if self._peak(data) < (limit if self.kind == "prior" else math.inf):
                    twin = self.problem.with_observed(data)
                    return Truth(twin, log_field, log_power, factor, slopes, redraws)
        raise InputError("The truths give data far beyond the problem's own: narrow the spectrum.")

    def _field(self, log_power: Array, rng: np.random.Generator) -> Array:
        space = self.problem.space
        if not isinstance(space, Scattered):
            modes = self.field.amplitude(log_power) * rng.standard_normal(space.n_modes)
            return space.synthesize(modes)
        geometry = Geometry.of(self.problem)
        places = geometry.domain.places
        fields, slopes = places.draw(geometry.variances(log_power[None]), rng)
        return np.asarray(fields - slopes @ places.covariates)[0]

    def _hyperparameters(self, rng: np.random.Generator) -> tuple[Array, float]:
        log_power, factor = self.field.log_power, self.noise_factor
        if self.field.spectrum:
            from ..priors.draws import draw_log_power

            log_power = draw_log_power(self.field.spectrum, rng)
        if self.kind == "prior" and self.problem.measurement.noise.inferred:
            factor *= rng.lognormal(0, LOG_LEVEL_SD)
        return log_power, factor

    def _peak(self, data: Array) -> float:
        measurement = self.problem.measurement
        level = measurement.link(measurement.at_sites(self.field.offset))
        excess = measurement.likelihood.as_signal(data) - measurement.record(level)
        return float(np.abs(excess / measurement.noise.sd).max())


def _fitted(problem: Problem) -> Estimate:
    """The filter's fit, except behind an instrument, where its spectrum is far too low."""
    if problem.measurement.mixes_nonlinearly and method_for(problem, "auto") == "marginal":
        estimate = linearised_estimate(problem, FilterSettings(), _FEW_DRAWS, False, silent)
    else:
        estimate = filter_estimate(problem, solve(problem), _FEW_DRAWS, np.random.default_rng(0))
    if not estimate.converged:
        raise InputError("The filter does not converge on these data, so it gives no truth.")
    return estimate


def paper_case(name: str, seed: int = 0, size: int | None = None, **options: Any) -> Simulation:
    """A case whose problem has the paper's offset of 0, not one that follows the data."""
    case = simulate(name, seed=seed, size=size)
    link = case.problem.link
    problem = Problem(case.space, case.data, case.noise, link=link, offset=0.0, **options)
    return replace(case, problem=problem)
