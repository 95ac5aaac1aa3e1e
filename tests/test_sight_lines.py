"""Tables of integrals along lines of sight, and predictions of further ones."""

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import spherical_to_cartesian
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")


def stars(count, seed):
    """Behind dust of 2 + x / 500 + z / 250 mmag per pc, with errors as percentiles."""
    rng = np.random.default_rng(seed)
    lon, lat, far = rng.uniform([0, -60, 50], [360, 60, 300], (count, 3)).T
    x, _, z = (c.value for c in spherical_to_cartesian(far, np.radians(lat), np.radians(lon)))
    sd = rng.uniform(0.02, 0.05, count)
    av = far * (2 + x / 1000 + z / 500) / 1000 + rng.normal(0, sd)
    columns = {"GLAT": lat, "GLON": lon, "dist [pc]": far, "AV [mag]": av}
    return pd.DataFrame(columns | {"low": av - sd, "high": av + sd}), sd


def test_a_table_of_sight_lines_gives_a_map_and_the_integrals_to_other_stars(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (table, sd), (others, _) = stars(150, 0), stars(200, 1)
    others.loc[0, "dist [pc]"] = 900
    table.to_csv("stars.csv", index=False)
    others.to_csv("others.csv", index=False)
    line = "fit stars.csv --distance dist --value AV --noise low,high --pixels 6 --link identity"
    outcome = CliRunner().invoke(app, f"{line} --draws 200 --predict others.csv -o out".split())
    assert outcome.exit_code == 0, outcome.output
    assert "1 of the rows of others.csv are sight lines that leave the grid" in outcome.stderr

    found = pd.read_csv("out/predictions.csv")
    assert list(found) == ["GLON", "GLAT", "dist", "mean", "sd", "lower", "upper"]
    assert np.isnan(found["mean"][0])
    inside = others["AV [mag]"].between(found["lower"], found["upper"])[1:]
    assert inside.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 199)
    stated = (others["high"] - others["low"]) / 2
    assert_allclose(
        (found["upper"] - found["lower"])[1:] / 3.92, np.hypot(found["sd"], stated)[1:], 1e-3
    )

    result = pml.load("out/result.nc")
    assert_allclose(result["constant_data/noise_sd"], sd)
    here = pml.predict(result, {"x": [100, -100], "y": [0, 0], "z": [100, -100]})
    dust = here["mean"]
    assert_allclose(here["upper"] - dust, 1.96 * here["sd"], rtol=1e-3)  # without a line's noise
    assert_allclose(dust, [2.6e-3, 1.4e-3], atol=4e-4)
    assert dust.attrs["units"] == "mag / pc"


def test_lines_beyond_the_largest_distance_are_counted_and_a_plane_takes_one_angle():
    table = pd.DataFrame({"phi": [0, 90, 180, 45, 10], "r": [1, 2, 3, 50, -1], "tau": 1.0})
    problem = pml.read(table, coords="phi", distance="r", max_distance=10, noise=0.1, pixels=8)
    assert "3 of 5 sight lines (1 beyond 10, 1 without a position)" in repr(problem)
    assert_allclose(problem.response.end, [[1, 0], [0, 2], [-3, 0]], atol=1e-12)


def test_the_interval_of_an_integral_is_that_of_the_draws_with_noise_added():
    rng = np.random.default_rng(0)
    grid = pml.Grid((6, 6), periodic=False)
    result = pml.fit(pml.Problem(grid, rng.lognormal(0, 0.5, (6, 6)), 0.5), draws=1000)
    found = pml.predict(result, pml.LinesOfSight((0, 0.25), [[1, 0.25], [0.5, 0.25]]), noise=0.05)
    row = np.exp(result["posterior/log_field"].values[0, :, :, 1])
    integrals = np.array([row.sum(axis=1), row[:, :3].sum(axis=1)]) / 6
    assert_allclose(found["mean"], integrals.mean(axis=1))
    measured = integrals + rng.normal(0, 0.05, integrals.shape)
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        below = np.mean(measured < found[name].values[:, None], axis=1)
        assert_allclose(below, share, atol=3 * np.sqrt(0.025 * 0.975 / 1000))
    with pytest.raises(pml.InputError, match="leaves the grid"):
        pml.predict(result, pml.LinesOfSight((0, 0), (2, 0)))
