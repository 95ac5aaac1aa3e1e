"""stretch="auto" on grids. validation/stretch.py has the long runs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.filter import checkpoint
from pm_lognormal.filter.stretch import learn_stretch
from pm_lognormal.filter.stretch.conditionals import Conditionals
from pm_lognormal.filter.stretch.family import Family
from pm_lognormal.filter.stretch.sample import sample_of
from pm_lognormal.priors.shapes import BrokenPowerLaw
from pm_lognormal.spaces.stretch import to_parameters

SPECTRUM = BrokenPowerLaw(0.01, 3, 4)
GAUSSIAN = {"link": "identity", "noise": 0.03}
PLANE = pml.Grid((20, 20), periodic=False)
POINTS = pml.Points(np.random.default_rng(0).random((500, 2)))


def posed(grid, stretch, seed=0, **options):
    made = pml.simulate(replace(grid, stretch=stretch), SPECTRUM, seed=seed, **options or GAUSSIAN)
    return made.problem.with_stretch("auto")


def squared_error(learned, stretch):
    error = learned.parameters - to_parameters(stretch)
    return error @ np.linalg.solve(learned.covariance, error)


def test_the_predictions_and_their_score_are_those_of_dense_conditionals():
    problem = posed(pml.Grid((7, 6)), (2, 30))
    sample, grid = sample_of(problem), problem.space
    family = replace(Family.about(sample, np.array([0.3, -0.2])), ellipses=np.zeros(1))
    conditionals = Conditionals(sample, sample.cells * grid.spacing)
    lags = np.ravel_multi_index((sample.cells[:, None] - sample.cells).T, grid.shape, "wrap")

    def dense(parameters):
        covariance, _, noise = family.covariance(parameters, np.arange(lags.shape[0]))
        matrix, terms = covariance[lags] + np.diag(noise * sample.noise), []
        for *given, own in conditionals.sets:
            weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given, own])
            sd = np.sqrt(matrix[own, own] - weights @ matrix[given, own])
            terms.append(
                [sample.values[own] - weights @ sample.values[given], 1 - sum(weights), sd]
            )
        error, of_level, sd = np.transpose(terms)
        level = np.sum(error * of_level / sd**2) / np.sum(of_level**2 / sd**2)
        return np.sum(-np.log(sd) - ((error - level * of_level) / sd) ** 2 / 2)

    start = family.start + 0.1
    found = conditionals.evaluate(*family.covariance(start, conditionals.lags))
    slopes = [(dense(start + x) - dense(start - x)) / 2e-5 for x in 1e-5 * np.eye(start.size)]
    assert found.log_density.sum() == pytest.approx(dense(start))
    np.testing.assert_allclose(found.score.sum(axis=0), slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("grid", "stretch", "options"),
    [
        (PLANE, (2.5, 120), {"noise": 0.05}),
        (PLANE, (2.5, 30), {"likelihood": pml.Poisson(exposure=100.0)}),
        (PLANE, (2.5, 30), {"link": "identity", "likelihood": pml.StudentT(0.03, 1.5)}),
        (PLANE, (2.5, 30), {**GAUSSIAN, "response": POINTS}),
        (PLANE, (2.5, 30), {**GAUSSIAN, "response": pml.Beam((0.1, 0.05), angle=120)}),
        (pml.Grid((8, 8, 8), extent=(0.3, 0.3, 9)), (1, 2, 30), GAUSSIAN),
    ],
)
def test_a_stretch_is_found_within_its_error_bar(grid, stretch, options):
    learned = learn_stretch(posed(grid, stretch, **options))
    assert learned.kept and squared_error(learned, stretch) < stats.chi2.isf(1e-3, 2)


def test_error_bars_have_their_size_and_isotropic_fields_get_no_stretch():
    runs = [learn_stretch(posed(pml.Grid((14, 14)), None, seed)) for seed in range(24)]
    assert sum(x.kept for x in runs) <= stats.binom.isf(0.01, len(runs), 0.05)
    low, high = stats.chi2.interval(0.999, 2 * len(runs))
    assert low < sum(squared_error(x, (1, 0)) for x in runs) < high


def test_a_stretch_changes_with_scale_only_where_it_does():
    grid, turning = pml.Grid((48, 48)), ((4, 2, 0), (16, 2, 45))
    assert not learn_stretch(posed(grid, (2, 45))).by_scale
    learned = learn_stretch(posed(grid, turning))
    (_, _, coarse), *_, (_, _, fine) = learned.stretch
    assert abs((coarse + 90) % 180 - 90) < 15 and abs(fine - 45) < 15
    stated = learned.attributes("xy")
    assert stated["stretch_angle_at_k"][-1] == pytest.approx(fine, abs=0.01)
    assert "at small ones" in stated["stretch"]


def test_each_row_of_a_table_is_the_ellipse_of_its_k():
    rows = ((4.0, 2.0, 0.0), (12.0, 3.0, 60.0))
    k = pml.Grid((64, 64), stretch=rows).k
    inner, outer = (pml.Grid((64, 64), stretch=row[1:]).k for row in rows)
    np.testing.assert_allclose(k[inner < 4], inner[inner < 4])
    np.testing.assert_allclose(k[outer > 12], outer[outer > 12])
    with pytest.raises(pml.InputError, match="rising k"):
        pml.Grid((8, 8), stretch=rows[::-1])


def test_a_result_states_the_stretch_in_the_users_axes_and_fills_gaps_better(tmp_path):
    image = posed(PLANE, (4, 30)).data
    hidden = np.kron(np.random.default_rng(0).random((5, 5)) < 0.25, np.ones((4, 4), bool))
    coords = {"a": np.arange(20.0), "b": -np.arange(20.0)}
    data = xr.DataArray(np.where(hidden, np.nan, image), coords)
    result, plain = (
        pml.fit(pml.read(data, **GAUSSIAN, **more), solver="matrix-free", draws=4)
        for more in ({}, {"stretch": None})
    )
    assert abs(result.stretch_angle - 150) < 3.3 * result.stretch_angle_sd < 15
    assert "+/-" in result.stretch and "from a towards b" in result.stretch
    ours, theirs = (np.std((x["field/mean"].values - image)[hidden]) for x in (result, plain))
    assert ours < theirs
    pml.save(result, tmp_path / "result.nc")
    ratio, _ = json.loads(pml.load(tmp_path / "result.nc").attrs["space"])["stretch"]
    assert ratio == pytest.approx(result.stretch_ratio, rel=1e-3)


def test_unasked_only_an_image_with_gaps_learns_one():
    image = posed(PLANE, None).data
    gappy = np.where(np.arange(20) < 3, np.nan, image)
    assert pml.read(image, **GAUSSIAN).space.stretch is None
    assert pml.read(image, **GAUSSIAN, stretch="auto").space.stretch == "auto"
    assert pml.read(gappy, **GAUSSIAN).space.stretch == "auto"
    assert pml.read(gappy, **GAUSSIAN, beam=2).space.stretch is None
    assert "not learned" in repr(pml.read(image, **GAUSSIAN, stretch="auto", noise_beam=2))


def test_a_checkpoint_resumes_with_the_stretch_that_it_had(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    problem, path = posed(pml.Grid((12, 12)), (4, 30)), tmp_path / "state.npz"
    first = pml.fit(problem, checkpoint=path, draws=4)
    assert first.stretch_kept
    assert pml.fit(problem, checkpoint=path, resume=True, draws=4).space == first.space
    with monkeypatch.context() as released:
        released.setattr(checkpoint, "FORMAT_VERSION", 1)
        first = pml.fit(problem.with_stretch(None), checkpoint=path, draws=4)
    assert pml.fit(problem, checkpoint=path, resume=True, draws=4).space == first.space


def test_a_model_and_a_calibration_get_the_learned_stretch():
    problem = posed(pml.Grid((8, 8)), (5, 30))
    bands = problem.with_stretch(learn_stretch(problem).stretch).field_prior.bands
    assert len(bands) != len(problem.field_prior.bands)
    np.testing.assert_allclose(pml.build_model(problem).coords["k"], bands.k)
    assert pml.calibrate(problem, runs=2, workers=1, draws=4).runs["converged"].all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("data", [np.ones((8, 8)), np.arange(40.0)[None], np.eye(5)])
def test_data_that_cannot_show_a_stretch_get_none(data):
    problem = pml.Problem(pml.Grid(data.shape, stretch="auto"), data, 0.1, link="identity")
    assert pml.fit(problem, draws=4).stretch.startswith("none")


def test_data_that_mix_far_places_are_refused():
    response = pml.LinesOfSight(*np.random.default_rng(0).random((2, 40, 2)))
    with pytest.raises(pml.InputError, match="give the stretch"):
        pml.fit(pml.Problem(pml.Grid((8, 8), stretch="auto"), np.ones(40), 0.1, response))


def test_with_a_trend_a_gap_at_an_edge_is_kept_from_the_opposite_edge(tmp_path):
    image = posed(pml.Grid((12, 16)), None).data.copy()
    options = {**GAUSSIAN, "trend": True, "stretch": None}
    assert pml.read(image, **options).space.domain_shape == (18, 24)
    image[:3, 2:] = np.nan
    assert pml.read(image, **GAUSSIAN).space.domain_shape == (18, 24)
    problem = pml.read(image, **options)
    assert problem.space.domain_shape == (24, 24) and "Padding" in repr(problem)
    pml.save(result := pml.fit(problem, solver="matrix-free", draws=4), tmp_path / "result.nc")
    found = pml.predict(pml.load(tmp_path / "result.nc"), [[1, 5], [9, 9]])["mean"]
    np.testing.assert_allclose(found, result["field/mean"].values[[1, 9], [5, 9]], rtol=1e-5)
    with pytest.raises(pml.InputError, match="periodic=False"):
        pml.Grid((8, 8), padding=8)
