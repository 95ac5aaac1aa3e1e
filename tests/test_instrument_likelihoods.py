"""Other likelihoods, and covariates, behind a beam."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.FitWarning")

GRID, BEAM = pml.Grid(16), pml.Beam(0.3)
SLOPE = np.cos(2 * np.pi * 2 * (np.arange(16) + 0.5) / 16) + np.arange(16) / 8


def spectrum(k):
    return 0.06 / (1 + (k / 2) ** 2)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def below(limit, sd):
    return lambda d, x: np.where(
        d > limit, stats.norm.logpdf(d, x, sd), stats.norm.logcdf(d, x, sd)
    )


CASES = {
    "poisson": (
        {"likelihood": pml.Poisson(4.0, 1.0)},
        lambda d, x: stats.poisson.logpmf(d, 4 * x + 1),
    ),
    "negative binomial": (
        {"likelihood": pml.NegativeBinomial(8.0, dispersion=0.2)},
        lambda d, x: stats.nbinom.logpmf(d, 5, 5 / (5 + 8 * x)),
    ),
    "lognormal": (
        {"likelihood": pml.LogNormal(0.5)},
        lambda d, x: stats.norm.logpdf(np.log(d), np.log(x) - 0.125, 0.5),
    ),
    "student": ({"likelihood": pml.StudentT(0.5)}, lambda d, x: stats.t.logpdf(d, 4, x, 0.5)),
    "censored": ({"noise": 0.5, "limits": (0.8, np.inf)}, below(0.8, 0.5)),
    "covariate": (
        {"noise": 0.7, "covariates": {"slope": SLOPE}, "coefficients": {"slope": 0.4}},
        lambda d, x: stats.norm.logpdf(d, x, 0.7),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_that_of_importance_sampling_from_the_prior(name):
    options, log_density = CASES[name]
    prior, rng = pml.KnownSpectrum(spectrum), np.random.default_rng(0)
    problem = pml.simulate(GRID, spectrum, response=BEAM, prior=prior, **options).problem
    fields = GRID.synthesize(np.sqrt(spectrum(GRID.k)) * rng.standard_normal((150_000, 16)))
    slopes = rng.standard_normal((len(fields), len(problem.covariates)))
    fields += problem.offset + slopes @ problem.covariates.maps
    signal = problem.measurement.signal(fields)
    weights = special.softmax(log_density(problem.data, signal).sum(axis=1))
    assert 1 / (weights @ weights) > 500
    mean = weights @ fields
    sd = np.sqrt(weights @ (fields - mean) ** 2)

    for solver in ("exact", "matrix-free"):
        result = pml.fit(problem, solver=solver)
        assert result.method == "marginal"
        assert rms((result["field/log_mean"] - mean) / sd) < 0.2
        np.testing.assert_allclose(result["field/log_sd"], sd, rtol=0.15)
        if problem.covariates:
            slope, found = slopes[:, 0] * problem.covariates.unit, result["coefficients"]
            spread = np.sqrt(weights @ (slope - weights @ slope) ** 2)
            assert found["mean"].item() == pytest.approx(weights @ slope, abs=0.25 * spread)
            assert found["sd"].item() == pytest.approx(spread, rel=0.15)


def test_gross_outliers_behind_a_beam_hardly_move_a_student_t_fit():
    made = pml.simulate("rough", size=24, response=pml.Beam(3 / 24), noise=0.1)
    spoilt = made.data + 30 * (np.random.default_rng(0).random(made.data.shape) < 0.05)

    def error(data, **options):
        problem = pml.Problem(made.space, data, response=pml.Beam(3 / 24), **options)
        return rms(pml.fit(problem, probes=32)["field/log_mean"] - made.log_field)

    warnings.filterwarnings("ignore", "Held-out data")  # these errors are not Student's
    assert error(spoilt, likelihood=pml.StudentT()) < 1.15 * error(made.data)


@pytest.mark.parametrize(
    ("true", "unknown", "name", "value"),
    [
        (pml.LogNormal(0.3), pml.LogNormal(), "noise_sd", 0.3),
        (pml.StudentT(0.1), pml.StudentT(), "noise_scale", 0.1),
        (
            pml.NegativeBinomial(20, dispersion=0.1),
            pml.NegativeBinomial(20),
            "noise_dispersion",
            0.1,
        ),
    ],
)
def test_a_likelihoods_parameter_is_inferred(true, unknown, name, value):
    beam = pml.Beam(4 / 24)
    made = pml.simulate("rough", size=24, response=beam, likelihood=true)
    result = pml.fit(
        pml.Problem(made.space, made.data, response=beam, likelihood=unknown), probes=64
    )
    levels = np.log(result["posterior"][name].values / value)
    assert abs(levels.mean()) < 3.5 * levels.std() < 0.5
