"""Results of each likelihood, and with covariates: what they hold, predict, write and draw."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.likelihoods.links import Exp
from pm_lognormal.result.quantiles import measurement_quantile

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("likelihood", "given"),
    [
        (pml.Poisson(0.3, 0.5), lambda f: stats.poisson(0.3 * f + 0.5)),
        (pml.Poisson(1e4), lambda f: stats.poisson(1e4 * f)),
        (pml.NegativeBinomial(20, 0, 0.25), lambda f: stats.nbinom(4, 4 / (4 + 20 * f))),
        (pml.LogNormal(0.02), lambda f: stats.lognorm(0.02, scale=f * np.exp(-0.0002))),
        (pml.LogNormal(1.0), lambda f: stats.lognorm(1, scale=f * np.exp(-0.5))),
        (pml.StudentT(2.0, 3), lambda f: stats.t(3, f, 2)),
    ],
)
@pytest.mark.parametrize("probability", [0.025, 0.975])
def test_quantiles_of_a_new_measurement_equal_brute_force(likelihood, given, probability):
    mean, sd = np.array([1.0, 2.0, 0.0, 1.0]), np.array([0.01, 0.3, 2.0, 0.0])
    found = measurement_quantile(likelihood, Exp(), mean, sd, probability)
    scatter = given(np.exp(mean + sd * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]))
    reached = scatter.cdf(found).mean(axis=0)
    before = scatter.cdf(found - likelihood.is_discrete).mean(axis=0)
    assert np.all(before - 1e-3 < probability) and np.all(probability < reached + 1e-3)


def survey(name, count, rng):
    t, height, time = (
        rng.uniform(0, 10, count),
        rng.normal(300, 50, count),
        rng.uniform(1, 9, count),
    )
    signal = 5 * np.exp(0.5 * np.sin(t / 2) + 0.01 * (height - 300))
    values = {
        "poisson": rng.poisson(time * signal + 2),
        "negative-binomial": rng.poisson((time * signal + 2) * rng.gamma(10, 0.1, count)),
        "lognormal": signal * rng.lognormal(-0.045, 0.3, count),
        "student-t": signal + 0.5 * rng.standard_t(4, count),
    }
    return pd.DataFrame({"t": t, "v": values[name], "=height [m]": height, "time": time})


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "lognormal", "student-t"])
def test_the_command_finds_the_slope_and_its_intervals_hold_new_data(name):
    rng = np.random.default_rng(0)
    survey(name, 120, rng).to_csv("a.csv", index=False)
    (unseen := survey(name, 600, rng)).to_csv("b.csv", index=False)
    flags = f"--likelihood {name} --covariates =height --pixels 12 --method filter --draws 200"
    counted = name in ("poisson", "negative-binomial")
    flags += " --exposure time --background 2" * counted
    outcome = CliRunner().invoke(
        app, f"fit a.csv --coords t --value v {flags} --predict b.csv -o out"
    )
    assert outcome.exit_code == 0 and "per m, in the log of the field" in outcome.stdout
    assert ("Pearson" in outcome.stdout) == counted

    result = pml.load("out/result.nc")
    slope = pd.read_csv("out/coefficients.csv").iloc[0]
    assert slope["covariate"] == "'=height" and abs(slope["mean"] - 0.01) < 3 * slope["sd"] < 0.004
    assert result["posterior/coefficients"].std().item() == pytest.approx(slope["sd"], rel=0.2)
    assert result.reduced_chi_square == pytest.approx(1, abs=4 * np.sqrt(2 / 120))
    predicted = pd.read_csv("out/predictions.csv")
    inside = unseen["v"].between(predicted["lower"], predicted["upper"]).mean()
    assert 0.9 < inside < 0.99
    assert_allclose(pml.predict(result, unseen)["upper"], predicted["upper"])
    if counted:
        assert_allclose(predicted["expected"], unseen["time"] * predicted["mean"] + 2)
        assert (predicted["upper"] % 1 == 0).all()
    field = pml.predict(result, unseen[:3], noise=0)
    assert_allclose(np.log(field["upper"]), field["log_mean"] + 1.96 * field["log_sd"], atol=1e-3)
    assert Path("out/summary.png").exists()


def test_a_prediction_with_covariates_is_that_of_an_unobserved_datum_by_dense_algebra():
    rng, grid = np.random.default_rng(0), pml.Grid(16)
    x = (rng.permutation(16) + 0.5) / 16
    a, b = np.sin(6 * x) + rng.normal(0, 0.3, 16), (np.arange(16) - 3.0) ** 2
    data = np.where(np.arange(16) < 11, 2 * a + rng.normal(0, 0.3, 16), np.nan)
    prior = pml.KnownSpectrum(lambda k: 1 / (1 + k) ** 3)
    points, seen = np.append(x, 0.5), np.isfinite(data)  # one more, so that b can only be a map
    covariates = {"a": np.append(a, 0), "b": b}
    problem = pml.Problem(
        grid,
        np.append(data, np.nan),
        0.3,
        pml.Points(points),
        prior,
        "identity",
        0.0,
        covariates=covariates,
    )
    predicted = pml.predict(pml.fit(problem), x[~seen], covariates={"a": a[~seen]})

    k = np.abs(np.fft.fftfreq(16, 1 / 16))
    kernel = np.cos(2 * np.pi * k * (x[:, None] - x)[..., None]) @ (1 / (1 + k) ** 3)
    design = np.column_stack([a, b[(16 * x).astype(int)]]) - problem.covariates.centre
    kernel += (design * problem.covariates.unit**2) @ design.T
    gain = np.linalg.solve(kernel[seen][:, seen] + 0.09 * np.eye(11), kernel[seen][:, ~seen])
    variance = np.diag(kernel[~seen][:, ~seen] - kernel[~seen][:, seen] @ gain)
    assert_allclose(predicted["mean"], data[seen] @ gain, atol=1e-6)
    assert_allclose(predicted["sd"], np.sqrt(variance), rtol=1e-5)


def test_a_trend_is_in_the_users_units_and_goes_on_outside_the_map():
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=30)
    series = pd.Series(5 + 0.2 * np.arange(30) + rng.normal(0, 0.05, 30), days, name="level [m]")
    result = pml.fit(pml.read(series.sample(frac=1, random_state=0), trend=True, link="identity"))
    slope = result["coefficients"].to_dataset().sel(covariate="trend in time")
    assert abs(slope["mean"] - 0.2) < 3 * slope["sd"] < 0.06 and slope["unit"] == "m per day"
    assert_allclose(result["field/mean"], series, atol=0.2)
    later = pml.predict(result, [days[0] + pd.Timedelta(days=40)])
    assert abs(later["mean"] - 13) < 3 * later["sd"] < 1.5


def test_a_map_of_a_covariate_serves_the_field_and_the_places_to_predict():
    rng = np.random.default_rng(0)
    nodes = np.arange(21.0)
    pd.DataFrame({"t": nodes, "h": nodes % 2}).drop(index=[15, 16]).to_csv("map.csv", index=False)
    t = np.append(np.repeat(nodes[:13], 2), 20)
    rows = {"t": t, "v": 3 * (t % 2) + rng.normal(0, 0.1, t.size)}
    with pytest.warns(pml.FitWarning, match="'h' is missing at 2 pixels"):
        problem = pml.read(rows, covariates="map.csv[h]", noise=0.1, link="identity")
    result = pml.fit(problem)
    assert_allclose(result["field/mean"][17:], [3, 0, 3, 0], atol=0.4)
    with pytest.warns(pml.FitWarning, match="missing at 1 of the places"):
        assert_allclose(pml.predict(result, [13, 14, 15])["mean"], [3, 0, np.nan], atol=0.4)
    assert pml.predict(result, {"t": [15], "h": [2]})["mean"].item() == pytest.approx(6, abs=0.5)
    with pytest.raises(pml.InputError, match="no covariate 'g', only 'h'"):
        pml.predict(result, [13], covariates={"g": 1})
    with pytest.raises(pml.InputError, match="belongs to counts"):
        pml.predict(result, [13], exposure=2)


def test_counts_in_pixels_predict_with_their_own_exposure_and_sum_to_a_flux():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(10, 50, (5, 7))
    counts = rng.poisson(2 * exposure + 5)
    result = pml.fit(pml.read(counts, exposure=exposure, background=5), "filter")
    assert_allclose(pml.predict(result, [[1, 2], [3.8, 6]])["exposure"], exposure[[1, 4], [2, 6]])
    assert abs(result.total_flux - 70) < 3 * result.total_flux_sd < 6
    assert result["constant_data/fitted"].sum() == pytest.approx(counts.sum(), rel=0.01)
    data = next(ax for ax in pml.plot(result).axes if ax.get_title() == "Data")
    assert_allclose(data.images[0].get_array().T, counts, atol=2)
    with pytest.raises(pml.InputError, match="Counts set their own noise"):
        pml.predict(result, [[1, 2]], noise=1)


def test_counts_that_scatter_too_much_are_sent_to_the_negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(2, 0.05, 100)
    with pytest.warns(pml.FitWarning, match="Pearson.*likelihood='negative-binomial'"):
        pml.fit(pml.read({"n": counts}, likelihood="poisson", pixels=4, bands=3), "filter")


@pytest.mark.parametrize("coords", ["x", "x,y"])
def test_limits_are_drawn_as_limits(coords):
    x, y = np.random.default_rng(0).random((2, 12))
    table = {"x": x, "y": y, "v": ["<1", "<1", *np.linspace(1.5, 3, 10).astype(str)]}
    result = pml.fit(pml.read(table, coords=coords, value="v", pixels=4), "filter", draws=10)
    assert result["constant_data/censored"].data.tolist() == [-1, -1] + [0] * 10
    ax = pml.plot(result).axes[0]
    assert "upper limit" in ax.get_title() + str(ax.get_legend_handles_labels()[1])


def test_dry_gauges_predict_no_negative_rain():
    t = np.linspace(0, 1, 40)
    rain = (10 * np.cos(4 * t) + np.random.default_rng(0).normal(0, 1, 40)).clip(0)
    with pytest.warns(pml.FitWarning, match="read as censored"):
        result = pml.fit(pml.read({"t": t, "rain": rain}, pixels=10), draws=50)
    wet, dry = pml.predict(result, [0.05, 0.8])["lower"].data
    assert wet > 5 and dry == 0
