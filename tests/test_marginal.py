"""The corrected filter against quadrature, and the warning that recommends it."""

import json

import numpy as np
import pytest
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter.marginal.tilted import tilt

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")


def quantiles(grid, density, probabilities):
    return np.interp(probabilities, (np.cumsum(density) - density / 2) / density.sum(), grid)


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_independent_pixels_get_their_exact_skewed_posteriors(solver):
    data = np.array([-1.0, 0.2, 1.0, 2.5, 4.0, 30.0, np.nan, 0.0])
    white = pml.KnownSpectrum(lambda k: 1.5 / 8)
    problem = pml.Problem(pml.Grid(8), data, 1.0, prior=white, offset=0)
    field = pml.fit(problem, "marginal", solver=solver, draws=20_000)
    s, slack = np.linspace(-9, 6, 30_001), 0.04 if solver == "exact" else 0.15
    for pixel, datum in enumerate(data):
        density = np.exp(-(s**2) / 3 - np.nan_to_num(datum - np.exp(s)) ** 2 / 2)
        found, mean = field["field"].isel(x=pixel), np.average(s, weights=density)
        sd = np.sqrt(np.average((s - mean) ** 2, weights=density))
        expected = quantiles(s, density, found.probability)
        np.testing.assert_allclose(found.log_quantiles, expected, atol=slack * sd)
        assert (found.log_mean, found.log_sd) == pytest.approx((mean, sd), abs=slack * sd)
        assert found["mean"] == pytest.approx(np.average(np.exp(s), weights=density), rel=slack)
        below = (field["posterior"].log_field[0, :, pixel] < found.log_quantiles).mean("draw")
        np.testing.assert_allclose(below, found.probability, atol=4 * 0.5 / np.sqrt(20_000))


def assert_quantiles(found, grid, density):
    """The walkers give at least 500 independent draws."""
    levels = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
    below = np.interp(found, grid, (np.cumsum(density) - density / 2) / density.sum())
    np.testing.assert_array_less(abs(below - levels), 4 * np.sqrt(levels * (1 - levels) / 500))


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_the_average_over_spectra_matches_quadrature(solver):
    """With independent bands and the identity link, each band is a one-dimensional integral."""
    prior = pml.SpectrumPrior(2.0, 0.002, None, anchored=False)
    data = pml.simulate("gaussian", size=8, noise=0.7).data
    problem = pml.Problem(pml.Grid(8), data, 0.7, prior=prior, link="identity", offset=0)
    power, noise, modes = np.geomspace(1e-6, 1e4, 4000)[:, None], 0.49 / 8, np.fft.rfft(data) / 8
    count = np.array([1, 2, 2, 2, 1])
    log_weight = stats.invgamma(1.0, scale=0.002).logpdf(power) + np.log(power)
    log_weight = (
        log_weight - count * (np.log(power + noise) + abs(modes) ** 2 / (power + noise)) / 2
    )
    weight, gain = special.softmax(log_weight, axis=0), power / (power + noise)
    mean_gain = (weight * gain).sum(axis=0)
    spread = (weight * gain**2).sum(axis=0) - mean_gain**2
    sd = np.sqrt(count @ (noise * mean_gain + spread * abs(modes) ** 2))
    result = pml.fit(problem, "marginal", solver=solver)
    # One spectrum's variance scatters by half of their mean, and so its sd by a quarter.
    chance = 0.25 / np.sqrt(result.effective_spectra)
    assert rms(result["field/log_sd"].data) == pytest.approx(sd, rel=2 * chance)
    assert rms(pml.fit(problem, "filter")["field/log_sd"].data) < (1 - 4 * chance) * sd
    assert (
        rms(result["field/log_mean"].data - np.fft.irfft(8 * mean_gain * modes)) < 4 * chance * sd
    )
    for found, density in zip(result["spectrum/log_power_quantiles"].data.T, weight.T, strict=True):
        assert_quantiles(found, np.log(power[:, 0]), density)


@pytest.fixture(scope="module")
def two_regimes():
    """Either the noise or the fine band explains the scatter. With three bands and the noise, of
    which the monopole is all but known, the posterior is a triple integral."""
    size, edge, rng = 64, 2.5, np.random.default_rng(1)
    data = 2 * np.sin(2 * np.pi * np.arange(size) / size) + rng.normal(0, 0.5, size)
    prior = pml.SpectrumPrior(scale=1.0)
    problem = pml.Problem(
        pml.Grid(size), data, prior=prior, link="identity", offset=0, bands=[0.5, edge, 40]
    )
    squares, k = abs(np.fft.fft(data) / size) ** 2, abs(np.fft.fftfreq(size, 1 / size))
    axes = np.linspace(-5, 5, 41), np.linspace(-32, -2, 301), np.linspace(-7, 2, 181)
    coarse, fine, log_factor = np.meshgrid(*axes, indexing="ij", sparse=True)
    level = problem.measurement.noise.sd[0]
    noise = (level * np.exp(log_factor)) ** 2 / size
    spectra = np.stack(np.broadcast_arrays(0, coarse, fine), axis=-1)
    energy = problem.field_prior.spectrum.energy(spectra) + (log_factor / 1.5) ** 2 / 2
    for log_power, own in ((coarse, (k > 0) & (k < edge)), (fine, k > edge)):
        total = np.exp(log_power) + noise
        energy = energy + (own.sum() * np.log(total) + squares[own].sum() / total) / 2
    density = special.softmax(-energy)
    return pml.fit(problem, draws=640), axes, density, level, data


