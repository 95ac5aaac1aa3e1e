"""Every operator has an exact transpose, and does what its formula says."""

import math
import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pm_lognormal as pml
from pm_lognormal.responses.linear import LinearMap
from pm_lognormal.responses.response import Chain, as_response

RNG = np.random.default_rng(0)
PLANE, PADDED, SKY = pml.Grid((6, 5)), pml.Grid((6, 5), periodic=False), pml.Sphere(4)
XY, UV, MATRIX = RNG.random((7, 2)), RNG.uniform(-2, 2, (9, 2)), RNG.normal(size=(4, 30))
RESPONSES = {
    "points": (PADDED, pml.Points(XY)),
    "sky points": (SKY, pml.Points(80 * XY)),
    "beam": (PADDED, pml.Beam((0.3, 0.2))),
    "kernel": (PLANE, pml.Beam(kernel=RNG.random((3, 2)))),
    "sky beam": (SKY, pml.Beam(30)),
    "visibilities": (PADDED, pml.Visibilities(UV)),
    "line visibilities": (pml.Grid(9), pml.Visibilities(UV[:, 0])),
    "turned beam": (PADDED, pml.Beam((0.4, 0.2), angle=30)),
    "lines": (PADDED, pml.LinesOfSight((0.5, 0.5), XY)),
    "array": (PADDED, MATRIX),
    "sparse": (PLANE, sparse.csr_matrix(MATRIX)),
    "operator": (PLANE, aslinearoperator(MATRIX)),
    "points of a beam": (PADDED, pml.Points(XY) @ pml.Beam(0.3)),
    "array of a beam": (PADDED, MATRIX @ pml.Beam(0.3)),
    "sparse of a beam": (PLANE, sparse.csr_array(MATRIX) @ pml.Beam(0.3)),
    "operator of a beam": (PLANE, pml.Operator(aslinearoperator(MATRIX)) @ pml.Beam(0.3)),
    "beam of a gain": (PADDED, pml.Visibilities(UV) @ pml.Beam(0.3) @ np.diag(MATRIX[0])),
}


def bound(space, response):
    return Chain(as_response(response).stages).on(space)


def assert_adjoint(operator):
    rng = np.random.default_rng(1)
    y, x = (rng.standard_normal((3, n)) for n in operator.shape)
    np.testing.assert_allclose(y @ operator.forward(x).T, operator.adjoint(y) @ x.T, atol=1e-8)
    np.testing.assert_allclose(operator.dense() @ x[0], operator.forward(x[0]), atol=1e-8)
    assert operator.forward(x.astype(np.float32)).dtype == np.float32


spaces = st.one_of(
    st.builds(
        pml.Grid, st.lists(st.integers(2, 7), min_size=1, max_size=3), periodic=st.booleans()
    ),
    st.builds(pml.Sphere, st.integers(1, 5), st.integers(1, 12), st.booleans()),
)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(spaces)
def test_synthesis_has_an_exact_adjoint(space):
    shape = (math.prod(space.domain_shape), space.n_modes)
    assert_adjoint(LinearMap(shape, space.synthesize, space.adjoint))


@pytest.mark.parametrize("name", RESPONSES)
def test_response_has_an_exact_adjoint_after_pickling(name):
    assert_adjoint(pickle.loads(pickle.dumps(bound(*RESPONSES[name]))))


def test_whitening_has_an_exact_adjoint_and_whitens():
    covariance = 0.6 ** np.abs(np.subtract.outer(np.arange(9), np.arange(9)))
    problem = pml.Problem(pml.Grid(9), np.ones(9), pml.NoiseCovariance(covariance))
    assert_adjoint(whitened := problem.measurement.whitened)
    np.testing.assert_allclose(
        whitened.dense().T @ whitened.dense() @ covariance, np.eye(9), atol=1e-12
    )


def test_sphere_power_is_healpys():
    sphere = pml.Sphere(16, lmax=12)
    coefficients = RNG.standard_normal(sphere.n_modes)
    degree = sphere.k.astype(int)
    power = 4 * np.pi * np.bincount(degree, coefficients**2) / np.bincount(degree)
    np.testing.assert_allclose(hp.anafast(sphere.synthesize(coefficients), lmax=12), power, 1e-6)


def test_variance_is_the_sum_of_power_over_volume():
    grid = pml.Grid((300, 200), extent=(6.0, 2.0))
    field = pml.simulate(grid, lambda k: 0.01, noise=1).log_field
    assert field.var() == pytest.approx(0.01 * field.size / 12, rel=4 * np.sqrt(2 / field.size))


def test_points_interpolate_a_plane_exactly():
    grid = pml.Grid((8, 6), extent=(4, 3), origin=(4e6, -1))
    x, y = np.meshgrid(*(values for _, values, _ in grid.coords().values()), indexing="ij")
    points = [4e6 + 0.25, -0.75] + XY * [3.5, 2.5]
    found = bound(grid, pml.Points(points)).forward((2 * (x - 4e6) - y).ravel())
    np.testing.assert_allclose(found, 2 * (points[:, 0] - 4e6) - points[:, 1], atol=1e-8)


