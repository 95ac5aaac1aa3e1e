"""Planes whose structures are longer along one direction."""

import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter.engine import solve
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


def test_matrix_free_agrees_with_exact():
    problem = pml.simulate(pml.Grid((18, 16), stretch=(3, 30)), spectrum, noise=0.1).problem
    exact, free = (
        solve(problem, FilterSettings("exact")),
        solve(problem, FilterSettings("matrix-free")),
    )
    assert free.converged
    assert rms((free.mean - exact.mean) / np.sqrt(exact.variance)) < 0.1
    assert rms(np.sqrt(free.variance / exact.variance) - 1) < 0.05
