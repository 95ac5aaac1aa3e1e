"""`calibrate` must pass what is exact, and fail what is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.checks import trial, uniformity
from pm_lognormal.checks.truths import Truths, paper_case

SPACE = pml.Grid(24)
FAST = {"workers": 1, "draws": 100}


def spectrum(k):
    return 0.2 / (1 + (k / 3) ** 2) ** 2


def wiener(space=SPACE, **options):
    """With a known spectrum and the identity link the filter is exact."""
    known = pml.KnownSpectrum(spectrum)
    settings = {"noise": 0.3, "link": "identity", "prior": known}
    return pml.simulate(space, spectrum, **settings | options).problem


@pytest.fixture(scope="module")
def exact():
    return pml.calibrate(wiener(mask=np.arange(24) > 5), runs=100, truth="prior", **FAST)


def test_an_exact_posterior_passes(exact):
    assert exact.holds
    assert list(exact.table.index) == ["field", "gaps"]
    for level in (0.68, 0.95):
        table = exact.table
        assert (abs(table[f"{level:.0%}"] - level) < 4 * table[f"{level:.0%} se"]).all()
    assert exact.table["rms error"]["gaps"] > exact.table["rms error"]["field"]


def test_standard_errors_allow_for_correlated_pixels(exact):
    independent = np.sqrt(0.68 * 0.32 / (100 * 6))
    assert exact.table["68% se"]["gaps"] > 1.3 * independent


@pytest.mark.parametrize(("factor", "size"), [(2, "narrow"), (0.3, "wide")])
def test_a_wrong_noise_level_fails(factor, size):
    found = pml.calibrate(wiener(), runs=25, truth="prior", noise_factor=factor, **FAST)
    assert found.holds is False
    assert f"field are too {size}" in found.verdict
    assert found.p_values["misfit"] < 0.001


def test_the_filter_is_too_narrow_on_the_noisy_case():
    assert "field are too narrow" in pml.calibrate("noisy", "filter", runs=30, **FAST).verdict


def test_the_rank_test_has_its_stated_size_and_band():
    samples = np.random.default_rng(0).random((2000, 60))
    rejected = np.array([uniformity.p_value(ranks) < 0.05 for ranks in samples])
    assert stats.binomtest(int(rejected.sum()), rejected.size, 0.05).pvalue > 0.001
    low, high = uniformity.band(60, 0.05)
    counts = np.array([uniformity.counts_below(ranks) for ranks in samples])
    assert np.mean(np.any((counts < low) | (counts > high), axis=1) != rejected) < 0.005


def test_the_fitted_truth_has_the_spectrum_and_noise_of_the_data():
    data = pml.simulate(pml.Grid(128), spectrum, noise=0.2, link="identity").data
    problem = pml.Problem(pml.Grid(128), data, link="identity")
    result, truth = (
        pml.fit(problem, "filter"),
        Truths.of(problem, "fitted", 1).draw(np.random.default_rng(0)),
    )
    np.testing.assert_allclose(truth.log_power, result["spectrum/log_power"])
    errors = truth.problem.data - truth.log_field
    assert errors.std() == pytest.approx(result.attrs["noise_sd"], rel=4 / np.sqrt(2 * 128))
    assert truth.problem.offset == problem.offset


def test_extreme_draws_of_the_prior_are_replaced_and_counted():
    truths, rng = Truths.of(paper_case("mild").problem, "prior", 1), np.random.default_rng(0)
    drawn = [truths.draw(rng) for _ in range(30)]
    assert sum(truth.redraws for truth in drawn) > 0
    assert max(np.abs(truth.problem.data).max() for truth in drawn) < 1e3


@pytest.mark.parametrize(
    ("space", "response"),
    [
        (pml.Grid((5, 4), periodic=False), pml.Points(np.random.default_rng(0).random((9, 2)))),
        (pml.Grid((6, 6)), pml.Visibilities(np.random.default_rng(0).normal(size=(9, 2)))),
        (pml.Sphere(1, remainder=True), None),
    ],
)
@pytest.mark.parametrize("truth", ["fitted", spectrum])
def test_other_geometries(space, response, truth):
    problem = pml.simulate(space, spectrum, noise=0.3, response=response, link="identity").problem
    found = pml.calibrate(problem, runs=2, truth=truth, **FAST)
    assert np.isfinite(found.table.to_numpy()).all()
    assert found.holds is None


def test_an_inferred_noise_level_is_ranked_too():
    problem = pml.Problem(SPACE, wiener().data, link="identity")
    found = pml.calibrate(problem, runs=3, truth="prior", **FAST)
    assert {"noise sd", "log P, highest k"} <= set(found.p_values.index)


def test_unconverged_runs_are_counted_and_kept():
    found = pml.calibrate("mild", runs=3, max_iterations=1, **FAST)
    assert "3 did not converge" in repr(found)
    assert found.scored.sizes["run"] == 3


def test_failed_runs_are_counted_and_shown(monkeypatch):
    outcomes = iter([False, True, True, False, False])

    def unreliable(*arguments, **options):
        if not next(outcomes):
            raise np.linalg.LinAlgError("singular")
        return pml.fit(*arguments, **options)

    monkeypatch.setattr(trial, "fit", unreliable)
    found = pml.calibrate(wiener(), runs=3, **FAST)
    assert "1 failed and have no score (LinAlgError: singular)" in repr(found)
    assert list(found.scored["run"]) == [1, 2]
    with pytest.raises(pml.InputError, match="Every run failed"):
        pml.calibrate(wiener(), runs=2, **FAST)


def test_the_plot_has_a_panel_for_each_part_and_quantity(exact):
    titles = [ax.get_title() for ax in exact.plot().axes]
    names = [*exact.table.index, *exact.p_values.index]
    assert all(title.startswith(name) for title, name in zip(titles, names, strict=True))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"problem": np.zeros(3)}, "needs a Problem"),
        ({"problem": "wild"}, "no case"),
        ({"method": "mcmc"}, "no method"),
        ({"runs": 1}, "at least 2"),
        ({"truth": "posterior"}, "The truth must be"),
        ({"truth": np.ones(3)}, "The truth must be"),
        ({"noise_factor": 0}, "noise factor"),
        ({"workers": 0}, "number of workers"),
        ({"workers": 2, "scheduler": "127.0.0.1"}, "not both"),
        ({"scheduler": 8786}, "an address or"),
        ({"drawz": 5}, "no option 'drawz'"),
        ({"chains": 2, "workers": 1}, "chains applies only"),
        ({"problem": wiener(prior=pml.SpectrumPrior.paper()), "truth": "prior"}, "improper"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(pml.InputError, match=message):
        pml.calibrate(**{"problem": "mild"} | settings)


def test_ranks_are_uniform_among_few_draws():
    rng = np.random.default_rng(0)
    ranks = trial._rank(rng.standard_normal(2000), rng.standard_normal((4, 2000)), rng)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_coverage_goes_by_the_quantiles_that_a_method_reports():
    problem, rng = paper_case("noisy").problem, np.random.default_rng(0)
    result = pml.fit(problem, "marginal", draws=4)
    quantiles = result["field/log_quantiles"].data
    truth = Truths.of(problem, spectrum, 1.0).draw(rng)
    for end, outwards, expected in [
        (0, -1, [0, 1]),
        (1, -1, [1, 1]),
        (3, 1, [1, 1]),
        (4, 1, [0, 1]),
    ]:
        inside, outside = (
            trial._score(result, replace(truth, log_field=quantiles[end] + step), rng)["coverage"][
                0
            ]
            for step in (-1e-6 * outwards, 1e-6 * outwards)
        )
        assert list(inside) == expected and outside.sum() == inside.sum() - 1
