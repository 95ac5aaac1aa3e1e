"""Counts, limits and covariates, from a file to the problem that one would build by hand."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"t": np.arange(24.0), "n": RNG.poisson(20, 24), "h": RNG.normal(size=24)})
ROWS["time [s]"] = RNG.uniform(1, 3, 24)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sides(problem):
    return problem.measurement.likelihood.side(problem.measurement.data).tolist()


def test_exposure_and_background_follow_their_rows():
    rows = ROWS.assign(sky=ROWS["t"] / 10)
    rows.loc[3, "time [s]"] = rows.loc[5, "n"] = np.nan
    problem = pml.read(
        rows, exposure="time", background=rows["sky"][::-1], covariates="h", value="n"
    )
    kept, likelihood = rows.dropna(), problem.measurement.likelihood
    assert (likelihood.name, problem.unit) == ("poisson", "counts / s")
    assert_array_equal(likelihood.exposure, kept["time [s]"])
    assert_array_equal(likelihood.background, kept["sky"])
    assert problem.covariates.centre == pytest.approx([kept["h"].mean()])
    assert "1 without an exposure" in str(problem)


def test_an_image_takes_extensions_files_and_arrays_the_right_way_round():
    counts, exposure, height = RNG.poisson(3, (4, 6)), RNG.uniform(1, 2, (4, 6)), RNG.random((4, 6))
    fits.HDUList([fits.PrimaryHDU(counts), fits.ImageHDU(exposure, name="EXP")]).writeto("a.fits")
    fits.writeto("height.fits", height)
    problem = pml.read("a.fits", exposure="EXP", background=height, covariates="height.fits")
    likelihood, covariates = problem.measurement.likelihood, problem.covariates
    assert_array_equal(likelihood.exposure, exposure.T.ravel())
    assert_array_equal(likelihood.background, height.T.ravel())
    assert covariates.names == ("height",)
    assert_allclose(covariates.at_sites[0] / covariates.unit + covariates.centre, height.T.ravel())


@pytest.mark.parametrize("x", [[0, 1, 2, 3, 4], [0, 1, 2, 3, 9]])
def test_a_dataset_names_its_own_variables(x):
    counts, other = RNG.poisson(3, (4, 5)), RNG.uniform(1, 2, (2, 5, 4))
    variables = {
        "n": (("y", "x"), counts),
        "e": (("x", "y"), other[0]),
        "h": (("x", "y"), other[1]),
    }
    dataset = xr.Dataset(variables, {"x": x, "y": np.arange(4)})
    problem = pml.read(dataset, exposure="e", covariates=["h"], stretch=None)
    assert_array_equal(problem.measurement.likelihood.exposure, other[0].T.ravel())
    assert np.corrcoef(problem.covariates.at_sites[0], other[1].T.ravel())[0, 1] > 0.9999


def test_stated_errors_become_the_parameter_of_each_likelihood():
    rows = ROWS.assign(err=0.1 * ROWS["n"])

    def likelihood(**keywords):
        return pml.read(rows, coords="t", value="n", **keywords).measurement.likelihood

    assert_allclose(likelihood(likelihood="lognormal", noise=0.2).sd, 0.2)
    assert_allclose(likelihood(likelihood="lognormal", noise="err").sd, 0.1, rtol=0.01)
    heavy = likelihood(likelihood="student-t", noise="err", dof=3)
    assert heavy.dof == 3 and np.allclose(heavy.scale, rows["err"])
    assert_allclose(likelihood(dispersion="0.3").dispersion, 0.3)
    assert likelihood(likelihood=pml.Poisson(2.0)).exposure[0] == 2


@pytest.mark.parametrize(
    "text",
    [
        "As,t\n<0.9,1\n1.5,2\n>100,3\n2.5,4\n",
        "t;As\n1;< 0,9\n2;1,5\n3;\u2265100\n4;2,5\n",
        "As\n<=0.9\n1.5\n>1e2\n2.5\n",
    ],
)
def test_cells_with_limits_need_no_flag(text):
    Path("a.csv").write_text(text, encoding="utf-8")
    problem = pml.read("a.csv")
    assert problem.data.tolist() == [0.9, 1.5, 100, 2.5] and sides(problem) == [-1, 0, 1, 0]


def test_a_limit_that_is_named_as_missing_is_still_dropped():
    assert pml.read({"As": ["<0.9", "1.5", "2.5"]}, missing="<0.9").data.tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("name", "cells", "prefix", "expected"),
    [
        ("is_ul", "True False False True", "", [-1, 0, 0, -1]),
        ("flag", "1 0 0 0", "", [-1, 0, 0, 0]),
        ("flag", "no no no yes", "above:", [0, 0, 0, 1]),
        ("side", "-1 0 0 1", "", [-1, 0, 0, 1]),
        ("mark", "< = NA >", "", [-1, 0, 0, 1]),
        ("saturated", "0 0 0 1", "", [0, 0, 0, 1]),
        ("detected", "0 1 1 1", "", [-1, 0, 0, 0]),
    ],
)
def test_a_column_of_flags_marks_or_sides(name, cells, prefix, expected):
    table = {"t": [1, 2, 3, 4], "flux": [1, 2, 3, 9.5], name: cells.split()}
    assert sides(pml.read(table, censored=prefix + name)) == expected


def test_a_limit_without_an_error_is_kept():
    table = {"t": [1, 2, 3], "flux": [1, 2, 3], "e": [np.nan, 0.1, 0.3]}
    problem = pml.read(table, noise="e", censored=[True, False, False])
    assert_allclose(problem.measurement.noise.sd, [0.2, 0.1, 0.3])
    assert sides(problem) == [-1, 0, 0]


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"n": -1}, "--likelihood poisson", "negative, but the datum on line 6 of a.csv is -1"),
        ({"n": 2.5}, "--likelihood poisson", "whole numbers, but the datum on line 6"),
        ({"time [s]": 0}, "--exposure time", "zero exposure, but the datum on line 6"),
        ({"n": 0}, "--likelihood lognormal", "must be positive, but the datum on line 6"),
        ({}, "--censored below:one", "Every datum is censored"),
        ({"n": 99, "zero": 1}, "--censored zero", "pass --censored above:zero"),
        ({}, "--censored h", "does not say whether the value is a limit"),
        ({}, "--covariates one", "'one' is constant"),
        ({}, "--covariates t --trend", "'trend in t' is collinear with 't'"),
        ({"h": np.nan}, "--covariates h", "'h' is missing at the datum on line 6"),
        ({}, "--covariates kind", "'kind' holds text"),
        ({}, "--covariates h,h", "given twice"),
        ({}, "--covariates depth", "depth is neither a file nor a column"),
        ({}, "--covariates map.csv", "has no value at 13 of the data, the first on line 13"),
        ({}, "--covariates h --predict map.csv", "'h' is needed at the places to predict"),
        ({}, "--likelihood poisson --noise 1", "--noise does not apply to the poisson"),
        ({}, "--likelihood lognormal --exposure 2", "only to --likelihood poisson or"),
        ({}, "--likelihood poisson --link identity", "needs a positive signal"),
    ],
)
def test_bad_input_gets_one_sentence_before_any_fit(change, flags, message):
    rows = ROWS.assign(one=1, zero=0).astype(float).assign(kind="clay")
    rows.loc[0, "n"] = np.nan  # so that the data are not numbered as the lines are
    for column, value in change.items():
        rows.loc[4, column] = value
    rows.to_csv("a.csv", index=False)
    Path("map.csv").write_text("t,g\n" + "".join(f"{t},{t**2}\n" for t in range(11)))
    outcome = CliRunner().invoke(app, f"fit a.csv --coords t --value n -o out {flags}")
    assert outcome.exit_code == 2 and message in outcome.stderr.splitlines()[-1]
    assert not Path("out/result.nc").exists()


def test_whole_numbers_get_a_line_that_names_the_flag():
    assert "likelihood='poisson'" in str(pml.read(ROWS[["t", "n"]]))
    for rows, keywords in [(ROWS[["t", "n"]] / 7, {}), (ROWS[["t", "n"]], {"noise": 4})]:
        assert "poisson" not in str(pml.read(rows, **keywords))
    with pytest.warns(pml.FitWarning, match=r"likelihood=pml.Poisson\(\)"):
        pml.fit(pml.Problem(pml.Grid(24), ROWS["n"]), draws=20)


@pytest.mark.parametrize("proportional", [True, False])
def test_residuals_that_grow_with_the_signal_name_the_flag(proportional):
    rng = np.random.default_rng(1)
    t = rng.uniform(0, 1, 200)
    signal = 10 * np.exp(1.5 * np.sin(5 * t))
    values = signal * rng.lognormal(0, 0.2, 200) if proportional else rng.normal(signal, 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.FitWarning)
        result = pml.fit(pml.read({"t": t, "v": values}, pixels=32, bands=12), draws=200)
    assert ("likelihood='lognormal'" in result.warnings) == proportional


def test_validate_judges_the_marginal_for_counts_behind_a_beam(monkeypatch):
    """NUTS takes a minute and has its own tests, so the marginal stands in for it."""
    real_fit, asked = pml.fit, []

    def fit(problem, method, **options):
        asked.append(method)
        return real_fit(problem, "marginal", draws=20)

    monkeypatch.setattr(pml, "fit", fit)
    np.save("counts.npy", ROWS["n"][:12])
    CliRunner().invoke(app, "validate counts.npy --likelihood poisson --beam 2 -o out")
    assert asked == ["auto", "nuts"] and Path("out/verdict.txt").exists()
