"""The PyMC engines and the checks, with counts, outliers and covariates."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.backend.compiling import without_compiler
from pm_lognormal.checks.truths import Truths

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error", "ignore::pm_lognormal.FitWarning"),
]
KNOWN = pml.KnownSpectrum(lambda k: 0.1 / (1 + k) ** 2)
X = (np.arange(16) + 0.5) / 16
COVARIATES = {"covariates": {"height": 800 * np.sin(4 * X)}, "coefficients": {"height": 1e-3}}


def linear(space, at=None):
    """A covariate's map, and one per datum if there are points: the posterior is Gaussian."""
    covariates = {"height": 800 * np.sin(np.linspace(0, 4, space.shape[0]))}
    if at is not None:
        covariates["depth"] = np.cos(9 * at)
    slopes = {name: 1 / x.std() for name, x in covariates.items()}
    options = {"covariates": covariates, "coefficients": slopes, "link": "identity", "noise": 0.1}
    response = None if at is None else pml.Points(at)
    return pml.simulate(space, KNOWN, response=response, prior=KNOWN, **options).problem


def test_advi_reaches_the_filter_with_counts_and_a_covariate():
    problem = pml.simulate("mild", size=16, likelihood=pml.Poisson(4, 1), **COVARIATES).problem
    result = pml.fit(problem, "advi")
    comparison = pml.compare(result, pml.fit(problem, "filter"))
    assert result.attrs["converged"] and comparison.agrees
    assert abs(comparison.coefficients["shift"].item()) < 0.1


def test_advi_reaches_the_filter_with_heavy_tails_of_unknown_scale():
    data = pml.simulate("mild", size=32, seed=1, likelihood=pml.StudentT(0.3)).data
    problem = pml.Problem(pml.Grid(32), data, likelihood=pml.StudentT())
    result, reference = pml.fit(problem, "advi"), pml.fit(problem, "filter")
    assert result.attrs["converged"] and pml.compare(result, reference).agrees
    assert result.attrs["noise_scale"] == pytest.approx(reference.attrs["noise_scale"], rel=0.02)


@pytest.mark.parametrize("at", [None, np.linspace(0.1, 0.9, 7)], ids=["pixels", "points"])
def test_coefficients_and_modes_are_white_and_their_trace_is_the_wiener_filter(at):
    problem, rng = linear(pml.Grid(32), at), np.random.default_rng(0)
    with without_compiler():
        model = pml.build_model(problem)
        natural = model.replace_rvs_by_values(model.free_RVs)
        slopes = pt.concatenate(pt.grad(model.logp(), model.value_vars))
        function = pytensor.function(model.value_vars, [slopes, *natural])
    white = [rng.standard_normal((1500, *rv.type.shape)) for rv in model.free_RVs]
    slopes, *draws = map(np.array, zip(*map(function, *white), strict=True))
    np.testing.assert_allclose(slopes, -np.hstack(white), atol=0.5)

    posterior = {
        rv.name: (("chain", "draw", f"{rv.name}_dim"), x[None])
        for rv, x in zip(model.free_RVs, draws, strict=True)
    }
    result = pml.from_pymc(xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)}), model)
    table = pml.compare(result, pml.fit(problem)).table
    assert list(table) == ["field", "coefficients"]
    assert table.loc["largest shift (sd)"].max() < 4 / 1500**0.5
    assert np.abs(table.loc[["least sd ratio", "largest sd ratio"]] - 1).max(axis=None) < 0.08


def test_an_intervention_on_a_coefficient_is_in_the_users_units():
    problem = pml.simulate("mild", size=16, likelihood=pml.Poisson(1e8), **COVARIATES).problem
    with without_compiler():
        model = pm.do(pml.build_model(problem), {"modes": np.zeros(16), "coefficients": [2e-3]})
        counts = pm.draw(model["data"], random_seed=0)
    slope = np.polyfit(COVARIATES["covariates"]["height"], np.log(counts), 1)[0]
    assert slope == pytest.approx(2e-3, rel=1e-3)


def test_a_trace_gives_the_likelihoods_own_parameter():
    counts = np.random.default_rng(0).poisson(5, 8)
    problem = pml.Problem(pml.Grid(8), counts, prior=KNOWN, likelihood=pml.NegativeBinomial())
    posterior = {"modes": (("chain", "draw", "mode"), np.zeros((1, 9, 8)))}
    posterior["log_noise"] = ("chain", "draw"), np.linspace(0, 1, 9)[None]
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    with without_compiler():
        result = pml.from_pymc(trace, pml.build_model(problem))
    dispersion = 0.1 * np.exp(np.linspace(0, 2, 9))
    np.testing.assert_allclose(result["posterior/noise_dispersion"][0], dispersion)
    assert result.attrs["noise_dispersion"] == pytest.approx(np.median(dispersion))


def test_an_exact_posterior_with_covariates_passes_calibration():
    problem = linear(pml.Grid(16), np.linspace(0, 1, 12) ** 2)
    found = pml.calibrate(problem, runs=40, truth="prior", draws=200, workers=1)
    assert found.holds and {"coefficient of depth", "misfit"} <= set(found.p_values.index)
    assert found.table.loc["coefficients", "68%"] == pytest.approx(0.68, abs=0.2)


def test_fitted_truths_are_counts_with_the_fitted_coefficient():
    problem = pml.simulate("mild", size=16, likelihood=pml.Poisson(9, 2), **COVARIATES).problem
    truths, rng = Truths.of(problem, "fitted", 1), np.random.default_rng(0)
    draws = [truths.draw(rng) for _ in range(100)]
    fitted = pml.fit(problem, "filter")["coefficients/mean"]
    np.testing.assert_allclose(draws[0].coefficients * problem.covariates.unit, fitted)
    counts = np.array([truth.problem.data for truth in draws])
    mean = 9 * np.exp([truth.log_field for truth in draws]) + 2
    ranks = stats.poisson.cdf(counts, mean) - rng.random(mean.shape) * stats.poisson.pmf(
        counts, mean
    )
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
    with pytest.raises(pml.InputError, match="no noise level"):
        pml.calibrate(problem, noise_factor=2)
