"""Data that do not wrap round a periodic grid are pointed out, and no others."""

import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.result.seams import seam_warning

RNG = np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore:The error bars")
def test_a_ramp_is_pointed_out_and_right_without_the_wrap():
    ramp = np.exp(np.linspace(0, 2, 64)) + RNG.normal(0, 0.2, 64)
    with pytest.warns(pml.FitWarning, match="opposite edges along x.*periodic=False"):
        pml.fit(pml.Problem(pml.Grid(64), ramp, 0.2), draws=4)
    result = pml.fit(pml.Problem(pml.Grid(64, periodic=False), ramp, 0.2), draws=4)
    assert "edges" not in result.attrs["warnings"]
    assert result["field/mean"][-1] == pytest.approx(7.4, abs=0.5)


def test_the_axis_that_is_torn_is_named_for_pixels_and_for_points():
    def field(x, y):
        return 3 + np.sin(2 * np.pi * x) / 2 + 3 * y + RNG.normal(0, 0.1, x.shape)

    grid, xy = pml.Grid((16, 16)), RNG.random((600, 2))
    on_pixels = pml.Problem(grid, field(*np.indices((16, 16)) / 16), 0.1)
    at_points = pml.Problem(grid, field(*xy.T), 0.1, pml.Points(xy))
    assert all("along y," in seam_warning(problem) for problem in (on_pixels, at_points))


@pytest.mark.parametrize("case", ["gaussian", "mild", "nonlinear", "noisy", "rough"])
def test_periodic_fields_raise_no_alarm_wherever_they_are_cut(case):
    problem = pml.simulate(case, size=24 if case == "rough" else None).problem
    for shift in range(len(problem.data)):
        rolled = np.roll(problem.data, shift, axis=0)
        assert not seam_warning(pml.Problem(problem.space, rolled, 1, link=problem.link))
