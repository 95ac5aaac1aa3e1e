"""The likelihood of a result: what it keeps of the problem's, and the way back."""

from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..likelihoods.censored import Censored
from ..likelihoods.counts import Counts
from ..likelihoods.gaussian import GaussianLikelihood
from ..likelihoods.likelihood import Likelihood
from ..likelihoods.log_normal import LogNormal
from ..likelihoods.negative_binomial import NegativeBinomial
from ..likelihoods.noise import Noise
from ..likelihoods.poisson import Poisson
from ..likelihoods.student_t import StudentT
from ..measurement.measurement import Measurement

_KINDS: dict[str, Any] = {
    kind.name: kind for kind in (GaussianLikelihood, LogNormal, StudentT, Poisson, NegativeBinomial)
}


def stored_name(likelihood: Likelihood | type[Likelihood]) -> str:
    """That of its parameter, in a result as in the PyMC model. Poisson has none."""
    return likelihood.parameter and f"noise_{likelihood.parameter}"


def uncensored(likelihood: Likelihood) -> Likelihood:
    return likelihood.inner if isinstance(likelihood, Censored) else likelihood


def per_datum(measurement: Measurement, factor: float) -> dict[str, Array]:
    likelihood, inner = measurement.likelihood, uncensored(measurement.likelihood)
    stored = {stored_name(likelihood): likelihood.value(factor)} if likelihood.parameter else {}
    if isinstance(inner, Counts):
        stored |= {"exposure": inner.exposure, "background": inner.background}
    if isinstance(likelihood, Censored):
        stored["censored"] = likelihood.side(measurement.data).astype(np.int8)
    return stored


def attributes(measurement: Measurement, factor: float) -> dict[str, Any]:
    likelihood, noise = measurement.likelihood, measurement.noise
    attrs = likelihood.describe()
    attrs |= {"likelihood": attrs.pop("name"), "measure_of_fit": likelihood.misfit_name}
    if likelihood.parameter:
        attrs[stored_name(likelihood)] = float(np.median(likelihood.value(factor)))
    if isinstance(likelihood, Censored) and likelihood.floor is not None:
        attrs["floor"] = likelihood.floor
    return attrs | {"noise_inferred": int(noise.inferred or noise.measured)}


def kind_of(result: xr.DataTree) -> type[Likelihood]:
    """Results of format 1 are all Gaussian, and do not say so."""
    kind: type[Likelihood] = _KINDS[result.attrs.get("likelihood", "gaussian")]
    return kind


def likelihood_like(
    result: xr.DataTree, parameter: Any, exposure: Any = 1.0, background: Any = 0.0
) -> Likelihood:
    """Of the result's kind, and without limits."""
    kind = kind_of(result)
    if kind is Poisson:
        return Poisson(exposure, background)
    if kind is NegativeBinomial:
        return NegativeBinomial(exposure, background, parameter)
    if kind is StudentT:
        return StudentT(parameter, float(result.attrs["dof"]))
    return LogNormal(parameter) if kind is LogNormal else GaussianLikelihood(Noise(parameter))
