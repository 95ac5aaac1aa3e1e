"""Small simulated problems with each likelihood, for the engines to be set against each other."""

from dataclasses import replace

import numpy as np

import pm_lognormal as pml

PIXELS = 64
_X = (np.arange(PIXELS) + 0.5) / PIXELS
_COVARIATES = {
    "covariates": {"wave": np.cos(4 * np.pi * _X), "patchy": np.sin(np.arange(PIXELS) ** 2)},
    "coefficients": {"wave": 0.5, "patchy": -0.2},
}
_PSF = pml.Beam(3 / PIXELS)
# A count's mean is about 1.5 times its exposure.
_COUNTS = {f"poisson-{mean:g}": {"likelihood": pml.Poisson(mean / 1.5)} for mean in (0.1, 1, 100)}
LIKELIHOODS = {
    **_COUNTS,
    **{f"{name}-psf": {**case, "response": _PSF} for name, case in _COUNTS.items()},
    "negative-binomial": {"likelihood": pml.NegativeBinomial(10.0, dispersion=0.1)},
    "lognormal": {"likelihood": pml.LogNormal(0.3)},
    "student-t": {"likelihood": pml.StudentT(0.25)},
    "censored": {"likelihood": pml.LogNormal(0.3), "limits": (0.7, None)},
    "covariates": {"likelihood": pml.Poisson(5.0), **_COVARIATES},
}


def simulation_of(name, seed=0, **options):
    """A line with the mild case's spectrum, which its problem does not know."""
    return pml.simulate("mild", size=PIXELS, seed=seed, **LIKELIHOODS[name], **options)


def likelihood_case(name, seed=0):
    """Its problem, with the likelihood's own parameter left to be inferred too."""
    case, data = LIKELIHOODS[name], simulation_of(name, seed).data
    options = {key: case.get(key) for key in ("response", "covariates")}
    if (likelihood := case.get("likelihood")) and likelihood.parameter:
        likelihood = replace(likelihood, **{likelihood.parameter: None})
    if "limits" in case:
        options["censored"] = -1 * (data <= case["limits"][0])
    return pml.Problem(pml.Grid(PIXELS), data, likelihood=likelihood, offset=0.0, **options)