def test_kernel_is_a_convolution():
    kernel, image = RNG.random((3, 5)), RNG.random((6, 5))
    found = bound(PLANE, pml.Beam(kernel=kernel)).forward(image.ravel())
    np.testing.assert_allclose(found, ndimage.convolve(image, kernel, mode="wrap").ravel())


def test_beam_falls_to_half_at_half_its_width_in_any_unit():
    grid = pml.Grid(100, unit="deg")
    profile = bound(grid, pml.Beam(6 * u.arcmin)).forward(np.eye(100)[50])
    assert profile[55] / profile[50] == pytest.approx(0.5)
    assert profile.sum() == pytest.approx(1)


@pytest.mark.parametrize("angle", [0, 30, 120 * u.deg])
def test_a_turned_beam_has_the_second_moments_of_its_ellipse(angle):
    grid = pml.Grid((60, 90), extent=(1, 1.2), unit="deg")
    spike = np.zeros(grid.shape)
    spike[30, 45] = 1
    beam = pml.Beam((9 * u.arcmin, 0.06 * u.deg), angle=angle)
    weights = bound(grid, beam).forward(spike.ravel()).clip(0)
    places = np.indices(grid.shape).reshape(2, -1) * grid.spacing[:, None]
    variances, directions = np.linalg.eigh(np.cov(places, aweights=weights, ddof=0))
    np.testing.assert_allclose(np.sqrt(8 * np.log(2) * variances), [0.06, 0.15], rtol=1e-4)
    turn = u.Quantity(angle, u.deg)
    assert abs(directions[:, 1] @ [np.cos(turn), np.sin(turn)]) == pytest.approx(1)


@pytest.mark.parametrize("shape", [(7, 5), (4, 6, 5)])
def test_lines_of_sight_are_sums_of_fine_steps(shape):
    rng = np.random.default_rng(2)
    grid = pml.Grid(shape, extent=np.arange(2, 2 + len(shape)), origin=-1)
    start, end = -1 + rng.random((2, 30, len(shape))) * grid.extent
    end[0], end[1, 1:] = start[0], start[1, 1:]  # of no length, and along an axis
    start[2], end[2] = grid.origin, np.add(grid.origin, grid.extent)  # from corner to corner
    field, steps = rng.random(shape), 20_000
    along = start + (np.arange(steps)[:, None, None] + 0.5) / steps * (end - start)
    pixels = np.moveaxis(((along + 1) / grid.spacing).astype(int), -1, 0)
    lengths = np.linalg.norm(end - start, axis=1)
    lines = bound(grid, pml.LinesOfSight(start, end))
    expected = field[tuple(pixels)].mean(axis=0) * lengths
    np.testing.assert_allclose(lines.forward(field.ravel()), expected, atol=2e-3)
    np.testing.assert_allclose(lines.forward(np.ones(field.size)), lengths, atol=1e-12)


@pytest.mark.parametrize("space", [PLANE, PADDED])
def test_a_line_that_leaves_the_grid_is_named(space):
    lines = pml.LinesOfSight((0, 0), [[1, 1], [0.5, 1.2]])
    with pytest.raises(pml.InputError, match=r"line 1, from \(0, 0\) to \(0.5, 1.2\), leaves"):
        pml.Problem(space, [1, 1], 0.1, lines)


def test_sky_beam_is_healpys_smoothing():
    sky = pml.simulate("sphere").log_field
    expected = hp.smoothing(sky, fwhm=np.radians(15))
    found = bound(pml.Sphere(16), pml.Beam(15)).forward(sky)
    assert (found - expected).std() < 0.003 * expected.std()  # the quadrature's error


def test_visibilities_are_the_fourier_sum():
    grid = pml.Grid((6, 5), extent=(1.2, 0.8), origin=(0.3, -2))
    x = (np.indices((6, 5)).reshape(2, -1).T + 0.5) * [0.2, 0.16] + [0.3, -2]
    expected = 0.2 * 0.16 * np.exp(-2j * np.pi * UV @ x.T)
    found = bound(grid, pml.Visibilities(UV)).dense()
    np.testing.assert_allclose(found[:9] + 1j * found[9:], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("rmatvec", "message"),
    [(lambda y: 1.01 * MATRIX.T @ y, "adjoint test"), (None, "no adjoint")],
)
def test_a_wrong_adjoint_is_caught_at_the_start(rmatvec, message):
    operator = LinearOperator(MATRIX.shape, lambda x: MATRIX @ x, rmatvec, dtype=float)
    with pytest.raises(pml.InputError, match=message):
        pml.Problem(PLANE, np.ones(4), 1, response=operator)
