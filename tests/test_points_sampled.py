"""ADVI and NUTS on scattered points, against dense algebra, the filter and importance sampling."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.backend.cache import borrowed
from pm_lognormal.backend.site_numerics import (
    factorise,
    forward,
    gradient_in_parameters,
    gradient_in_t,
)
from pm_lognormal.guided.points import site_coordinates
from pm_lognormal.kriging.covariance import Places
from pm_lognormal.kriging.geometry import Geometry
from pm_lognormal.kriging.kernels import Kernels
from pm_lognormal.priors.draws import draw_log_power
from pm_lognormal.progress import silent
from pm_lognormal.sampling.build import engine_model
from pm_lognormal.sampling.points.whitening import Whitening
from pm_lognormal.settings import FilterSettings

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")]
K, SIZE = np.append(0, np.exp(np.arange(6) / 2)), 7


def whitening_and_parameters(seed):
    rng = np.random.default_rng(seed)
    sites = Places(Kernels(K, 2), rng.random((SIZE, 2)), rng.normal(size=(1, SIZE)))
    parameters = np.append(rng.uniform(0.2, 2, K.size + SIZE), rng.normal(size=SIZE))
    plain = Whitening.of(sites, first=rng.random(SIZE) < 0.3)
    return sites, plain.skewed(parameters, rng.normal(size=SIZE)), parameters, rng


def jacobian(function, x):
    return (
        np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(x.size)]) / 2e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_coordinates_leave_the_prior_as_it_is(seed):
    sites, whitening, parameters, rng = whitening_and_parameters(seed)
    t = rng.normal(size=SIZE)
    *s, log_ratio = whitening.forward(parameters, t)
    volume = np.linalg.slogdet(jacobian(lambda x: whitening.forward(parameters, x)[:-1], t))[1]
    prior = stats.multivariate_normal.logpdf(s, cov=sites.covariance(parameters[: K.size]))
    assert stats.norm.logpdf(t).sum() + log_ratio == pytest.approx(prior + volume, abs=1e-6)


@pytest.mark.parametrize("shape", [(1, SIZE), (3, SIZE)])
def test_their_gradient_is_that_of_finite_differences(shape):
    _, whitening, parameters, rng = whitening_and_parameters(0)
    t, cotangent = rng.normal(size=shape), rng.normal(size=(*shape[:-1], SIZE + 1))

    sites = whitening.sites

    def value(x):
        factors = factorise(sites, x[: -t.size])[1]
        return np.sum(cotangent * forward(sites, factors, x[-t.size :].reshape(shape)))

    matrices, factors = factorise(sites, parameters)
    found = gradient_in_parameters(sites, matrices, factors, t, cotangent)
    found = np.append(found, gradient_in_t(sites, factors, t, cotangent))
    assert_allclose(found, jacobian(value, np.append(parameters, t)), atol=1e-6)


def test_advi_lands_on_the_filter():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.repeat(rng.random(15), 2), "height": rng.normal(size=30)})
    rows["v"] = np.exp(np.sin(7 * rows["t"]) + rows["height"] / 3) + rng.normal(0, 0.2, 30)
    problem = pml.read(rows, coords="t", value="v", covariates="height", pixels=20)
    advi, filtered = pml.fit(problem, "advi"), pml.fit(problem, "filter")
    assert advi.converged and pml.compare(advi, filtered).agrees
    assert advi.noise_sd == pytest.approx(filtered.noise_sd, rel=0.02)
    ours, theirs = (pml.predict(fit, rows[:5]) for fit in (advi, filtered))
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)


def test_nuts_agrees_with_weighted_draws_from_the_prior():
    """Four faint data say little, so the prior is a fair proposal."""
    rows = {"t": [0.0, 0.13, 0.5, 1.0], "v": [1.5, 0.4, -0.3, 2.0]}
    problem, rng = pml.read(rows, noise=0.8, pixels=4), np.random.default_rng(0)
    geometry = Geometry.of(problem)
    log_power = np.array([draw_log_power(problem.field_prior.spectrum, rng) for _ in range(1500)])
    kernels = [geometry.domain.places.covariance(row) for row in np.eye(log_power.shape[1])]
    values, vectors = np.linalg.eigh(np.tensordot(geometry.variances(log_power), kernels, 1))
    s = (vectors * values.clip(0)[:, None] ** 0.5) @ rng.normal(size=(1500, 8, 50))
    s = problem.offset + s.transpose(0, 2, 1)
    misfit = np.sum((np.exp(s[..., 4:].clip(max=50)) - rows["v"]) ** 2, axis=-1) / 0.8**2
    weights = special.softmax(-misfit / 2)[..., None]
    proposed = np.dstack(
        [
            s[..., :4],
            np.broadcast_to(log_power[:, None, 1::4], (1500, 50, log_power[:, 1::4].shape[1])),
        ]
    )

    result = pml.fit(problem, "nuts", chains=1, draws=600, tune=150)
    posterior = result["posterior"]
    drawn = np.dstack([posterior["log_field"].data, posterior["log_power"].data[..., 1::4]])
    centre, sd = drawn.mean(axis=(0, 1)), drawn.std(axis=(0, 1))
    for low, high in ((-np.inf, 0), (-1, 1)):  # shares, since the tails are heavy
        ours, theirs = (
            (low < (x - centre) / sd) & ((x - centre) / sd < high) for x in (drawn, proposed)
        )
        wanted = np.sum(weights * theirs, axis=(0, 1))
        variance = np.sum(np.sum(weights * (theirs - wanted), axis=1) ** 2, axis=0)
        variance += [x.var() / az.ess(1.0 * x) for x in np.moveaxis(ours, -1, 0)]
        assert np.all(np.abs(ours.mean(axis=(0, 1)) - wanted) < 4 * np.sqrt(variance))
    predicted = pml.predict(result, result["field/t"].data)
    assert_allclose(predicted["log_mean"], centre[:4], atol=0.15 * sd[:4].max())


def test_other_values_at_the_same_places_need_no_new_compilation():
    def compiled(values):
        problem = pml.read({"t": [0.0, 0.13, 0.5, 1.0], "v": values}, noise=0.8, pixels=4)
        coordinates = site_coordinates(problem, FilterSettings(), silent)
        with borrowed("a test", *engine_model(problem, coordinates), object) as found:
            return found, coordinates.whitening.sites.order

    (first, order), (second, other_order) = compiled([9, 0.1, 8, 7]), compiled([0.1, 9, 8, 7])
    assert first is second and list(order) != list(other_order)
