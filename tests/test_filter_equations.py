"""The exact solver against the paper's equations, closed forms and finite differences."""

import healpy as hp
import numpy as np
import paper_equations as paper
import pytest
from scipy import optimize, stats

import pm_lognormal as pml
from pm_lognormal.filter.dense.free_energy import FreeEnergy
from pm_lognormal.filter.engine import solve
from pm_lognormal.settings import FilterSettings

SPACES = {
    "line": pml.Grid(21),
    "padded line": pml.Grid(10, extent=2.0, origin=-1.0, periodic=False),
    "plane": pml.Grid((6, 5), extent=(1.0, 1.5)),
    "padded plane": pml.Grid((4, 3), periodic=False),
    "cube": pml.Grid((4, 3, 3)),
    "sphere": pml.Sphere(2),
}
ALPHA, Q, VARIANCE, NOISE = 1.05, 1e-4, 5.0, 0.15
PRIOR = pml.SpectrumPrior(ALPHA, Q, VARIANCE, anchored=False)


def spectrum(k):
    return 0.05 / (1 + (k / 2) ** 2) ** 1.5


def check(problem, covariance, sampling, response):
    result = pml.fit(problem, "filter", solver="exact", draws=4)
    assert result.converged
    data = result["observed_data"]["data"].values
    sides = paper.solve(
        result, problem.space, data, covariance, sampling, response, ALPHA, Q, VARIANCE
    )
    for name, (ours, theirs) in sides.items():
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("link", ["identity", "exp"])
@pytest.mark.parametrize("name", SPACES)
def test_masked_pixels_with_uneven_noise(name, link):
    space, rng = SPACES[name], np.random.default_rng(1)
    keep, noise = rng.random(space.shape) > 0.2, NOISE * rng.uniform(0.7, 1.3, space.shape)
    problem = pml.simulate(
        space, spectrum, noise=noise, mask=keep, link=link, prior=PRIOR, bands="all"
    ).problem
    check(
        problem, np.diag(noise[keep] ** 2), paper.visible(space)[keep.ravel()], np.eye(keep.sum())
    )


@pytest.mark.parametrize("name", ["line", "sphere"])
def test_fewer_points_than_modes(name):
    space, rng = SPACES[name], np.random.default_rng(2)
    if name == "line":
        xy, centres = rng.random(8), (np.arange(21) + 0.5) / 21
        sampling = np.array([np.interp(xy, centres, row, period=1) for row in np.eye(21)]).T
    else:
        xy = rng.uniform([0, -80], [360, 80], (12, 2))
        sampling = np.array([hp.get_interp_val(row, *xy.T, lonlat=True) for row in np.eye(48)]).T
    response = pml.Points(xy)
    problem = pml.simulate(space, spectrum, noise=NOISE, response=response, prior=PRIOR).problem
    check(problem, NOISE**2 * np.eye(len(xy)), sampling, np.eye(len(xy)))


@pytest.mark.parametrize("link", ["identity", "exp"])
def test_blurred_line_with_correlated_noise(link):
    lag = np.abs(np.subtract.outer(np.arange(21), np.arange(21)))
    blur = np.exp(-4 * np.log(2) * (np.minimum(lag, 21 - lag) / 21 / 0.1) ** 2)
    covariance = NOISE**2 * 0.5**lag
    options = {"noise": pml.NoiseCovariance(covariance), "response": pml.Beam(0.1), "link": link}
    problem = pml.simulate(SPACES["line"], spectrum, prior=PRIOR, **options).problem
    check(problem, covariance, np.eye(21), blur / blur.sum(axis=1))


