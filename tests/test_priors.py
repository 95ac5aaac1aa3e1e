"""Bands, and the prior on their power."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import pm_lognormal as pml
from pm_lognormal.priors.draws import draw_log_power
from pm_lognormal.priors.field import FieldPrior
from pm_lognormal.priors.smoothness import curvature_rows
from pm_lognormal.spaces.bands import make_bands

LINE = pml.Grid(600)


def on_bands(prior, space=LINE, rule="all"):
    bands = make_bands(space, rule)
    return prior.on_bands(space, bands), bands.k


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 2), min_size=3, max_size=20), st.floats(-6, 2), st.floats(-9, 9))
def test_smoothness_ignores_power_laws_on_uneven_bins(steps, slope, level):
    log_k = np.cumsum(steps)
    rows = curvature_rows(np.exp(log_k), np.ones(len(steps)))
    np.testing.assert_allclose(rows @ (level + slope * log_k), 0, atol=1e-8)


def test_penalties_are_the_integrals_with_varying_strength():
    def variance(k):
        return 1 + np.log(k)

    for option, derivative in (("curvature", lambda x: 2), ("slope", lambda x: 2 * x)):
        options = {"curvature_variance": None, f"{option}_variance": variance}
        prior, k = on_bands(pml.SpectrumPrior(anchored=False, **options))
        start = np.log(2) / 2 if option == "curvature" else 0  # the end bands have no curvature
        integral = integrate.quad(lambda x, f=derivative: f(x) ** 2 / (1 + x), start, np.log(300))
        log_power = np.append(5.0, np.log(k[1:]) ** 2)
        assert prior.energy(log_power) == pytest.approx(
            integral[0] / 2, rel=0.02
        )  # coarse at k = 1


def test_inverse_gamma_is_scipys_with_the_jacobian():
    prior, k = on_bands(pml.SpectrumPrior(3.0, lambda k: 1 + k, None, anchored=False), pml.Grid(8))
    points = np.random.default_rng(0).normal(size=(3, 5))
    density = stats.invgamma(2.0, scale=1 + k).logpdf(np.exp(points)) + points
    assert np.ptp(density.sum(axis=1) + [prior.energy(p) for p in points]) < 1e-10


@pytest.mark.parametrize(
    ("prior", "proper"),
    [
        (pml.SpectrumPrior(), True),
        (pml.SpectrumPrior(curvature_variance=None, slope_variance=4), True),
        (pml.SpectrumPrior(2, 1, None, anchored=False), True),
        (pml.SpectrumPrior(curvature_variance=None), False),
        (pml.SpectrumPrior.paper(), False),
        (pml.SpectrumPrior.paper(None), False),
    ],
)
def test_proper_priors_are_told_from_improper_ones(prior, proper):
    for space in (pml.Grid(100), pml.Sphere(4, remainder=True)):
        assert on_bands(prior, space)[0].proper == proper


@pytest.mark.parametrize("rule", ["auto", "all", 17, [0.5, 3, 10, 40]])
def test_bands_partition_the_modes_in_rising_order(rule):
    grid = pml.Grid((50, 50))
    bands = make_bands(grid, rule)
    assert (bands.k[0], bands.modes[0], bands.modes.sum()) == (0, 1, 2500)
    ranges = [grid.k[bands.of_mode == band] for band in range(len(bands))]
    assert all(a.max() < b.min() for a, b in zip(ranges, ranges[1:], strict=False))
    np.testing.assert_allclose(bands.k[1:], [stats.gmean(k) for k in ranges[1:]])
    if rule == "all":
        assert len(bands) == len({i * i + j * j for i in range(26) for j in range(26)})


@pytest.mark.parametrize("level", [-30, 0, 3, 800])
def test_the_gradient_and_hessian_are_the_energys(level):
    prior = on_bands(pml.SpectrumPrior(), pml.Sphere(2, remainder=True))[0]
    p = prior.centre + np.random.default_rng(0).normal(size=prior.q.size)
    p[1:] += level
    steps = 1e-4 * np.eye(p.size)
    for function, derivative in ((prior.energy, prior.gradient), (prior.gradient, prior.hessian)):
        slopes = [(function(p + step) - function(p - step)) / 2e-4 for step in steps]
        np.testing.assert_allclose(slopes, derivative(p), atol=1e-5)
    assert np.linalg.eigvalsh(prior.hessian(p)).min() > 0


@pytest.mark.parametrize(
    "space", [pml.Grid(100, extent=1e4), pml.Grid((24, 24), periodic=False), pml.Sphere(4)]
)
def test_the_default_priors_draws_are_plausible_fields(space):
    field, rng = FieldPrior.build(space, pml.SpectrumPrior()), np.random.default_rng(0)
    powers = np.array([draw_log_power(field.spectrum, rng) for _ in range(1000)])
    modes = field.amplitude(powers) * rng.standard_normal((1000, space.n_modes))
    decades = np.abs(space.synthesize(modes)).max(axis=1) / np.log(10)
    assert np.mean(decades < 300) > 0.99
    assert np.mean(decades < 3) > 0.9


def test_the_default_prior_is_the_documented_one():
    """On power laws, which cost no smoothness, with a scale of 3 in a volume of 4 pi."""
    space = pml.Sphere(2, remainder=True)
    prior, k = on_bands(pml.SpectrumPrior(scale=3), space)
    modes, differences = make_bands(space, "all").modes, []
    for monopole, level, slope, remainder in np.random.default_rng(0).normal(0, 2, (6, 4)):
        relative = np.append(monopole, level + slope * np.log(k[1:]))  # log of P / (V scale^2)
        relative[-1] = relative[-2] - 2 * np.log(k[-1] / k[-2]) + remainder
        density = stats.norm.logpdf(
            [level, slope, remainder], [np.log(0.05), -2, 0], [3, 2, 3]
        ).sum()
        density += stats.invgamma.logpdf(np.exp(monopole), 1) + monopole
        density -= np.log1p((modes[1:] @ np.exp(relative[1:]) / 2.5) ** 2)
        differences.append(density + prior.energy(relative + np.log(4 * np.pi * 9)))
    assert np.ptp(differences) < 1e-8


def test_data_overrule_the_ceiling():
    case = pml.simulate(pml.Grid(100), lambda k: 4 / (1 + (k / 5) ** 2) ** 2, noise=0.1, seed=0)
    assert case.log_field.std() > 4
    prior = pml.SpectrumPrior(scale=1)
    problem = pml.Problem(case.space, case.log_field, 0.1, prior=prior, link="identity")
    variance = pml.fit(problem)["spectrum"].to_dataset().pipe(lambda s: s.power * s.modes)[1:].sum()
    assert variance == pytest.approx(case.log_field.var(), rel=0.4)
