"""Each likelihood against SciPy's distribution, finite differences and brute-force quadrature."""

import numpy as np
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.likelihoods.links import link_named

COUNTS, VALUES = np.array([0.0, 3, 1, 40, 7, 2]), np.array([0.3, 2.5, 0.9, 31.0, 6.0, 1.2])
EXPOSURE, BACKGROUND = np.array([1, 2, 0.5, 3, 1, 4.0]), np.array([0.2, 0, 1, 5, 0.1, 0])
SIGNAL, SIDE = np.array([0.5, 1.7, 1.1, 12.0, 4.0, 0.8]), np.array([-1, 0, 1, 0, -1, 1])
MEAN, VARIANCE = np.log(SIGNAL), np.array([0.3, 0.05, 0.6, 0.002, 0.02, 0.2])


def nbinom(signal, factor):
    size = 1 / (0.3 * factor**2)
    return stats.nbinom(size, size / (size + EXPOSURE * signal + BACKGROUND))


# name: the data, our arguments, and SciPy's distribution for a signal and a factor
FAMILIES = {
    "gaussian": (VALUES, {"noise": 0.8}, lambda x, f: stats.norm(x, 0.8 * f)),
    "poisson": (
        COUNTS,
        {"likelihood": pml.Poisson(EXPOSURE)},
        lambda x, f: stats.poisson(EXPOSURE * x),
    ),
    "background": (
        COUNTS,
        {"likelihood": pml.Poisson(EXPOSURE, BACKGROUND)},
        lambda x, f: stats.poisson(EXPOSURE * x + BACKGROUND),
    ),
    "nbinom": (COUNTS, {"likelihood": pml.NegativeBinomial(EXPOSURE, BACKGROUND, 0.3)}, nbinom),
    "lognormal": (
        VALUES,
        {"likelihood": pml.LogNormal(0.4)},
        lambda x, f: stats.lognorm(0.4 * f, scale=x * np.exp(-((0.4 * f) ** 2) / 2)),
    ),
    "student": (VALUES, {"likelihood": pml.StudentT(0.8, 3)}, lambda x, f: stats.t(3, x, 0.8 * f)),
}
each_family = pytest.mark.parametrize("name", FAMILIES)
censored_or_not = pytest.mark.parametrize("side", [0 * SIDE, SIDE], ids=["measured", "censored"])


def build(name, side):
    """The data, our likelihood, a factor that it can take, and SciPy's log likelihood."""
    data, arguments, theirs = FAMILIES[name]
    ours = pml.Problem(pml.Grid(6), data, censored=side, **arguments).measurement.likelihood

    def reference(signal, factor):
        frozen, discrete = theirs(signal, factor), data is COUNTS
        density = frozen.logpmf(data) if discrete else frozen.logpdf(data)
        tails = [frozen.logcdf(data), frozen.logsf(data - discrete)]
        return np.select([side < 0, side > 0], tails, density)

    return data, ours, 1.3 if ours.parameter else 1.0, reference


@each_family
@censored_or_not
def test_the_density_and_its_derivatives_are_scipys(name, side):
    data, ours, factor, reference = build(name, side)
    np.testing.assert_allclose(ours.log_density(data, SIGNAL, factor), reference(SIGNAL, factor))
    h = 1e-5
    by_signal = (reference(SIGNAL + h, factor) - reference(SIGNAL - h, factor)) / (2 * h)
    up, down = (reference(SIGNAL, factor * np.exp(x / 2)) for x in (h, -h))
    np.testing.assert_allclose(ours.score(data, SIGNAL, factor), by_signal, 1e-6, 1e-8)
    by_h = ours.parameter_score(data, SIGNAL, factor)
    np.testing.assert_allclose(by_h, (up - down) / (2 * h), 1e-6, 1e-8)


@each_family
def test_the_distribution_function_and_quantiles_are_scipys(name):
    data, ours, factor, _ = build(name, 0 * SIDE)
    theirs = FAMILIES[name][2](SIGNAL, factor)
    for values in (data, data - 1.5):
        np.testing.assert_allclose(ours.cdf(values, SIGNAL, factor), theirs.cdf(values), atol=1e-12)
    np.testing.assert_allclose(ours.quantile(0.9, SIGNAL, factor), theirs.ppf(0.9))
    np.testing.assert_allclose(ours.mean(SIGNAL), theirs.mean())


@each_family
def test_draws_have_the_misfit_and_the_information_that_is_claimed(name):
    data, ours, factor, _ = build(name, 0 * SIDE)
    count = 40_000
    draws = ours.draw(np.tile(SIGNAL, (count, 1)), np.random.default_rng(0), factor)
    score, by_h = (f(draws, SIGNAL, factor) for f in (ours.score, ours.parameter_score))
    for values, expected, slack in (
        (score, 0, 0),
        (by_h, 0, 0),
        (ours.misfit(draws, SIGNAL, factor), 1, 0),
        (score**2, ours.information(data, SIGNAL, factor), 0),
        (by_h**2, ours.parameter_information(data, SIGNAL, factor), 0.15 * (name == "nbinom")),
    ):
        allowed = 4.5 * values.std(axis=0) / count**0.5 + slack * expected
        assert (np.abs(values.mean(axis=0) - expected) <= allowed).all()