def test_interferometer():
    space = pml.Grid((6, 5), extent=(1.0, 1.5), origin=(-0.5, -0.75))
    uv = np.random.default_rng(3).uniform(-1.5, 1.5, (14, 2))
    x = (np.indices((6, 5)).reshape(2, -1).T + 0.5) * [1 / 6, 0.3] + [-0.5, -0.75]
    fourier = np.exp(-2j * np.pi * uv @ x.T) * 0.05
    options = {"noise": 0.03, "response": pml.Visibilities(uv), "prior": PRIOR}
    problem = pml.simulate(space, spectrum, **options).problem
    check(problem, 0.03**2 * np.eye(28), np.eye(30), np.vstack([fourier.real, fourier.imag]))


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
@pytest.mark.parametrize("name", SPACES)
def test_known_spectrum_gives_the_wiener_filter(name, solver):
    space = SPACES[name]
    keep = np.random.default_rng(4).random(space.shape) > 0.6
    options = {"noise": NOISE, "mask": keep, "link": "identity", "bands": 2}
    problem = pml.simulate(space, spectrum, prior=pml.KnownSpectrum(spectrum), **options).problem
    result = pml.fit(problem, "filter", solver=solver, draws=4000, probes=2048)
    basis, k = paper.harmonics(space)
    basis = paper.visible(space) @ basis
    prior, seen = (basis * spectrum(k) @ basis.conj().T).real, keep.ravel()
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + NOISE**2 * np.eye(seen.sum()))
    mean = problem.offset + gain @ (problem.data[keep] - problem.offset)
    covariance = prior - gain @ prior[seen]
    sd, exact = np.sqrt(np.diag(covariance)), solver == "exact"
    assert np.abs((result["field"].log_mean.values.ravel() - mean) / sd).max() < (
        1e-9 if exact else 0.01
    )
    # Five standard errors of plain probes, and below of the draws' covariance.
    np.testing.assert_allclose(result["field"].log_sd.values.ravel(), sd, 1e-9 if exact else 5 / 64)
    draws = result["posterior"].log_field.values.reshape(4000, -1)
    error = np.sqrt(2 / 4000 + (not exact) * 2 / 2048)
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 5 * error


@pytest.mark.parametrize("observed", [16, 6])
def test_gradient_and_hessian_match_the_marginal_likelihood(observed):
    """With the identity link, G at the best field is minus the log evidence."""
    space = pml.Grid(16)
    data = pml.simulate(space, spectrum, noise=NOISE, link="identity").data.copy()
    data[observed:] = np.nan
    problem = pml.Problem(space, data, link="identity")
    free_energy, (basis, k) = FreeEnergy(problem), paper.harmonics(space)
    level, residual = problem.measurement.noise.sd[0], data[:observed] - problem.offset

    def energy(hyper):
        prior = (basis * np.exp(hyper[k.astype(int)]) @ basis.conj().T).real[:observed, :observed]
        total = prior + level**2 * np.exp(hyper[-1]) * np.eye(observed)
        evidence = stats.multivariate_normal(cov=total).logpdf(residual)
        return free_energy.hyper_prior.energy(hyper) - observed * hyper[-1] / 2 - evidence

    def derivatives(hyper):
        weight = np.full(observed, np.exp(-hyper[-1]) / level**2)
        state = free_energy.state(weight, weight * residual, hyper)
        return free_energy.hyper_derivatives(state.gaussian, hyper, state.chi_square)

    def differences(function, at):
        return np.array([function(at + h) - function(at - h) for h in 1e-5 * np.eye(10)]) / 2e-5

    hyper = free_energy.hyper_prior.centre + 0.3 * np.random.default_rng(5).standard_normal(10)
    found = derivatives(hyper)
    np.testing.assert_allclose(found.gradient, differences(energy, hyper), atol=1e-6)
    expected = differences(lambda h: derivatives(h).gradient, hyper)
    np.testing.assert_allclose(found.hessian, expected, atol=1e-6)


def test_log_normal_gradient_is_that_of_the_minimised_free_energy():
    """G minimised over the field is a function of the spectrum alone: compare its slope."""
    space = pml.Grid(12)
    data = pml.simulate(space, spectrum, noise=NOISE).data

    def solved(log_power):
        known = pml.KnownSpectrum(lambda k: np.exp(log_power[np.rint(k).astype(int)]))
        problem = pml.Problem(space, data, NOISE, prior=known)
        return problem, solve(problem, FilterSettings("exact"))

    log_power = np.log(spectrum(np.arange(7.0)))
    problem, solution = solved(log_power)
    free_energy = FreeEnergy(problem)
    state = free_energy.state(solution.sites.curvature, solution.sites.source, solution.hyper)
    gradient = free_energy.hyper_derivatives(state.gaussian, state.hyper, state.chi_square).gradient
    slope = optimize.approx_fprime(
        log_power, lambda p: solved(p)[1].diagnostics["free_energy"], 1e-6
    )
    np.testing.assert_allclose(gradient[:-1], slope, atol=1e-5)


def test_inferred_noise_is_the_mean_squared_residual():
    simulation = pml.simulate("mild", size=400, seed=3)
    result = pml.fit(pml.Problem(simulation.space, simulation.data), "filter")
    field = result["field"]
    residual = np.mean((simulation.data - field["mean"].values) ** 2 + field["sd"].values ** 2)
    assert result.noise_sd**2 == pytest.approx(residual, rel=2e-3)  # the weak prior's pull
    assert result.noise_sd == pytest.approx(simulation.noise, rel=4 / np.sqrt(2 * 350))
