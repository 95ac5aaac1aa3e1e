"""`cross_validate`: its folds, its scores against kriging, resuming, Dask and the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.checks import cross_validation, ledger
from pm_lognormal.checks.folds import deal, places_of
from pm_lognormal.cli import app

N = 48


def spectrum(k):
    return 0.2 / (1 + (k / 5) ** 2) ** 2


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def starts(monkeypatch):
    """Where each fit of this process began."""
    found, estimated = [], cross_validation.estimated

    def counted(problem, method, settings, **options):
        found.append(settings.start)
        return estimated(problem, method, settings, **options)

    monkeypatch.setattr(cross_validation, "estimated", counted)
    return found


def validated(problem=None, folds=3, **settings):
    problem = problem or pml.simulate("gaussian", size=30).problem
    return pml.cross_validate(problem, folds, **{"workers": 1} | settings)


@pytest.mark.parametrize("kind", ["pixels", "blurred", "correlated"])
def test_the_scores_are_those_of_kriging(kind):
    lags, k = np.subtract.outer(*[np.arange(N)] * 2), np.fft.fftfreq(N, 1 / N)
    field = np.cos(2 * np.pi * lags[..., None] * k / N) @ spectrum(np.abs(k))
    noise = 0.09 * (0.7 if kind == "correlated" else 0.0) ** np.abs(lags)
    blur = np.exp(-(lags**2) / 4) / 3 if kind == "blurred" else np.eye(N)
    covariance = blur @ field @ blur.T + noise
    data = np.random.default_rng(0).multivariate_normal(np.zeros(N), covariance)
    how = pml.NoiseCovariance(noise) if kind == "correlated" else 0.3
    how = how, blur if kind == "blurred" else None, pml.KnownSpectrum(spectrum), "identity", 0.0
    result = validated(pml.Problem(pml.Grid(N), data, *how), 4)
    found, (mean, sd) = result.held_out, np.zeros((2, N))
    for hidden in (found["fold"].data == number for number in range(4)):
        weights = np.linalg.solve(covariance[~hidden][:, ~hidden], covariance[~hidden][:, hidden])
        mean[hidden] = data[~hidden] @ weights
        sd[hidden] = np.diag(
            covariance[hidden][:, hidden] - covariance[hidden][:, ~hidden] @ weights
        )
    z = (data - mean) / (sd := np.sqrt(sd))
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = {
        "rmse": np.sqrt(np.mean((sd * z) ** 2)),
        "crps": crps.mean(),
        "interval_score": np.mean(sd * (3.92 + 40 * (np.abs(z) - 1.96).clip(0))),
    }
    table = result.table["value"]
    assert dict(table[list(expected)]) == pytest.approx(expected, rel=0.04)  # for the draws
    assert table["log_score"] == pytest.approx(stats.norm.logpdf(data, mean, sd).mean(), abs=0.02)
    np.testing.assert_allclose(found["pit"], stats.norm.cdf(z), atol=0.04)
    assert result.holds and "The intervals hold" in str(result)


@pytest.mark.parametrize("solver", ["auto", "matrix-free"])
def test_scattered_points_with_a_covariate_are_predicted_as_by_a_fit_to_the_rest(solver):
    x, y, height, noise = np.random.default_rng(0).random((4, 40))
    table = pd.DataFrame({"x": x, "y": y, "h": height, "v": np.sin(4 * x) + 2 * height + noise / 2})
    how = {"value": "v", "covariates": "h", "link": "identity", "stretch": None, "pixels": 12}
    how |= {"coords": "x,y", "noise": 0.15}
    found = validated(pml.read(table, **how), 2, solver=solver).held_out
    hidden = found["fold"].data == 0
    predicted = pml.predict(pml.fit(pml.read(table[~hidden], **how)), table[hidden])
    width = (predicted["upper"] - predicted["lower"]).data
    # That fit takes its priors and its box from half of the data.
    assert np.abs((found["mean"].data[hidden] - predicted["mean"].data) / width).mean() < 0.05
    assert np.mean((found["upper"] - found["lower"])[hidden] / width) == pytest.approx(1, abs=0.15)


def test_warm_starts_change_nothing(starts, monkeypatch):
    warm = validated().held_out
    assert starts[0] is None and all(start is not None for start in starts[1:])
    monkeypatch.setattr(cross_validation.Refit, "warmed", lambda self: self)
    np.testing.assert_allclose(validated().held_out["mean"], warm["mean"], atol=1e-5)


def test_a_wrong_model_is_told_so():
    data = pml.simulate("gaussian").data
    result = validated(pml.Problem(pml.Grid(100), data, 1.5, link="identity"))
    assert result.holds is False and "too wide" in result.verdict


def test_blocks_stay_together():
    problem = pml.Problem(pml.Grid((12, 8), extent=(12, 8)), np.ones((12, 8)), 1.0)
    fold = deal(problem, 4, (3, 4), seed=0).reshape(4, 3, 2, 4)
    assert np.all(fold == fold[:, :1, :, :1]) and set(np.bincount(fold.ravel())) == {24}
    sky = pml.Problem(pml.Sphere(8), np.ones(768), 1.0)
    fold = deal(sky, 8, 45, seed=0)
    order = np.argsort(places_of(sky)[:, 1], kind="stable")
    assert np.mean(np.diff(fold[order]) == 0) > 0.6 and np.bincount(fold).min() > 50


def test_both_parts_of_a_visibility_go_together():
    uv = np.random.default_rng(0).uniform(-6, 6, 20)
    made = pml.simulate("gaussian", size=16, response=pml.Visibilities(uv), noise=0.01)
    found = validated(made.problem, blocks=1.0).held_out
    np.testing.assert_array_equal(*found["fold"].data.reshape(2, 20))
    assert np.corrcoef(found["mean"], found["data"])[0, 1] > 0.5


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"folds": 1}, "number of folds"),
        ({"folds": 31}, "30 data are too few"),
        ({"blocks": 0.6}, "into 2, too few"),
        ({"blocks": (1, 2)}, "one positive length"),
        ({"blocks": float("nan")}, "one positive length"),
        ({"draws": 2}, "draws"),
        ({"chains": 2}, "applies only"),
        ({"colour": 2}, "no option"),
    ],
)
def test_bad_input(settings, cause):
    with pytest.raises(pml.InputError, match=cause):
        validated(**settings)


def test_it_goes_on_from_finished_folds(starts):
    whole = validated(folder="kept").held_out.drop_vars("seconds")
    Path("kept/run-00001.npz").unlink()
    xr.testing.assert_identical(validated(folder="kept").held_out.drop_vars("seconds"), whole)
    validated(folder="kept")
    assert len(starts) == (1 + 3) + (1 + 1)
    with pytest.raises(pml.InputError, match="other data or settings"):
        validated(folder="kept", seed=1)


def test_a_lost_scheduler_gets_a_sentence_and_finished_folds_are_kept(monkeypatch):
    distributed, write = pytest.importorskip("distributed"), ledger.Ledger.write
    shape = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **shape) as cluster:

        def write_and_close(self, record):
            write(self, record)
            cluster.close()

        with monkeypatch.context() as patch:
            patch.setattr(ledger.Ledger, "write", write_and_close)
            patch.setattr("pm_lognormal.checks.workers._CONNECT_TIMEOUT", 2)
            with pytest.raises(pml.InputError, match="lost after . of 10 folds: they are kept"):
                validated(
                    folds=10, workers=None, scheduler=cluster.scheduler_address, folder="kept"
                )
    assert list(Path("kept").glob("run-*.npz"))
    resumed, afresh = validated(folds=10, folder="kept"), validated(folds=10)
    pd.testing.assert_frame_equal(resumed.table, afresh.table)


def test_the_command():
    days = pd.date_range("2020-01-01", periods=40, freq="D")
    table = pd.DataFrame({"date": days, "v": pml.simulate("gaussian", size=40).data})
    table.to_csv("data.csv", index=False)
    line = "cross-validate data.csv --link identity --folds 3 --blocks 5 --workers 1 -o out"
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == 0 and "3 folds of blocks 5 wide" in outcome.output
    rows, scores = pd.read_csv("out/held_out.csv"), pd.read_csv("out/scores.csv", index_col="score")
    assert np.all(pd.to_datetime(rows["date"]) == days) and np.allclose(rows["data"], table["v"])
    assert np.ptp(rows["fold"].to_numpy().reshape(8, 5), axis=1).max() == 0
    assert scores["value"]["rmse"] == pytest.approx(
        np.mean((rows["mean"] - rows["data"]) ** 2) ** 0.5
    )
    assert Path("out/cross_validation.png").stat().st_size
