"""The interferometer's sign, and its normal operator, against direct sums."""

import numpy as np
import pytest

import pm_lognormal as pml


def direct(grid, uv, sign):
    axes = np.meshgrid(*(centres for _, centres, _ in grid.coords().values()), indexing="ij")
    return grid.spacing.prod() * np.exp(sign * 2j * np.pi * uv @ [x.ravel() for x in axes])


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("shape", [(9,), (6, 7), (8, 1), (3, 4, 5)])
def test_the_response_and_its_normal_equal_direct_sums(shape, sign):
    rng = np.random.default_rng(len(shape))
    grid = pml.Grid(shape, 2.0, -0.7, periodic=False)
    uv = rng.uniform(-0.5, 0.5, (40, len(shape))) / grid.spacing
    data, sd = np.where(np.arange(40) % 7, 1 + 1j, np.nan), rng.uniform(0.5, 2, 40)
    measurement = pml.Problem(grid, data, sd, pml.Visibilities(uv, sign)).measurement
    matrix = (direct(grid, uv, sign) / sd[:, None])[np.isfinite(data)]
    white = np.vstack([matrix.real, matrix.imag])
    np.testing.assert_allclose(measurement.whitened.dense(), white, atol=1e-9)
    np.testing.assert_allclose(measurement.normal.dense(), white.T @ white, atol=1e-8)


def test_the_normal_keeps_a_beam_in_front_of_the_array():
    rng, grid = np.random.default_rng(0), pml.Grid((8, 8), periodic=False)
    response = pml.Visibilities(rng.uniform(-4, 4, (20, 2))) @ pml.Beam(0.2)
    measurement = pml.Problem(grid, np.ones(20, complex), 0.1, response).measurement
    white = measurement.whitened.dense()
    np.testing.assert_allclose(measurement.normal.dense(), white.T @ white, atol=1e-9)


@pytest.mark.parametrize("sign", [0, "plus", [1, -1]])
def test_any_other_sign_is_refused(sign):
    with pytest.raises(pml.InputError, match=r"is \+1 or -1"):
        pml.Visibilities([[1.0, 2.0]], sign)
