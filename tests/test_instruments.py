"""Whole fits behind an instrument: coverage, draws that fit the data, units, and resuming."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import pm_lognormal as pml
from pm_lognormal.filter import checkpoint
from pm_lognormal.filter.linearised import linearised_estimate
from pm_lognormal.settings import FilterSettings

pytestmark = pytest.mark.filterwarnings("error::pm_lognormal.FitWarning")

FIXTURES = Path(__file__).parent / "fixtures"
RNG = np.random.default_rng(1)
RESPONSES = {
    "beam": (pml.Beam(0.2), 0.1),
    "array": (pml.Visibilities(RNG.normal(0, 1.8, (50, 2)).clip(-5, 5)), 0.03),
    "lines": (pml.LinesOfSight(*RNG.random((2, 50, 2))), 0.03),
}


def rough(name, size=12, seed=0, **options):
    response, noise = RESPONSES[name]
    return pml.simulate("rough", size=size, response=response, noise=noise, seed=seed, **options)


def blurred(seed=0, **options):
    return pml.simulate("mild", size=48, response=pml.Beam(0.1), noise=0.05, seed=seed, **options)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def chi_square_of_the_mean(problem, result):
    constants = result["constant_data"]
    return rms((problem.measurement.data - constants["fitted"]) / constants["noise_sd"]) ** 2


def test_the_posterior_is_that_of_importance_sampling_from_the_prior():
    """Brute force, the spectrum known: the data are weak enough for a million prior draws."""
    grid, spectrum = pml.Grid(16), lambda k: 0.06 / (1 + (k / 2) ** 2)
    options = {"noise": 0.5, "response": pml.Beam(0.3), "prior": pml.KnownSpectrum(spectrum)}
    problem = pml.Problem(grid, pml.simulate(grid, spectrum, **options).data, offset=0, **options)
    fields = grid.synthesize(np.sqrt(spectrum(grid.k)) * RNG.standard_normal((10**6, 16)))
    misfit = (problem.measurement.signal(fields) - problem.data) / 0.5
    weights = special.softmax(-np.sum(misfit**2, axis=1) / 2)
    assert 1 / (weights @ weights) > 2000
    mean, totals = weights @ fields, np.exp(fields).mean(axis=1)
    sd = np.sqrt(weights @ (fields - mean) ** 2)

    result = pml.fit(problem)
    field = result["field"]
    assert result.method == "marginal"
    assert rms((field.log_mean - mean) / sd) < 0.15
    np.testing.assert_allclose(field.log_sd, sd, rtol=0.12)
    np.testing.assert_allclose(field["mean"], weights @ np.exp(fields), rtol=0.06)
    drawn = np.exp(result["posterior/log_field"].values[0]).mean(axis=1)
    total_sd = np.sqrt(weights @ (totals - weights @ totals) ** 2)
    assert drawn.std() == pytest.approx(total_sd, rel=0.12)


def test_the_intervals_cover_behind_a_beam_where_the_filter_does_not():
    def covered(method, seed):
        made = rough("beam", 12, seed)
        field = pml.fit(made.problem, method, probes=64)["field"]
        return np.mean(np.abs(field.log_mean - made.log_field) < 1.96 * field.log_sd)

    shares = [covered("auto", seed) for seed in range(12)]
    assert abs(np.mean(shares) - 0.95) < 0.01 + 3 * np.std(shares) / np.sqrt(12) < 0.07
    with pytest.warns(pml.FitWarning, match="too narrow"):
        assert covered("filter", 0) < 0.85


def test_the_spectrum_is_unbiased_at_the_resolution_limit():
    """With the variance's whole part in the gradient, the error bars are a fifth too narrow."""
    made = [
        pml.simulate("rough", size=48, response=pml.Beam(4 / 48), noise=0.05, seed=seed)
        for seed in range(8)
    ]
    fields = [pml.fit(truth.problem, probes=32)["field"] for truth in made]
    ratios = [
        np.log(rms(field.log_sd) / rms(field.log_mean - truth.log_field))
        for field, truth in zip(fields, made, strict=True)
    ]
    assert abs(np.mean(ratios)) < 3 * np.std(ratios) / np.sqrt(8) < 0.2


@pytest.mark.parametrize("name", RESPONSES)
def test_the_solvers_agree_and_their_draws_fit_the_data(name):
    problem = rough(name).problem
    exact, free = (pml.fit(problem, solver=solver) for solver in ("exact", "matrix-free"))
    assert (exact.solver, free.solver) == ("exact", "matrix-free")
    a, b = exact["field"], free["field"]
    assert rms((b.log_mean - a.log_mean) / a.log_sd) < 0.1
    assert rms(b.log_sd / a.log_sd - 1) < 0.07  # 512 probes alone give 0.03
    scatter = np.sqrt(2 / problem.measurement.data.size)
    for result in (exact, free):
        assert result.reduced_chi_square < 1 + 3 * scatter
        assert chi_square_of_the_mean(problem, result) < result.reduced_chi_square


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_draws_and_mean_fit_the_data_on_an_empty_sky(solver):
    uv = np.random.default_rng(0).normal(0, 2.5, (150, 2)).clip(-8, 8)
    options = {"noise": 0.05, "response": pml.Visibilities(uv), "seed": 1}
    made = pml.simulate(pml.Grid((16, 16)), lambda k: 0.8 / (1 + (k / 2) ** 2) ** 1.5, **options)
    assert made.log_field.std() > 3
    result = pml.fit(made.problem, solver=solver, probes=32)
    assert chi_square_of_the_mean(made.problem, result) < result.reduced_chi_square < 1.3
    totals = np.exp(result["posterior/log_field"].values[0]).mean(axis=(1, 2))
    assert abs(totals.mean() - made.field.mean()) < 4 * totals.std() < 0.05 * made.field.mean()


