"""The commands, from a user's files to the results on disk."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.cli.command import in_flags
from pm_lognormal.filter.checkpoint import Checkpoint
from pm_lognormal.io import writing

X = np.sort(np.random.default_rng(0).uniform(0, 10, 20))
SERIES = pd.DataFrame({"t": X, "v": np.exp(np.sin(X))})


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SERIES.to_csv("series.csv", index=False)


@pytest.fixture
def no_picture(monkeypatch):
    """Drawing takes longer than these small fits."""
    monkeypatch.setattr(writing, "plot", lambda *_: Figure(figsize=(1, 1)))


def run(line, status=0):
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def fitted(frame, flags="--noise 0.1"):
    frame.to_csv("data.csv", index=False)
    run(f"fit data.csv -o out --overwrite --draws 20 {flags}")
    return pd.read_csv("out/field.csv")


def test_help_does_not_load_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "pm_lognormal", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0 and "typer" in done.stderr and "numpy" not in done.stderr


def test_the_demo_replaces_its_own_result_only(no_picture):
    assert "95% interval" in run("demo -o out --draws 4").stdout
    run("demo gaussian -o out --draws 4")
    run("fit series.csv -o mine")
    assert "--overwrite" in run("demo -o mine", 2).stderr


def test_a_series_with_dates_and_predictions():
    days = pd.date_range("2024-02-20", periods=20)
    values = np.exp(np.sin(np.arange(20) / 3))
    Path("at.csv").write_text("note,day\na,2024-03-01\nb,NA\nc,2024-02-21\nd,2030-01-01\n")
    data = pd.DataFrame({"Day": days, "=cost $": values})
    field = fitted(data, "--noise 0.01 --predict at.csv")
    assert list(field["Day"]) == list(days.strftime("%Y-%m-%d"))
    assert_allclose(field["mean"], values, atol=0.03)
    predicted = pd.read_csv("out/predictions.csv")
    assert list(predicted) == ["Day", "mean", "sd", "lower", "upper"]
    assert_allclose(predicted["mean"][:3], [values[10], np.nan, values[1]], atol=0.03)
    assert predicted["sd"][3] > 10 * predicted["sd"][0]
    assert_allclose(
        pd.read_csv("out/spectrum.csv")["power"], pml.load("out/result.nc")["spectrum/power"]
    )
    assert Path("out/summary.png").read_bytes().startswith(b"\x89PNG")

    # The places asked about never change the fit, and old predictions do not outlive it.
    pd.testing.assert_frame_equal(fitted(data, "--noise 0.01"), field)
    names = {path.name for path in Path("out").iterdir()}
    assert names == {"result.nc", "summary.png", "spectrum.csv", "field.csv"}


def test_order_origin_and_repeats_of_points_do_not_matter(no_picture):
    single = SERIES.assign(s=0.1)
    flags = "--noise s --method filter"  # an average over spectra has a chance error of its own
    clean = fitted(single, flags)
    moved = fitted(single[::-1].assign(t=lambda rows: rows["t"] + 4e6), flags)
    # Weights of 1/5 and 4/5, whose weighted mean is the single reading.
    first = single.assign(v=single["v"] + 0.08, s=0.1 * 5**0.5)
    second = single.assign(v=single["v"] - 0.02, s=0.1 * 1.25**0.5)
    twice = fitted(pd.concat([first, second]), flags)
    assert_allclose(moved[["mean", "sd"]], clean[["mean", "sd"]], rtol=1e-3)
    assert_allclose(twice[["mean", "sd"]], clean[["mean", "sd"]], rtol=0.02)


def test_a_trend_does_not_wrap_round(no_picture):
    field = fitted(SERIES.assign(v=X), "--noise 0.3 --link identity")
    assert_allclose(field["mean"], field["t"], atol=0.4)


@pytest.mark.parametrize("noise", ["", "--noise 0.1"])
@pytest.mark.parametrize(
    "places",
    [{"x": [1.0], "y": [2.0]}, {"x": X[:8], "y": 5.0}, {"x": X[::4], "y": 2 * X[::4]}],
    ids=["one point", "level line", "slanted line"],
)
def test_constant_data_at_degenerate_places(no_picture, places, noise):
    field = fitted(pd.DataFrame(places | {"v": 3.0}), noise)
    assert np.isfinite(field).all(axis=None)
    nearest = np.hypot(field["x"] - places["x"][0], field["y"] - np.ravel(places["y"])[0]).idxmin()
    assert field["median"][nearest] == pytest.approx(3, rel=0.2)


def test_an_image_comes_back_the_way_round_that_it_went_in():
    rows, columns = np.mgrid[:6, :8]
    image = np.exp(rows / 5 + np.sin(columns / 2))
    header = fits.Header({"CDELT1": 2, "CDELT2": 3, "CUNIT1": "mm", "CUNIT2": "mm", "BUNIT": "K"})
    fits.writeto("image.fits", np.where(columns == 0, np.nan, image), header)
    assert "42 of 48 pixels" in run("fit image.fits --noise 0.02 -o out").stdout
    assert_allclose(fits.getdata("out/field.fits")[:, 1:], image[:, 1:], atol=0.06)
    assert fits.getval("out/field.fits", "BUNIT", "SD") == "K"
    assert pml.load("out/result.nc")["spectrum/k"].attrs["units"] == "1/mm"


def test_a_nested_sky_comes_back_nested():
    sky = np.exp(hp.pix2vec(2, np.arange(48), nest=True)[0])
    hp.write_map("sky.fits", sky, nest=True, dtype=float)
    run("fit sky.fits --noise 0.01 -o out")
    assert_allclose(hp.read_map("out/field.fits", nest=None), sky, atol=0.03)


@pytest.mark.parametrize(
    ("flags", "said"), [("", ["white"]), ("--link identity", ["none"]), ("--no-remainder", [])]
)
def test_the_summary_gives_the_remainder_that_was_fitted(no_picture, flags, said):
    hp.write_map("sky.fits", np.exp(hp.pix2vec(1, np.arange(12))[0]), dtype=float)
    lines = run(f"fit sky.fits -o out {flags}").stdout.splitlines()
    assert [line.split()[1][:-1] for line in lines if "remainder" in line.lower()] == said
    assert json.loads(pml.load("out/result.nc").attrs["space"])["remainder"] == (said == ["white"])


def test_negative_data_for_a_positive_field_are_pointed_out(no_picture):
    SERIES.assign(v=[-0.1, *SERIES["v"][1:]]).to_csv("low.csv", index=False)
    assert "(1 of 20)" in run("fit low.csv --pixels 24 -o a").stdout
    assert "negative" not in run("fit low.csv --pixels 24 --link identity -o b").stdout
    SERIES.assign(v=-SERIES["v"]).to_csv("low.csv", index=False)
    assert "Most of the data are negative" in run("fit low.csv --pixels 24 -o c").stderr


def test_a_stretch_that_is_given_is_stated_and_one_that_is_learned_too(no_picture):
    x, y = np.random.default_rng(0).random((2, 30))
    pd.DataFrame({"x": x, "y": y, "v": 2 + np.sin(9 * x)}).to_csv("plane.csv", index=False)
    line = "fit plane.csv --pixels 6 --draws 4 --noise 0.05"
    assert "2 times longer along 30" in run(f"{line} --stretch 2,30 -o given").stdout
    assert "times longer along" in run(f"{line} -o learned").stdout
    assert pml.load("learned/result.nc").stretch_angle == pytest.approx(90, abs=10)


@pytest.mark.parametrize(
    ("message", "in_words"),
    [
        ('run method="marginal" or "nuts".', "run --method marginal or nuts."),
        ('use solver="matrix-free"', "use --solver matrix-free"),
        ("raise draws or target_accept", "raise --draws or --target-accept"),
        ('chains applies only to method="nuts".', "--chains applies only to --method nuts."),
        ("pass noise='flux err' or noise=2.0.", "pass --noise 'flux err' or --noise 2.0."),
        ("with mask= or missing=-1e+30.", "with --mask or --missing=-1e+30."),
        ("lonlat=False, or overwrite=True", "--no-lonlat, or --overwrite"),
        ("widen field_of_view=; try sign='plus'", "widen --field-of-view; try --sign plus"),
        ("draws.csv has no column 'mask=1'", "draws.csv has no column 'mask=1'"),
        ("NUTS needs at least 8 draws a chain", "NUTS needs at least 8 draws a chain"),
    ],
)
def test_advice_names_flags(message, in_words):
    assert in_flags(message) == in_words


def test_an_interrupted_fit_resumes_to_the_same_result(no_picture, monkeypatch):
    offer, steps = Checkpoint.offer, itertools.count()

    def interrupt_once(self, state):
        offer(self, state)
        if next(steps) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt_once)
    run("fit series.csv --noise 0.1 -o out", 130)
    assert "--resume" in run("fit series.csv --noise 0.1 -o out", 2).stderr
    assert "other data" in run("fit series.csv --noise 0.2 -o out --resume", 2).stderr
    run("fit series.csv --noise 0.1 -o out --resume")
    run("fit series.csv --noise 0.1 -o straight")
    assert_allclose(pd.read_csv("out/field.csv"), pd.read_csv("straight/field.csv"), rtol=1e-6)
    assert not Path("out/checkpoint.npz").exists()


def test_visibilities_put_a_source_where_it_is(no_picture):
    u, v = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 60))  # in cycles per arcsecond
    source = np.exp(-2j * np.pi * (1.5 * u - 2.5 * v) - 10 * (u**2 + v**2))
    table = pd.DataFrame({"u": 206265 * u, "v": 206265 * v, "re": source.real, "im": source.imag})
    field = fitted(table, "--noise 0.05 --field-of-view 8arcsec --pixels 8")
    assert list(field.loc[field["mean"].idxmax(), ["x", "y"]]) == [1.5, -2.5]
    assert field["mean"].sum() == pytest.approx(1, rel=0.2)


def test_compare(no_picture):
    run("fit series.csv --noise 0.1 --pixels 24 -o a")
    run("fit series.csv --noise 0.3 --pixels 24 -o b")
    assert "Marginal agrees" in run("compare a/result.nc a/result.nc").stdout
    assert "does not agree" in run("compare a/result.nc b/result.nc -o c").stdout
    assert Path("c/comparison.png").exists()
    assert "not a pm-lognormal result" in run("compare a/result.nc series.csv", 2).stderr


def test_an_unconverged_fit_writes_its_results_and_exits_with_3(no_picture):
    outcome = run("fit series.csv -o out --max-iterations 1", 3)
    assert "NOT converged" in outcome.stdout and "warning: The fit has not" in outcome.stderr
    assert "--max-iterations" in outcome.stderr
    assert pml.load("out/result.nc").attrs["converged"] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv -o out", "absent.csv"),
        (". -o out", "directory"),
        ("series.csv -o out --value rain", "no column 'rain'"),
        ("series.csv -o out --predict absent.csv", "absent.csv"),
        ("series.csv -o out --predict-coords t", "--predict."),
        ("series.csv -o series.csv/out", "Cannot write to the folder"),
        ("series.csv -o .", "--overwrite"),
        ("field.csv -o . --overwrite", "would replace"),
    ],
)
def test_bad_input_gets_one_line_before_any_fit(monkeypatch, line, message):
    monkeypatch.setattr(pml, "fit", lambda *_, **__: pytest.fail("the fit began"))
    SERIES.to_csv("field.csv", index=False)
    (error,) = run(f"fit {line}", 2).stderr.splitlines()
    assert error.startswith("error: ") and message in error
