"""The filter as a user meets it: convergence, units, hard data and prediction."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.filter.engine import solve

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")
SOLVERS = ["exact", "matrix-free"]


@pytest.mark.parametrize("case", ["gaussian", "mild", "nonlinear", "noisy"])
def test_the_papers_lines_converge(case):
    assert all(solve(pml.simulate(case, seed=seed).problem).converged for seed in range(15))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_seed_fixes_the_result(solver):
    problem = pml.simulate("mild").problem
    first, again, other = (pml.fit(problem, solver=solver, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first["posterior"].equals(other["posterior"])


UNITS = (1e-12, 3e4, 4e6), (1e6, 1e-9, -1e-8)


def in_units(link, known_noise, gain=1.0, length=1.0, shift=0.0, **options):
    """The mean, sd, power and k of a fit in other units, converted back."""
    xy = np.random.default_rng(0).random((60, 2))
    data = pml.simulate("rough", size=12, response=pml.Points(xy), link=link).data
    grid = pml.Grid((8, 8), length, shift, periodic=False)
    noise = 0.3 * gain if known_noise else None
    problem = pml.Problem(grid, gain * data, noise, pml.Points(length * xy + shift), link=link)
    result = pml.fit(problem, probes=32, draws=4, **options)
    field, spectrum = result["field"], result["spectrum"]
    power = spectrum.power.values / length**2 / (1 if link == "exp" else gain**2)
    return field["mean"].values / gain, field["sd"].values / gain, power, spectrum.k.values * length


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.parametrize("link", ["exp", "identity"])
def test_units_only_rescale_the_answer(link, known_noise, solver):
    fitted = partial(in_units, link, known_noise, method="filter", solver=solver)
    plain, tolerance = fitted(), 1e-6 if solver == "exact" else 5e-3  # each one's stopping rule
    for units in UNITS:
        for ours, theirs in zip(fitted(*units), plain, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=tolerance * theirs.max())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("link", ["exp", "identity"])
def test_units_move_the_average_no_more_than_a_seed_does(link, solver):
    """Rounding can turn one of its Metropolis steps, and so all later ones."""

    def fitted(*units, seed=0):
        mean, sd, power, _ = in_units(
            link, False, *units, method="marginal", solver=solver, seed=seed
        )
        return mean, np.log(sd), np.log(power)

    def distances(other):
        return np.array([np.linalg.norm(a - b) for a, b in zip(other, plain, strict=True)])

    plain = fitted()
    chance = np.max([distances(fitted(seed=seed)) for seed in (1, 2, 3)], axis=0)
    limit = 3 * chance + 1e-5  # the exact solver's average does not depend on the seed
    assert all((distances(fitted(*units)) < limit).all() for units in UNITS)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("relative", [False, True])
def test_eight_decades_are_recovered(relative, solver):
    rng = np.random.default_rng(1)
    truth = 10 ** (4 + 4 * np.sin(2 * np.pi * np.arange(64) / 64) + 0.05 * rng.standard_normal(64))
    noise = 0.05 * truth if relative else 0.2
    problem = pml.Problem(pml.Grid(64), truth + noise * rng.standard_normal(64), noise)
    result = pml.fit(problem, solver=solver)
    assert result.converged
    assert np.abs((result["field"].log_mean - np.log(truth)) / result["field"].log_sd).max() < 4.5


def test_negative_data_are_used():
    data = pml.simulate("nonlinear").data
    assert (data < 0).sum() > 10
    whole, cut = (pml.fit(pml.Problem(pml.Grid(100), d, 1)) for d in (data, data.clip(0)))
    assert (whole["field"]["mean"] - cut["field"]["mean"])[data < 0].mean() < -0.02


def test_without_smoothing_weak_bands_collapse_and_are_marked():
    """With the identity link and even noise each band stands alone: P is its excess, or zero."""
    problem = pml.simulate("gaussian", prior=pml.SpectrumPrior.paper(None)).problem
    with pytest.warns(pml.FitWarning, match="perception threshold"):
        result = pml.fit(problem)
    excess = np.abs(np.fft.rfft(problem.data - problem.offset) / 100) ** 2 - 0.1 / 100
    assert result.converged
    np.testing.assert_array_equal(result["spectrum"].collapsed, excess < 0)
    np.testing.assert_allclose(result["spectrum"].power, excess.clip(0), atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_fit_cut_short_says_so(solver):
    with pytest.warns(pml.ConvergenceWarning):
        result = pml.fit(pml.simulate("nonlinear").problem, solver=solver, max_iterations=2)
    assert result.converged == 0
    assert "not converged" in result.warnings


def test_noise_free_data_end_cleanly():
    data = np.exp(np.sin(2 * np.pi * np.arange(30) / 30))
    with pytest.warns(pml.FitWarning, match="free of noise"):
        result = pml.fit(pml.Problem(pml.Grid(30), data))
    assert result.converged
    np.testing.assert_allclose(result["field"]["mean"], data, rtol=1e-5)


def test_a_field_that_absorbs_the_noise_says_so():
    sky = np.exp(3 * np.random.default_rng(0).standard_normal(192))
    with pytest.warns(pml.FitWarning) as caught:
        pml.fit(pml.Problem(pml.Sphere(4, remainder=True), sky))
    assert any("free of noise" in str(warning.message) for warning in caught)


def test_two_readings_at_one_place_act_as_their_weighted_mean():
    x, data = np.linspace(0.05, 0.95, 8), np.array([1, 2, 3, 2.5, 2, 1, 0.5, 1])

    def fitted(x, data, noise):
        problem = pml.Problem(pml.Grid(20), data, noise, pml.Points(x), offset=0)
        return pml.fit(problem)["field"]

    twice = fitted(np.append(x, x[0]), np.append(data, 1.5), [0.1] * 8 + [0.2])
    once = fitted(x, np.append(1.1, data[1:]), [125**-0.5] + [0.1] * 7)
    for name in ("log_mean", "log_sd"):
        np.testing.assert_allclose(twice[name], once[name], atol=1e-6)


def test_padding_keeps_a_trend_from_wrapping():
    trend = np.linspace(0, 10, 40)
    data = trend + 0.3 * np.random.default_rng(2).standard_normal(40)
    data[-4:] = np.nan
    problem = pml.Problem(pml.Grid(40, periodic=False), data, 0.3, link="identity")
    assert pml.fit(problem)["field"]["mean"][-1] > 8.5


def test_the_remainder_takes_what_harmonics_cannot():
    sky = np.exp(np.random.default_rng(3).standard_normal(48))
    with pytest.warns(pml.FitWarning, match="give the sphere a remainder"):
        pml.fit(pml.Problem(pml.Sphere(2), sky, 0.01))
    result = pml.fit(pml.Problem(pml.Sphere(2, remainder=True), sky, 0.01))
    assert result.reduced_chi_square == pytest.approx(1, abs=0.05)
    white = 4 * np.pi / 48 * np.log(sky).var()
    assert np.median(result["spectrum"].power) == pytest.approx(white, rel=3 * np.sqrt(2 / 48))


def test_log_likelihood_is_the_normal_density_of_each_draw():
    problem = pml.simulate("mild").problem
    result = pml.fit(problem, draws=5)
    expected = stats.norm(np.exp(result["posterior"].log_field), np.sqrt(0.1)).logpdf(problem.data)
    np.testing.assert_allclose(result["log_likelihood"]["data"], expected)


def test_prediction_matches_interpolated_draws():
    result = pml.fit(pml.simulate("rough", size=10).problem, draws=40_000)
    points = np.array([[0.15, 0.25], [0.2, 0.25], [0.5, 0.5]])
    draws = result["posterior"].log_field.values[0]
    s = np.array([draws[:, 1, 2], draws[:, 1:3, 2].mean(1), draws[:, 4:6, 4:6].mean((1, 2))])
    for noise in (0.0, 0.02, None, 3.0):
        found = pml.predict(result, points, noise)
        np.testing.assert_allclose(found.log_sd, s.std(axis=1), rtol=4 / np.sqrt(2000))
        rng = np.random.default_rng(4)
        mean, sd = found.log_mean.values, found.log_sd.values
        new = np.exp(rng.normal(mean, sd, (40_000, 3)))
        new += (0.3 if noise is None else noise) * rng.standard_normal(new.shape)
        for outside in (new < found.lower.values, new > found.upper.values):
            np.testing.assert_allclose(
                outside.mean(axis=0), 0.025, atol=4 * np.sqrt(0.025 / 40_000)
            )
    np.testing.assert_allclose(found.log_mean, s.mean(axis=1), atol=4 * sd.max() / 200)


def test_prediction_widens_outside_a_padded_grid_and_is_refused_outside_a_periodic_one():
    data = pml.simulate("mild").data
    result = pml.fit(pml.Problem(pml.Grid(100, periodic=False), data, 0.3))
    inside, near, far, farther = pml.predict(result, [0.9, 1.03, 1.5, 50]).log_sd.values
    assert inside < near < far == farther
    with pytest.raises(pml.InputError, match="outside"):
        pml.predict(pml.fit(pml.Problem(pml.Grid(100), data, 0.3)), [1.1])