def test_both_regimes_get_their_weight(two_regimes):
    result, (_, fine, log_factor), density, level, _ = two_regimes
    of_fine, of_noise = density.sum(axis=(0, 2)), density.sum(axis=(0, 1))
    quiet, faint = of_noise[level * np.exp(log_factor) < 0.2].sum(), of_fine[fine < -8].sum()
    assert min(quiet, faint) > 0.1
    assert result.method == "marginal" and result.converged
    assert_quantiles(result["spectrum/log_power_quantiles"].data[:, -1], fine, of_fine)
    assert_quantiles(np.log(result["noise/quantiles"].data / level), log_factor, of_noise)


def test_each_draw_of_the_field_belongs_to_its_own_spectrum_and_noise(two_regimes):
    """Given them, each fine mode is Gaussian about the Wiener filter's."""
    result, *_, data = two_regimes
    draws = result["posterior"].isel(chain=0)
    power, noise = np.exp(draws.log_power.data[:, -1:]), draws.noise_sd.data[:, None] ** 2 / 64
    modes, seen = (np.fft.rfft(x)[..., 3:32] / 64 for x in (draws.log_field.data, data))
    gain = power / (power + noise)
    squares = abs(modes - gain * seen) ** 2 / (gain * noise)
    assert np.unique(noise).size >= 32 and np.ptp(np.log(gain * noise)) > 5
    assert squares.mean() == pytest.approx(1, abs=4 / np.sqrt(squares.size))


@pytest.mark.parametrize("kind", ["points", "matrix-free"])
def test_a_draw_lies_as_far_from_the_data_as_its_own_noise_level_says(kind):
    """Its level is then a draw given its field, whose log scatters by 1 / sqrt(2 n)."""
    rng, size = np.random.default_rng(0), 100
    x = np.sort(rng.random(size)) if kind == "points" else np.arange(size) / size
    data = np.sin(6 * x) + rng.normal(0, 0.3, size)
    if kind == "points":
        result = pml.fit(pml.read({"x": x, "y": data}, link="identity"))
    else:
        result = pml.fit(pml.Problem(pml.Grid(size), data, link="identity"), solver=kind)
    level = result["posterior/noise_sd"].data.ravel()
    misfit = -2 * result["log_likelihood/data"].data[0].mean(axis=1) - np.log(2 * np.pi * level**2)
    assert np.unique(level).size >= 24
    assert misfit.std() < np.sqrt(2 / size) * (1 + 4 / np.sqrt(2 * result.effective_spectra))
    assert misfit.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / size / result.effective_spectra))


@pytest.mark.parametrize("case", ["rough", "sphere"])
def test_matrix_free_agrees_with_exact(case):
    problem = pml.simulate(case, size=16 if case == "rough" else 4, noise=0.5).problem
    exact, free = (pml.fit(problem, "marginal", solver=s) for s in ("exact", "matrix-free"))
    assert exact.converged and free.converged
    difference = (free["field"].log_quantiles - exact["field"].log_quantiles) / exact[
        "field"
    ].log_sd
    assert rms(difference.values) < 0.15


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_points_and_inferred_noise_widen_the_filters_bars(solver):
    points = pml.Points(np.random.default_rng(0).random(60))
    data = pml.simulate("mild", response=points).data
    problem = pml.Problem(pml.Grid(50), data, response=points)
    plain, corrected = (pml.fit(problem, m, solver=solver) for m in ("filter", "marginal"))
    assert corrected.converged
    assert 1 < (corrected["field"].log_sd / plain["field"].log_sd).median() < 1.5
    assert corrected.noise_sd == pytest.approx(plain.noise_sd, rel=0.15)


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_points_with_correlated_noise_say_that_skew_is_left(solver):
    places, noise = pml.Points(np.linspace(0.1, 0.9, 40)), 0.1 * np.eye(40) + 0.02
    problem = pml.simulate("mild", response=places, noise=pml.NoiseCovariance(noise)).problem
    with pytest.warns(pml.FitWarning, match="skew cannot be corrected"):
        corrected = pml.fit(problem, "marginal", solver=solver)["field"]
    plain = pml.fit(problem, "filter", solver=solver)["field"]
    assert rms(((corrected.log_mean - plain.log_mean) / plain.log_sd).values) < 0.3


def test_an_improper_prior_is_refused():
    with pytest.raises(pml.InputError, match="improper"):
        pml.fit(pml.simulate("mild", prior=pml.SpectrumPrior.paper()).problem, "marginal")


