"""Scattered points through their own covariance, against dense algebra and simulations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import pm_lognormal as pml
from pm_lognormal.filter.checkpoint import Checkpoint
from pm_lognormal.filter.points import descent
from pm_lognormal.kriging.covariance import Places, Targets
from pm_lognormal.kriging.geometry import Geometry
from pm_lognormal.kriging.kernels import Kernels
from pm_lognormal.kriging.posterior import Posterior
from pm_lognormal.spaces.scattered import Scattered

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
K = np.append(0, np.exp(np.arange(8) / 2) / 2)


def places(count, ndim, seed=0, covariates=0):
    rng = np.random.default_rng(seed)
    return Places(Kernels(K, ndim), rng.random((count, ndim)), rng.normal(size=(covariates, count)))


def matern(xy, rng, length=0.25, lengths=1.0):
    """A draw that owes nothing to our kernels."""
    r = np.sqrt(3) * np.linalg.norm((xy[:, None] - xy) / lengths, axis=-1) / length
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(len(xy)))
    return root @ rng.normal(size=len(xy))


def table(count, seed=0, noise=0.1, ndim=2, **field):
    rng = np.random.default_rng(seed)
    xy = rng.random((count, ndim))
    truth = matern(xy, rng, **field)
    rows = pd.DataFrame(xy, columns=list("xyz")[:ndim])
    return rows.assign(v=truth + rng.normal(0, noise, count)), truth


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_band_is_the_fourier_transform_of_its_power(ndim):
    kernels, distances = Kernels(K, ndim), np.array([0.0, 0.03, 0.11, 0.4, 1.3])
    average = {1: np.cos, 2: special.j0, 3: lambda x: np.sinc(x / np.pi)}[ndim]
    shell = stats.gamma(kernels.degree + ndim / 2)  # of (pi k)^2 over the band's rate
    wanted = [
        integrate.quad(
            lambda x, r=r: shell.pdf(x) * average(2 * r * np.sqrt(kernels.rates[3] * x)), 0, 150
        )[0]
        for r in distances
    ]
    assert_allclose(kernels.lookup(distances**2) @ kernels.table[:, 3], wanted, atol=1e-7)
    mean_log = shell.expect(lambda x: np.log(np.sqrt(kernels.rates[3] * x) / np.pi))
    assert mean_log == pytest.approx(np.log(K[3]))


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_the_dense_one_also_where_a_site_has_no_or_negative_weight(seed):
    rng, both = np.random.default_rng(seed), places(25, 2, seed, covariates=2)
    sites, others = (
        Places(both.kernels, both.positions[x], both.covariates[:, x]) for x in np.s_[:15, 15:]
    )
    variances, source = rng.uniform(0.05, 0.3, K.size), rng.normal(size=15)
    curvature = np.append([0.0, -0.2], rng.uniform(1, 30, 13))
    prior = both.covariance(variances)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(np.append(curvature, np.zeros(10))))
    posterior = Posterior(sites, variances, curvature, source)
    mean, variance = posterior.moments(Targets(others, sites))
    assert_allclose(np.append(posterior.mean, mean), covariance[:, :15] @ source, atol=1e-7)
    assert_allclose(np.append(posterior.variance, variance), np.diag(covariance), rtol=1e-6)
    assert_allclose(posterior.kept, 1 - curvature * np.diag(covariance)[:15], rtol=1e-6)


def test_draws_from_the_prior_have_its_covariance():
    sites, variances = places(6, 2, covariates=1), np.linspace(0.3, 0.02, K.size)
    draws = sites.draw(np.tile(variances, (6400, 1)), np.random.default_rng(0))[0]
    groups = np.array([x.T @ x / len(x) for x in np.split(draws, 100)])  # each shares its waves
    error = groups.std(axis=0) / 10
    assert np.all(np.abs(groups.mean(axis=0) - sites.covariance(variances)) < 4.5 * error)


def test_the_filter_finds_the_peak_of_the_evidence_and_predicts_by_kriging():
    rows, _ = table(40)
    problem = pml.read(rows[:30], link="identity", stretch="none")
    result, prior = pml.fit(problem, "filter"), problem.field_prior.spectrum
    geometry, residual = Geometry.of(problem), rows["v"][:30] - problem.offset
    everywhere = Places(geometry.kernels, rows[["x", "y"]].to_numpy(), np.zeros((0, 40)))
    noise = result.noise_sd**2 * np.eye(30)

    def energy(log_power):
        covariance = everywhere.covariance(geometry.variances(log_power))[:30, :30] + noise
        return prior.energy(log_power) - stats.multivariate_normal.logpdf(residual, cov=covariance)

    found = result["spectrum/log_power"].data
    assert energy(found) - optimize.minimize(energy, found).fun < 0.002
    covariance = everywhere.covariance(geometry.variances(found))
    weights = np.linalg.solve(covariance[:30, :30] + noise, covariance[:30, 30:]).T
    predicted = pml.predict(result, rows[["x", "y"]][30:])
    variance = np.diag(covariance[30:, 30:] - weights @ covariance[:30, 30:])
    assert_allclose(predicted["mean"], problem.offset + weights @ residual, atol=1e-3)
    assert_allclose(predicted["sd"], np.sqrt(variance), rtol=1e-3)


@pytest.mark.parametrize("method", ["filter", "marginal"])
def test_pixels_change_the_map_alone_and_a_saved_result_predicts_the_same(method, tmp_path):
    rows, _ = table(30)
    rows["v"] = np.exp(rows["v"] / 2)
    coarse, fine = (pml.fit(pml.read(rows, pixels=n, trend=True), method) for n in (4, 12))
    pml.save(fine, tmp_path / "fine.nc")
    at = pd.DataFrame({"x": fine["field/x"].data[3], "y": fine["field/y"].data})
    first, second = (pml.predict(x, at) for x in (coarse, pml.load(tmp_path / "fine.nc")))
    for name in ("log_mean", "log_sd"):
        assert_allclose(first[name], second[name], atol=1e-4)
        assert_allclose(second[name], fine["field"][name][3], atol=1e-3)


def test_a_result_of_format_2_still_predicts_its_own_map():
    """It stores the bands' variances and not their kernels, which must therefore never change."""
    result = pml.load(Path(__file__).parent / "fixtures" / "format-2-points.nc")
    found = pml.predict(result, {"x": [result["field/x"].data[1]] * 4, "y": result["field/y"].data})
    for name in ("log_mean", "log_sd"):
        assert_allclose(found[name], result["field"][name][1], atol=1e-7)


