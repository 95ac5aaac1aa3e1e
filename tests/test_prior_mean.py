"""The solvers take a prior mean that varies over the domain, which covariates will need."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
@pytest.mark.parametrize("method", ["filter", "marginal"])
def test_a_mean_of_s_acts_as_a_factor_on_the_data(method, solver):
    made = pml.simulate("mild", size=24, mask=np.arange(24) % 7 > 0)
    trend, options = (
        np.linspace(-2, 2, 24),
        {"prior": pml.KnownSpectrum(made.spectrum), "offset": 0},
    )
    plain = pml.Problem(made.space, made.data, 0.3, **options)
    tilted = copy.copy(
        pml.Problem(made.space, made.data * np.exp(trend), 0.3 * np.exp(trend), **options)
    )
    vars(tilted)["field_prior"] = replace(tilted.field_prior, offset=trend)
    one, other = (pml.fit(x, method, solver=solver, probes=32)["field"] for x in (plain, tilted))
    np.testing.assert_allclose(other["log_mean"] - trend, one["log_mean"], atol=1e-3)
    np.testing.assert_allclose(other["log_sd"], one["log_sd"], atol=1e-3)
