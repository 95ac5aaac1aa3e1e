import numpy as np
import pytest
from scipy import special, stats

from pm_lognormal.likelihoods.correlation import DenseCorrelation
from pm_lognormal.likelihoods.gaussian import GaussianLikelihood
from pm_lognormal.likelihoods.links import link_named
from pm_lognormal.likelihoods.noise import Noise

DATA, SD = np.array([2.0, -0.3, 5.0]), np.array([0.5, 1.0, 0.2])
MEAN, VARIANCE = np.array([0.4, -1.0, 1.5]), np.array([0.3, 1.2, 0.01])
CORRELATION = np.array([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 1]])
CORRELATED = GaussianLikelihood(
    Noise(SD, correlation=DenseCorrelation(np.linalg.cholesky(CORRELATION)))
)
COVARIANCE = CORRELATION * np.outer(SD, SD)


def average(function, mean=MEAN, variance=VARIANCE):
    nodes, weights = special.roots_hermitenorm(80)
    return weights @ function(mean + np.sqrt(variance) * nodes[:, None]) / weights.sum()


@pytest.mark.parametrize(("name", "f"), [("exp", np.exp), ("identity", np.positive)])
def test_a_link_against_quadrature(name, f):
    link, h = link_named(name), 1e-5
    mean, sd = link.moments(MEAN, VARIANCE)
    np.testing.assert_allclose([mean, sd**2 + mean**2], [average(f), average(lambda s: f(s) ** 2)])
    np.testing.assert_allclose(link.slope(MEAN), (f(MEAN + h) - f(MEAN - h)) / (2 * h))
    np.testing.assert_allclose(link.inverse(link(MEAN)), MEAN)


@pytest.mark.parametrize("name", ["exp", "identity"])
def test_gaussian_expectations_against_quadrature(name):
    link, factor, h = link_named(name), 1.7, 1e-5

    def log_likelihood(mean, variance):
        return average(lambda s: stats.norm.logpdf(DATA, link(s), factor * SD), mean, variance)

    found = GaussianLikelihood(Noise(SD)).expected(DATA, link, MEAN, VARIANCE, factor**-2)
    at_best = stats.norm.logpdf(0, 0, factor * SD)
    by_mean = (log_likelihood(MEAN + h, VARIANCE) - log_likelihood(MEAN - h, VARIANCE)) / (2 * h)
    by_variance = (log_likelihood(MEAN, VARIANCE + h) - log_likelihood(MEAN, VARIANCE - h)) / h
    assert found.deviance == pytest.approx(2 * np.sum(at_best - log_likelihood(MEAN, VARIANCE)))
    np.testing.assert_allclose([found.score, found.curvature], [by_mean, -by_variance], 1e-6)
    slope_squared = average(lambda s: link.slope(s) ** 2)
    np.testing.assert_allclose(found.fisher, slope_squared / (factor * SD) ** 2)


def test_the_log_density_is_that_of_each_datum_given_the_others():
    found = GaussianLikelihood(Noise(SD)).log_density(DATA, MEAN, 2.0)
    np.testing.assert_allclose(found, stats.norm.logpdf(DATA, MEAN, 2 * SD))
    joint = stats.multivariate_normal.logpdf(DATA, MEAN, 4 * COVARIANCE)
    for i, density in enumerate(CORRELATED.log_density(DATA, MEAN, 2.0)):
        rest = np.arange(3) != i
        others = stats.multivariate_normal(MEAN[rest], 4 * COVARIANCE[rest][:, rest])
        assert density == pytest.approx(joint - others.logpdf(DATA[rest]))


def test_draws_have_the_mean_and_the_covariance():
    count = 40_000
    errors = (CORRELATED.draw(np.tile(MEAN, (count, 1)), np.random.default_rng(0), 2.0) - MEAN) / SD
    np.testing.assert_allclose(errors.T @ errors / (4 * count), CORRELATION, atol=6 / count**0.5)