def test_intervals_cover_new_places():
    inside = []
    for seed in range(12):
        rows, truth = table(130, seed)
        result = pml.fit(pml.read(rows[:80], link="identity", noise=0.1, pixels=4), draws=4)
        found = pml.predict(result, rows[["x", "y"]][80:])
        inside.append(np.mean(np.abs(found["mean"] - truth[80:]) < 1.96 * found["sd"]))
    assert abs(np.mean(inside) - 0.95) < 3 * stats.sem(inside)


def test_a_signal_within_nights_is_resolved_over_years():
    rng = np.random.default_rng(0)
    nights = np.add.outer(365 * np.arange(6), [0, 3, 9]).ravel()
    t = np.add.outer(nights, np.zeros(11)).ravel() + rng.uniform(0, 0.3, 198)
    truth = 100 + 10 * np.sin(2 * np.pi * t / 0.21)
    rows = pd.DataFrame({"t": t, "flux": truth + rng.normal(0, 1, t.size)})
    result = pml.fit(pml.read(rows[:-1:2].combine_first(rows[1::4]), noise=1, pixels=50), draws=4)
    found, wanted = pml.predict(result, t[3::4]), truth[3::4]
    assert np.sqrt(np.mean((found["mean"] - wanted) ** 2)) < 2  # of a signal whose sd is 7
    assert np.mean(np.abs(found["mean"] - wanted) < 1.96 * found["sd"]) > 0.85


