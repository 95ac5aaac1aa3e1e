"""The group `held_out`: each datum as all the others predict it, and what that shows."""

import math

import numpy as np
import xarray as xr
from scipy import special

from ..estimate import Cavities, Estimate
from ..held_out.cavities import predictive
from ..held_out.faults import FEWEST, faults
from ..held_out.records import limits, record, scores
from ..problem import Problem
from ..responses.response import Points
from ..spaces.grid import Grid
from .suggestions import likelihood_flag

_ROUGH = 2.0  # the sd of a prediction over that of the noise, from which the field follows data
_RISING = 0.25  # the least slope of log(k^d P) that counts as one


def held_out_group(problem: Problem, cavities: Cavities, seed: int) -> xr.Dataset:
    measurement = problem.measurement
    found = record(measurement, cavities, np.random.default_rng([seed, 1, 1]))
    attrs = {**scores(measurement.data, limits(measurement), found), "doubt": cavities.doubt}
    new = predictive(measurement, cavities)
    found |= {"log_mean": new.mean, "log_sd": new.sd}
    if new.likelihood.parameter:
        found["scatter"] = new.likelihood.value(new.factor)
    variables = {name: ("datum", np.array(x)) for name, x in found.items()}
    return xr.Dataset(variables, attrs=attrs | {"link": new.link.name})


def held_out_warning(problem: Problem, estimate: Estimate, group: xr.Dataset) -> str | None:
    if group.attrs["doubt"] or not estimate.converged:
        return None
    found = faults(group["pit"].data, group["mean"].data)
    if factor := _unforetold(problem, estimate, group):
        return (
            f"Held-out data miss by {factor:.2g} times their stated noise, and the map takes that "
            "for structure from one datum to the next: unless the field is so rough, the noise is "
            "understated and the error bars are too narrow, so try leaving it to be inferred"
            + (f"; also, {found[0].text}." if found else ".")
        )
    if not found:
        return None
    texts = ", and ".join(fault.text for fault in found)
    return f"Held-out data fail their intervals: {texts}; {_advice(problem, found[0].kind)}."


def _unforetold(problem: Problem, estimate: Estimate, group: xr.Dataset) -> float | None:
    """Noise that is understated need not spoil the intervals, since a spectrum that turns white
    can take it up. Then the variance of s, k^d P, rises to the finest scale that the data see."""
    measurement, space, bands = problem.measurement, problem.space, problem.field_prior.bands
    likelihood, noise = measurement.likelihood, measurement.noise
    stated = not (noise.inferred or noise.measured or likelihood.is_discrete)
    if not (stated and measurement.is_local and problem.field_prior.spectrum):
        return None
    if bands.has_remainder or measurement.data.size < FEWEST:  # a remainder is meant to be white
        return None
    misses = np.abs(measurement.data - group["mean"].data) / noise.sd
    factor = float(np.median(misses) / special.ndtri(0.75))
    finest = bands.k[-1]
    if isinstance(problem.response, Points) and isinstance(space, Grid):
        spacing = (math.prod(space.extent) / measurement.data.size) ** (1 / space.ndim)
        finest = min(finest, 1.5 / spacing)
    fine = np.flatnonzero((bands.k > finest / 3) & (bands.k <= finest))
    if not (factor > _ROUGH and fine.size > 1):
        return None
    lever = np.log(bands.k[fine]) - np.log(bands.k[fine]).mean()
    lever /= lever @ lever
    error = math.sqrt(max(0, lever @ estimate.log_power_cov[np.ix_(fine, fine)] @ lever))
    return factor if lever @ estimate.log_power[fine] + space.ndim > max(_RISING, error) else None


def _advice(problem: Problem, kind: str) -> str:
    measurement = problem.measurement
    likelihood, was_read = measurement.likelihood, problem.provenance.was_read
    auto = "likelihood='auto'" if was_read else "likelihood='auto' in read"
    if not measurement.is_local and not likelihood.is_discrete:
        return "check the noise level and the response"
    if kind == "wide" and not measurement.noise.inferred:
        return "check the stated noise, which may be too large"
    if likelihood.name == "poisson":
        return f"try {likelihood_flag(problem, 'negative-binomial')}"
    if likelihood.is_discrete:
        return "check the exposure and the background"
    other = {"growing": "lognormal" * bool(measurement.data.min() > 0), "outliers": "student-t"}
    tries = [
        likelihood_flag(problem, name)
        for name in [other.get(kind)]
        if name and name != likelihood.name
    ]
    if kind == "shrinking" and measurement.has_gaussian_noise and problem.link == "exp":
        tries.append("link='identity'")
    if kind == "narrow" and not measurement.noise.inferred:
        tries.append("leaving the noise to be inferred")
    return f"try {', or '.join([*tries, auto])}"
