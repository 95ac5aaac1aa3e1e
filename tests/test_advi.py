"""ADVI against the exact filter, with which it shares an optimum and no code."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal import fitting
from pm_lognormal.backend import cache
from pm_lognormal.filter.engine import solve
from pm_lognormal.guided import filter_coordinates
from pm_lognormal.sampling.advi.importance import weighted_normals
from pm_lognormal.sampling.advi.optimiser import optimiser_for
from pm_lognormal.settings import FilterSettings

# The filter may warn of its own error bars.
pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error", "ignore::pm_lognormal.FitWarning"),
]


def line(**options):
    return pml.simulate("mild", size=16, seed=1, **options).problem


def test_the_elbo_at_the_filters_solution_is_minus_its_free_energy():
    problem = line()
    found, noise = solve(problem, FilterSettings("exact")), problem.measurement.noise
    coordinates = filter_coordinates(problem, found)
    with optimiser_for(problem, coordinates, "full-rank", np.random.default_rng(0)) as optimiser:
        elbos = [optimiser.stage(1, rate=0.0) for _ in range(100)]
    constant = coordinates.power_root.log_det() - np.log(noise.sd * math.sqrt(2 * math.pi)).sum()
    error = stats.sem(elbos)
    assert error < 0.02
    assert np.mean(elbos) - constant == pytest.approx(
        -found.diagnostics["free_energy"], abs=4 * error
    )


def blurred_with_unknown_noise():
    beam, space = pml.Beam(0.08), pml.Grid(32)
    truth = pml.simulate(space, lambda k: 0.1 / (1 + k) ** 3, noise=0.1, response=beam, seed=2)
    return pml.Problem(space, truth.data, response=beam)


@pytest.mark.parametrize(
    "make", [line, lambda: line(prior=pml.SpectrumPrior.paper(1.0)), blurred_with_unknown_noise]
)
def test_a_cold_start_reaches_the_filter(make, monkeypatch):
    problem = make()
    reference = pml.fit(problem, "filter", solver="exact")
    monkeypatch.setattr(fitting, "solve", lambda *a, **k: pytest.fail("ADVI ran the filter"))
    result = pml.fit(problem, "advi")
    comparison = pml.compare(result, reference)
    assert result.attrs["converged"] and comparison.agrees
    np.testing.assert_allclose(comparison.spectrum["sd_ratio"][1:], 1, atol=0.15)
    assert result.attrs["noise_sd"] == pytest.approx(reference.attrs["noise_sd"], rel=0.02)
    if "noise_sd" in result["posterior"]:  # 1,000 draws give each sd to 2%
        errors = result["posterior_predictive/data"] - result["constant_data/fitted"]
        scatter, drawn = errors.std("datum").data[0], result["posterior/noise_sd"].data[0]
        assert abs(np.corrcoef(scatter, drawn)[0, 1]) < 0.13  # that was drawn apart from the field
        ours, theirs = (np.log(fit["posterior/noise_sd"]).std() for fit in (result, reference))
        assert float(ours / theirs) == pytest.approx(1, abs=0.15)


def test_the_start_is_the_prior_and_not_the_filters_answer():
    problem = pml.simulate(pml.Grid(16), lambda k: 1e-5 + 0 * k, noise=1e-4, seed=1).problem
    with pytest.warns(pml.ConvergenceWarning):
        first = pml.fit(problem, "advi", max_iterations=1)["spectrum/log_power"].values[1:4]
    centre = np.log(0.05 / np.arange(1, 4))
    assert (centre - pml.fit(problem, "filter")["spectrum/log_power"].values[1:4]).min() > 5
    assert np.abs(first - centre).max() < 2.5


def test_shifted_draws_are_standard_normal_under_their_weights():
    shifts, rng = np.array([[2.0, 0], [-0.5, 1]]), np.random.default_rng(0)
    draws, weights = weighted_normals((40_000, 2), shifts, rng)
    assert draws[:, 0].mean() > 0.5
    for values, mean in [
        (1, 1),
        (draws[:, 0], 0),
        (draws[:, 1] ** 2, 1),
        (np.exp(2 * draws[:, 0]), np.e**2),
    ]:
        assert abs(np.mean(weights * values) - mean) < 4 * stats.sem(weights * values)


def test_two_threads_in_single_precision_fit_as_one_and_leave_the_settings_alone(monkeypatch):
    def fit(seed):
        problem = pml.simulate("mild", size=6 + seed, seed=seed).problem
        return pml.fit(problem, "advi", max_iterations=40)["field/log_mean"].values

    def settings():
        names = ("mode", "cxx", "floatX", "warn_float64", "numba__fastmath", "traceback__limit")
        return [getattr(pytensor.config, name) for name in names]

    monkeypatch.setattr(cache, "_COMPILED", {})
    with pytensor.config.change_flags(floatX="float32"), pytest.warns(pml.ConvergenceWarning):
        before = settings()
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(fit, [0, 1]))
        assert settings() == before
    with pytest.warns(pml.ConvergenceWarning):
        np.testing.assert_allclose(together[1], fit(1), atol=1e-9)


def test_mean_field_has_the_wiener_mean_and_the_conditional_variances():
    prior, sd = pml.KnownSpectrum(lambda k: 0.3 / (1 + k) ** 2), np.tile([0.2, 0.2, 1, 1], 2)
    data = np.array([0.5, 0.1, -1, 0.3, 0.8, 0.9, 2, -0.2])
    problem = pml.Problem(pml.Grid(8), data, sd, prior=prior, link="identity", offset=0.0)
    design = problem.space.synthesize(np.diag(prior.power(problem.space.k) ** 0.5)).T
    precision = np.eye(8) + design.T @ (design / sd[:, None] ** 2)
    field = pml.fit(problem, "advi", family="mean-field")["field"]
    expected_sd = np.sqrt(design**2 @ (1 / np.diag(precision)))
    np.testing.assert_allclose(field["log_sd"], expected_sd, rtol=0.05)
    mean = design @ np.linalg.solve(precision, design.T @ (data / sd**2))
    assert np.abs((field["log_mean"] - mean) / expected_sd).max() < 0.15


def test_the_joint_family_lands_near_the_filter_but_not_on_it():
    result = pml.fit(line(), "advi", family="joint")
    comparison = pml.compare(result, pml.fit(line(), "filter"))
    assert result.attrs["converged"] and not comparison.agrees
    assert comparison.table.loc["largest shift (sd)"].max() < 1.5


def test_a_short_run_says_so_and_repeats_with_its_seed():
    def short(seed):
        with pytest.warns(pml.ConvergenceWarning, match="after 50 steps"):
            result = pml.fit(line(), "advi", max_iterations=50, seed=seed)
        assert not result.attrs["converged"]
        return result["field/log_mean"].values

    first, other, again = short(0), short(1), short(0)
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_refusals():
    with pytest.raises(pml.InputError, match="at most 1,024 modes"):
        pml.fit(pml.simulate("rough").problem, "advi")
    with pytest.raises(pml.InputError, match="improper"):
        pml.fit(line(prior=pml.SpectrumPrior.paper()), "advi", family="joint")
    with pytest.raises(pml.InputError, match="no family"):
        pml.fit(line(), "advi", family="flow")
    with pytest.raises(pml.InputError, match='only to method="nuts"'):
        pml.fit(line(), "advi", chains=2)