def test_the_warning_tells_noisy_data_from_good_data():
    def share(case):
        problems = (pml.simulate(case, seed=seed).problem for seed in range(10))
        fits = [pml.fit(problem, "filter", draws=4) for problem in problems]
        assert all(("too narrow" in fit.warnings) == fit.narrow_warning for fit in fits)
        return np.mean([fit.narrow_warning for fit in fits])

    assert share("gaussian") <= 0.1
    assert share("noisy") >= 0.8


def test_the_default_runs_marginal_where_the_filter_would_warn():
    noisy, good = (pml.simulate(case).problem for case in ("noisy", "gaussian"))
    default = pml.fit(noisy, draws=8)
    assert default.method == json.loads(default.settings)["method"] == "marginal"
    assert default.identical(pml.fit(noisy, "marginal", draws=8))
    assert "The error bars" not in default.warnings
    assert pml.fit(good, draws=8).identical(pml.fit(good, "filter", draws=8))


def test_the_warning_claims_no_direction_for_a_noise_level_that_is_poorly_known():
    data = np.random.default_rng(0).normal(0, 1, 32)
    problem = pml.Problem(
        pml.Grid(32), data, link="identity", prior=pml.KnownSpectrum(lambda k: 1 / 32)
    )
    assert "too narrow or too wide" in pml.fit(problem, "filter", draws=4).warnings


def test_the_default_keeps_the_filter_where_marginal_cannot_start(monkeypatch):
    monkeypatch.setattr("pm_lognormal.filter.marginal.average.Propagation.sweep", lambda *_: None)
    problem = pml.simulate("noisy").problem
    assert pml.fit(problem, draws=4).method == "filter"
    with pytest.raises(pml.InputError, match='method="filter"'):
        pml.fit(problem, "marginal")


def test_an_average_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr("pm_lognormal.filter.marginal.average._MOST_ROUNDS", 1)
    with pytest.warns(pml.ConvergenceWarning, match="did not settle"):
        assert not pml.fit(pml.simulate("rough", size=96, noise=2).problem, draws=4).converged


def test_independent_pixels_are_averaged_over_an_inferred_noise_level():
    """Given the level the pixels are independent, so the posterior is a double integral."""
    rng, size = np.random.default_rng(3), 64
    data = np.exp(rng.normal(0, 0.5**0.5, size)) + rng.normal(0, 1.5, size)
    problem = pml.Problem(
        pml.Grid(size), data, prior=pml.KnownSpectrum(lambda k: 0.5 / size), offset=0
    )
    s, log_factor = np.linspace(-4, 4, 401), np.linspace(-1, 3, 161)
    level = problem.measurement.noise.sd[0] * np.exp(log_factor)[:, None, None]
    joint = stats.norm.pdf(data[:, None], np.exp(s), level) * np.exp(-(s**2))
    evidence = joint.sum(axis=2, keepdims=True)
    weight = special.softmax(np.log(evidence).sum(axis=(1, 2)) - (log_factor / 1.5) ** 2 / 2)
    density = np.tensordot(weight, joint / evidence, 1)
    mean = density @ s
    sd = np.sqrt(density @ s**2 - mean**2)
    result = pml.fit(problem, "marginal")
    assert rms((result["field/log_mean"].data - mean) / sd) < 0.05
    assert rms(result["field/log_sd"].data / sd - 1) < 0.05
    assert np.log(result.noise_sd) == pytest.approx(weight @ np.log(level.ravel()), abs=0.05)


def test_faint_counts_behind_an_instrument_say_that_their_error_bars_are_narrow():
    counts = np.zeros(32)
    counts[[5, 6, 20]] = 40, 25, 60
    problem = pml.Problem(
        pml.Grid(32), counts, response=pml.Beam(0.05), likelihood=pml.Poisson(1, 1)
    )
    assert "too faint for these counts" in pml.fit(problem, draws=8).warnings


def test_behind_an_instrument_the_filters_warning_names_marginal():
    problem = pml.simulate("nonlinear", size=32, response=pml.Beam(0.1)).problem
    assert 'run method="marginal"' in pml.fit(problem, "filter", draws=4).warnings


def test_a_site_whose_peak_lies_past_its_nodes_widens_and_finds_it():
    problem = pml.Problem(pml.Grid(2), np.full(2, 0.5), noise=0.01, offset=0.0)
    cavity, around = (np.zeros(2), np.ones(2)), (np.array([3.0, -4.0]), np.full(2, 1e-4))
    for _ in range(30):
        found = tilt(problem, 1.0, cavity, around)
        around = found.mean, found.variance
    np.testing.assert_allclose(found.mean, np.log(0.5), atol=0.002)
    np.testing.assert_allclose(found.variance**0.5, 0.01 / 0.5, rtol=0.02)


def test_many_good_points_keep_the_filter_though_their_noise_is_inferred():
    points = pml.Points(np.random.default_rng(0).random((1200, 2)))
    made = pml.simulate("rough", size=16, response=points, link="identity")
    problem = pml.Problem(made.space, made.data, None, points, link="identity")
    assert pml.fit(problem, draws=4).method == "filter"
