"""Planes whose structures are longer along one direction."""

import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter.engine import solve
from pm_lognormal.io.sources.stretch import likeliest_stretch
from pm_lognormal.settings import FilterSettings


def spectrum(k):
    return 0.02 * (1 + (k / 3) ** 2) ** -2


def test_the_covariance_is_the_isotropic_one_at_stretched_distances():
    grid = pml.Grid((64, 64), stretch=(4, 45))
    power = np.exp(-2 * (np.pi * 0.04 * grid.k) ** 2)  # a Gaussian correlation of width 0.04
    covariance = grid.synthesize(power / power.sum()).reshape(64, 64)
    lag = np.sqrt(2) * 2 / 64
    assert covariance[2, 2] == pytest.approx(np.exp(-((lag / 2 / 0.04) ** 2) / 2), rel=1e-3)
    assert covariance[2, -2] == pytest.approx(np.exp(-((lag * 2 / 0.04) ** 2) / 2), rel=1e-2)


@pytest.mark.parametrize("stretch", [None, (4, 120)])
def test_the_search_finds_a_stretch_only_where_there_is_one(stretch):
    points = pml.Points(np.random.default_rng(0).random((120, 2)))
    truth = pml.Grid((48, 48), periodic=False, stretch=stretch)
    data = pml.simulate(truth, spectrum, noise=0.05, response=points, link="identity").data
    found = likeliest_stretch(
        pml.Grid((20, 20), periodic=False),
        lambda grid: pml.Problem(grid, data, 0.05, points, link="identity"),
    )
    if stretch is None:
        assert found is None
    else:
        assert found[0] > 2 and abs(found[1] - 120) < 25  # the angle scatters by 10 over seeds


def test_matrix_free_agrees_with_exact():
    problem = pml.simulate(pml.Grid((18, 16), stretch=(3, 30)), spectrum, noise=0.1).problem
    exact, free = (
        solve(problem, FilterSettings("exact")),
        solve(problem, FilterSettings("matrix-free")),
    )
    assert free.converged
    assert rms((free.mean - exact.mean) / np.sqrt(exact.variance)) < 0.1
    assert rms(np.sqrt(free.variance / exact.variance) - 1) < 0.05


@pytest.mark.parametrize(("ratio", "coords"), [(1, "x,y"), (40, "y,x")])
def test_a_strip_along_which_the_field_barely_changes_gets_long_pixels(ratio, coords):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, [40, 1], (60, 2)).T
    waves = rng.normal(0, [0.3 if ratio == 1 else 4 / ratio, 0.3 if ratio == 1 else 4], (30, 2))
    values = np.cos(np.column_stack([x, y]) @ waves.T + rng.uniform(0, 7, 30)).sum(axis=1)
    table = {"x": x, "y": y, "v": values + rng.normal(0, 0.3, 60)}
    grid = pml.read(table, coords=coords, noise=0.3, link="identity").space
    if ratio == 1:
        assert not grid.stretch or grid.stretch[0] <= 8
    else:
        assert 15 < grid.stretch[0] < 100 and grid.stretch[1] == (0 if coords == "x,y" else 90)
        assert max(grid.spacing) / min(grid.spacing) == pytest.approx(grid.stretch[0], rel=0.2)