def test_the_noise_level_is_inferred():
    made = rough("beam", 16)
    result = pml.fit(pml.Problem(made.space, made.data, None, RESPONSES["beam"][0]), draws=200)
    levels = np.log(result["posterior/noise_sd"].values / 0.1)
    assert abs(levels.mean()) < 3.5 * levels.std()
    assert levels.std() == pytest.approx((2 * (256 - 45)) ** -0.5, rel=0.3)  # 45 modes are seen


def test_a_masked_sky_with_a_remainder_is_fitted():
    options = {"response": pml.Beam(25), "noise": 0.1, "mask": np.abs(np.arange(192) - 96) > 20}
    made = pml.simulate(pml.Sphere(4, remainder=True), lambda k: 0.3 / (1 + k) ** 3, **options)
    for solver in ("exact", "matrix-free"):
        result = pml.fit(made.problem, solver=solver, probes=32)
        error = (result["field/log_mean"] - made.log_field) / result["field/log_sd"]
        assert 0.5 < rms(error) < 1.5
        assert result.reduced_chi_square < 1.35


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e15])
def test_the_units_do_not_matter(unit, solver):
    data = blurred().data

    def fitted(factor, length):
        grid, beam = pml.Grid(48, length), pml.Beam(0.1 * length)
        problem = pml.Problem(grid, factor * data, factor * 0.05, beam)
        return pml.fit(problem, solver=solver, probes=32)["field"]

    plain, scaled = fitted(1, 1), fitted(unit, 1 / unit**0.5)
    assert rms((scaled.log_mean.data - np.log(unit) - plain.log_mean) / plain.log_sd) < 0.03
    np.testing.assert_allclose(scaled.log_sd, plain.log_sd, rtol=0.08)


def test_the_draws_are_as_many_as_asked_for():
    for count in (1, 7, 1100):
        result = pml.fit(blurred().problem, draws=count)
        assert result["posterior/log_field"].shape == (1, count, 48)
        assert result["posterior/log_power"].shape[:2] == (1, count)


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(pml.ConvergenceWarning, match="after 2 iterations; raise max_iterations"):
        assert not pml.fit(blurred().problem, max_iterations=2, draws=8).converged


def interrupt(problem, path, at, **options):
    def report(message):
        if message.startswith(at):
            raise KeyboardInterrupt

    settings = FilterSettings(checkpoint=path, **options)
    with pytest.raises(KeyboardInterrupt):
        linearised_estimate(problem, settings, 1000, False, report)


@pytest.mark.parametrize("at", ["step 1:", "step 6:", "probing", "drawing"])
@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_an_interrupted_fit_resumes_to_the_same_result(solver, at, tmp_path):
    problem, path = rough("beam").problem, tmp_path / "state.npz"
    options = {"solver": solver, "probes": 256 if at == "drawing" else 16}
    interrupt(problem, path, at, **options)
    with np.load(path) as saved:
        assert ("fields" in saved) == (at == "drawing")
    resumed = pml.fit(problem, checkpoint=path, resume=True, **options)
    assert resumed.identical(pml.fit(problem, **options))


def test_a_checkpoint_of_format_2_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-2-linearised.npz", tmp_path)
    problem = pml.Problem(pml.Grid(16), 2 + np.sin(np.arange(16) / 2), 0.05, pml.Beam(0.15))
    resumed = pml.fit(problem, probes=8, checkpoint=path, resume=True)["field"]
    fresh = pml.fit(problem, probes=8)["field"]
    assert rms((resumed.log_mean - fresh.log_mean) / fresh.log_sd) < 0.1
    with pytest.raises(pml.InputError, match="other data or settings"):
        pml.fit(problem, probes=16, checkpoint=path, resume=True)


@pytest.mark.filterwarnings("ignore:The error bars")
def test_an_interrupted_filter_goes_on_as_the_filter(tmp_path, monkeypatch):
    """A released program left the method out, and got the filter."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    problem, path = blurred().problem, tmp_path / "state.npz"
    whole = pml.fit(problem, "filter", checkpoint=path)
    assert pml.fit(problem, checkpoint=path, resume=True).identical(whole)


def test_a_faint_sky_between_sources_is_not_made_bright():
    """Without the Occam force the total flux is 6 to 10 sd too high, and with it about 2."""
    options, scores = {"noise": 3.0, "response": pml.Beam(3 / 48)}, []
    for seed in range(3):
        made = pml.simulate(
            pml.Grid((48, 48)),
            lambda k: 0.02 / (1 + (k / 6) ** 2) ** 1.5,
            offset=-1.5,
            seed=seed,
            **options,
        )
        result = pml.fit(pml.Problem(made.space, made.data, **options), probes=16)
        scores.append((result.total_flux - made.field.mean()) / result.total_flux_sd)
    assert abs(np.mean(scores)) < 2.5 + 3 / np.sqrt(3)
