"""The corrected filter against quadrature, and the warning that recommends it."""

import numpy as np
import pytest
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.arrays import rms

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


def test_the_average_over_spectra_matches_quadrature():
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
    errors = [
        abs(rms(pml.fit(problem, method)["field"].log_sd.values) / sd - 1)
        for method in ("filter", "marginal")
    ]
    assert errors[1] < 0.6 * errors[0]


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
    plain = pml.fit(problem, solver=solver)["field"]
    assert rms(((corrected.log_mean - plain.log_mean) / plain.log_sd).values) < 0.3


def test_an_improper_prior_is_refused():
    with pytest.raises(pml.InputError, match="improper"):
        pml.fit(pml.simulate("mild", prior=pml.SpectrumPrior.paper()).problem, "marginal")


def test_the_warning_tells_noisy_data_from_good_data():
    def share(case):
        fits = [pml.fit(pml.simulate(case, seed=seed).problem, draws=4) for seed in range(10)]
        assert all(("too narrow" in fit.warnings) == fit.narrow_warning for fit in fits)
        return np.mean([fit.narrow_warning for fit in fits])

    assert share("gaussian") <= 0.1
    assert share("noisy") >= 0.8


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


def test_behind_an_instrument_the_filters_warning_names_marginal():
    problem = pml.simulate("nonlinear", size=32, response=pml.Beam(0.1)).problem
    assert 'run method="marginal"' in pml.fit(problem, "filter", draws=4).warnings