@pytest.mark.parametrize("lengths", [(1, 1), (0.5, 2), (2, 2, 0.25)])
def test_a_stretch_is_found_within_its_error_bar_and_only_where_there_is_one(lengths):
    rows, _ = table(200, ndim=len(lengths), lengths=np.array(lengths), length=0.4)
    result = pml.fit(pml.read(rows, coords=list(rows)[:-1], link="identity", pixels=4), draws=4)
    assert result.stretch_kept == (lengths != (1, 1))
    wanted = {"ratio": 4, "angle": 90} if len(lengths) == 2 else dict(zip("xyz", lengths))  # noqa: B905
    for name, value in wanted.items() if result.stretch_kept else ():
        found, sd = (result.attrs[f"stretch_{name}{end}"] for end in ("", "_sd"))
        assert abs(found - value) < 3 * sd < value


def test_axes_in_different_units_need_no_rescaling():
    rows, _ = table(100, ndim=3, length=0.6)
    plain, scaled = (
        pml.fit(pml.read(x, coords="x,y,z", link="identity", pixels=4), draws=4)["held_out"].rmse
        for x in (rows, rows.assign(z=1e4 * rows["z"]))
    )
    assert scaled == pytest.approx(plain, rel=0.1)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_held_out_agrees_with_refits(likelihood):
    rows, truth = table(16, ndim=1, noise=0.3)
    if likelihood == "poisson":
        rows["v"] = np.random.default_rng(0).poisson(20 * np.exp(truth))
    link = "exp" if likelihood == "poisson" else "identity"
    problem = pml.read(rows, likelihood=likelihood, link=link, pixels=4)
    refits = [
        pml.predict(pml.fit(problem.without(np.arange(16) == i), "filter", draws=4), [x])
        for i, x in enumerate(rows["x"])
    ]
    held_out = pml.fit(problem, "filter", draws=4)["held_out"]
    error = np.sqrt(np.mean([(x["mean"] - v) ** 2 for x, v in zip(refits, rows["v"], strict=True)]))
    assert held_out.rmse == pytest.approx(error, rel=0.05)


def test_many_points_start_from_a_sample_and_end_at_the_same_place(monkeypatch):
    problem = pml.read(table(90)[0], link="identity", stretch="none", pixels=4)
    whole = pml.fit(problem, draws=4)
    monkeypatch.setattr(descent, "_SAMPLE", 50)
    assert descent.sample_of(problem).measurement.data.size == 50
    assert pml.compare(pml.fit(problem, draws=4), whole).agrees


def test_an_interrupted_fit_goes_on_where_it_was(tmp_path, monkeypatch):
    problem = pml.read(table(40)[0], link="identity", stretch="none", pixels=4)
    whole, offer, offered = pml.fit(problem, draws=4), Checkpoint.offer, []

    def interrupt(self, state):
        offer(self, state)
        offered.append(int(state["site_iteration"]))
        if len(offered) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "offer", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pml.fit(problem, checkpoint=tmp_path / "state.npz")
    resumed = pml.fit(problem, draws=4, checkpoint=tmp_path / "state.npz", resume=True)
    assert offered[:6] == [0, 1, 2, 3, 3, 4] and pml.compare(resumed, whole).agrees


def test_which_points_keep_a_grid():
    rows, _ = table(30)
    regular = {"t": np.arange(30.0), "v": rows["v"]}
    assert isinstance(pml.read(rows, link="identity").space, Scattered)
    assert isinstance(
        pml.read({**regular, "t": np.arange(30) ** 2}, link="identity").space, Scattered
    )
    assert type(pml.read(regular, link="identity").space) is pml.Grid
    assert type(pml.read(rows, link="identity", bands=6).space) is pml.Grid
    problem = pml.read(rows, link="identity", stretch="none", pixels=16)
    on_grid = pml.fit(problem, solver="matrix-free")
    comparison = pml.compare(on_grid, pml.fit(problem))
    assert comparison.spectrum is None and comparison.table["field"]["rms shift (sd)"] < 0.5