@each_family
@censored_or_not
@pytest.mark.parametrize("link_name", ["exp", "identity"])
def test_gaussian_expectations_equal_brute_force(name, side, link_name):
    data, ours, factor, reference = build(name, side)
    if link_name == "identity" and ours.needs_positive_signal:
        with pytest.raises(pml.InputError, match="positive signal"):
            pml.Problem(pml.Grid(6), data, link="identity", **FAMILIES[name][1])
        return
    link, z, h = link_named(link_name), np.linspace(-7, 7, 701)[:, None], 1e-5
    centre = link.inverse(SIGNAL)

    def average(mean=centre, variance=VARIANCE, factor=factor):
        values = reference(link(mean + np.sqrt(variance) * z), factor)
        return np.average(values, axis=0, weights=stats.norm.pdf(z[:, 0]))

    vars(ours.noise)["inferred"] = bool(ours.parameter)
    found = ours.expected(data, link, centre, VARIANCE, factor**-2)
    by_mean = (average(centre + h) - average(centre - h)) / (2 * h)
    by_variance = (average(variance=VARIANCE + h) - average(variance=VARIANCE - h)) / h
    np.testing.assert_allclose([found.score, found.curvature], [by_mean, -by_variance], 2e-3, 1e-4)
    assert (found.fisher > 0).all()
    moved = ours.expected_deviance(data, link, centre + 0.3, 2 * VARIANCE)
    change = average().sum() - average(centre + 0.3, 2 * VARIANCE, 1.0).sum()
    assert moved - found.deviance == pytest.approx(2 * change + 12 * np.log(factor), abs=2e-3)
    if ours.parameter:
        up, down = (average(factor=factor * np.exp(x / 2)).sum() for x in (h, -h))
        assert found.chi_square == pytest.approx(6 + (up - down) / h, 1e-4)


def test_censored_draws_keep_to_the_limits():
    side = np.array([-1, 0, -1, 0, 1, 0])
    data = np.array([1.0, 2.5, 1.0, 3.0, 6.0, 1.2])
    ours = pml.Problem(pml.Grid(6), data, 2.0, censored=side).measurement.likelihood
    draws = ours.draw(np.tile(SIGNAL, (10_000, 1)), np.random.default_rng(0))
    assert draws.min() == 1 and draws.max() == 6
    np.testing.assert_array_equal(ours.side(data), side)
    np.testing.assert_allclose((draws == 1).mean(axis=0), stats.norm.cdf(1, SIGNAL, 2), atol=0.02)
    assert ours.misfit(draws[0], SIGNAL).shape == (6,)


RAMP = np.arange(6.0)


@pytest.mark.parametrize(
    ("data", "arguments", "words"),
    [
        (COUNTS - 1, {"likelihood": pml.Poisson()}, "cannot be negative, but datum 0 is -1"),
        (VALUES, {"likelihood": pml.NegativeBinomial()}, "whole numbers, but datum 0 is 0.3"),
        (COUNTS, {"likelihood": pml.Poisson(RAMP != 3)}, "zero exposure, but datum 3 is 40"),
        (COUNTS, {"likelihood": pml.Poisson(-RAMP)}, "exposure must be finite and not negative"),
        (COUNTS, {"likelihood": pml.Poisson(RAMP[:3])}, "exposure has shape"),
        (COUNTS, {"likelihood": pml.LogNormal()}, "must be positive, but datum 0 is 0"),
        (COUNTS, {"likelihood": pml.Poisson}, "likelihood must be"),
        (COUNTS, {"likelihood": pml.StudentT(), "noise": 1}, "give StudentT its scale"),
        (VALUES, {"censored": -np.ones(6)}, "Every datum is censored"),
        (VALUES, {"censored": RAMP}, "but is 2 at datum 2"),
        (VALUES, {"censored": RAMP > 3}, "which side"),
        (VALUES, {"covariates": {"a": 0 * RAMP + 0.1}}, "'a' is constant"),
        (VALUES, {"covariates": {"a": RAMP, "b": VALUES, "c": 3 - RAMP}}, "'c' .* with 'a', so"),
        (VALUES, {"covariates": {"a": np.where(RAMP == 4, np.nan, RAMP)}}, "missing at pixel 4"),
        (VALUES, {"covariates": {"a": RAMP[:4]}}, "'a' has shape"),
        (VALUES, {"covariates": [RAMP]}, "need names"),
    ],
)
def test_bad_input_gets_one_sentence(data, arguments, words):
    with pytest.raises(pml.InputError, match=words) as caught:
        pml.Problem(pml.Grid(6), data, **arguments)
    assert ". " not in str(caught.value)


def test_data_of_zero_exposure_are_unobserved():
    problem = pml.Problem(pml.Grid(6), COUNTS, likelihood=pml.Poisson(RAMP))
    np.testing.assert_array_equal(problem.measurement.index, np.arange(1, 6))
    assert problem.offset == pytest.approx(np.log(COUNTS.sum() / RAMP.sum()))
