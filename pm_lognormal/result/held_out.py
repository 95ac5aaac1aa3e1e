"""The group `held_out`: each datum as all the others predict it, and what that shows."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..estimate import Cavities, Estimate
from ..held_out.cavities import predictive
from ..held_out.faults import faults
from ..held_out.records import limits, record, scores
from ..likelihoods.vecchia import SparseCorrelation
from ..problem import Problem
from .roughness import noise_taken_for_field
from .suggestions import likelihood_flag


def held_out_group(problem: Problem, cavities: Cavities, seed: int) -> xr.Dataset:
    measurement, cavities = problem.measurement, _finite(cavities)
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
    if isinstance(problem.measurement.noise.correlation, SparseCorrelation):
        # Neighbours foretell smoothed noise down to the white share that is assumed of it. Real
        # images have less, which does the map no harm.
        found = [fault for fault in found if fault.kind == "narrow"]
    texts = ", and ".join(fault.text for fault in found)
    if factor := noise_taken_for_field(problem, estimate, group):
        cause = "the noise is understated, so try leaving it to be inferred"
        if problem.measurement.noise.inferred:
            flag = likelihood_flag(problem, "lognormal")
            cause = f"the errors are in proportion to the signal, so try {flag}"
        return (
            f"Held-out data miss by {factor:.1f} times the noise, and the map takes that for "
            f"structure from one datum to the next: unless the field is so rough, {cause}"
            + (f"; also, {texts}." if found else ".")
        )
    if not found:
        return None
    return f"Held-out data fail their intervals: {texts}; {_advice(problem, found[0].kind)}."


def _finite(cavities: Cavities) -> Cavities:
    """A fit that has overflowed still gets its result."""
    sound = np.isfinite(cavities.mean + cavities.variance) & (cavities.variance >= 0)
    if sound.all():
        return cavities
    mean, variance = np.where(sound, cavities.mean, 0), np.where(sound, cavities.variance, 1)
    doubt = f"the predictions of {np.count_nonzero(~sound):,} data overflowed"
    return replace(cavities, mean=mean, variance=variance, doubt=doubt)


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
