"""Fits that once wandered, crawled or fell off a cliff; and what the probes spend."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from test_matrix_free import FIXTURES, ROOT, fixture_problem, interrupt

import pm_lognormal as pml
from pm_lognormal import progress
from pm_lognormal.arrays import rms
from pm_lognormal.filter import choice
from pm_lognormal.filter.engine import solve
from pm_lognormal.filter.failure import failure_of
from pm_lognormal.filter.matrix_free import rounds
from pm_lognormal.filter.matrix_free import solve as matrix_free
from pm_lognormal.filter.matrix_free.trend import SD_ERRORS
from pm_lognormal.settings import FilterSettings

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
FREE = FilterSettings("matrix-free")


def blurred(shape, width, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field / field.std()


def image(data, noise=None, link="identity", **grid):
    return pml.Problem(pml.Grid(data.shape, periodic=False, **grid), data, noise, link=link)


def test_noise_that_white_power_mimics_settles_in_a_few_steps():
    made = pml.simulate(
        pml.Grid((72, 72)), lambda k: 1 / (4 + k**2) + 2e-3, noise=1e-3, link="identity"
    )
    data = np.where(blurred((72, 72), 4) > 1, np.nan, made.data)
    found = solve(image(data, stretch=(1.8, 115)), FilterSettings(probes=16))
    assert found.converged and found.diagnostics["iterations"] < 40


def test_a_spheres_remainder_and_inferred_noise_settle_in_a_few_steps():
    sky = pml.Sphere(8, remainder=True)
    data = pml.simulate(sky, lambda k: 0.3 * (1 + (k / 5) ** 2) ** -2, noise=0.3).data
    found = solve(pml.Problem(sky, data), FilterSettings(probes=16))
    assert found.converged and found.diagnostics["iterations"] < 40


@pytest.mark.parametrize("link", ["identity", "exp"])
def test_both_solvers_infer_the_same_noise_for_faint_data(link):
    """Under the exp link so much noise is beyond what white power can mimic."""
    problem = image(blurred((12, 12), 1) + 0.2, link=link)
    if link == "identity":
        problem = image(blurred((12, 12), 2) + np.random.default_rng(1).normal(size=(12, 12)))
    free = solve(problem, FREE)
    exact = solve(problem, FilterSettings("exact", start=free.hyper))  # G may have two minima
    sd = np.sqrt([x.hyper_cov[-1, -1] for x in (exact, free)])
    assert free.converged and abs(free.hyper[-1] - exact.hyper[-1]) < sd[0] / 2
    assert 2 / 3 < sd[1] / sd[0] < 3 / 2


def test_data_free_of_noise_converge_and_say_that_the_level_was_held():
    y, x = np.indices((20, 20)) / 20
    data = np.sin(5 * x) * np.cos(3 * y)
    result = pml.fit(image(data), probes=16)
    assert result.converged and "held as low as the solver can go" in result.warnings
    np.testing.assert_allclose(result["field"].log_mean, data, atol=0.01)


def with_null_values():
    data = 14 + np.sin(np.arange(60) / 5) + np.random.default_rng(0).normal(0, 0.05, 60)
    data[[20, 41]] = -99
    return pml.Problem(pml.Grid(60, periodic=False), data, 0.05)


def test_the_exact_solver_stops_where_rounding_stops_its_progress():
    found = solve(with_null_values(), FilterSettings("exact"))
    assert found.converged and found.diagnostics["iterations"] < 100


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (with_null_values, "mask values such as -99"),
        (lambda: image(blurred((12, 12), 1), link="exp"), r'link="identity", since \d+% of the'),
        (lambda: image(blurred((12, 12), 1), 1e-4), "give a larger noise level"),
    ],
)
def test_a_fit_that_ends_short_names_the_likely_reason(problem, reason):
    problem = problem()
    assert re.search(reason, failure_of(problem, solve(problem, FilterSettings(max_iterations=2))))


def test_rounds_that_come_no_nearer_stop_soon_and_a_small_problem_turns_exact(monkeypatch):
    run_round = rounds.run_round

    def restless(*arguments):
        state, outcome = run_round(*arguments)
        return state, replace(outcome, move=2.0)

    monkeypatch.setattr(matrix_free, "run_round", restless)
    problem = image(blurred((14, 14), 2), 0.3)
    assert choice.solver_for(problem, FilterSettings()) == "matrix-free"
    with pytest.warns(pml.ConvergenceWarning, match="came no nearer"):
        assert pml.fit(problem, solver="matrix-free", probes=8).iterations < 25
    result = pml.fit(problem, probes=8)
    assert result.converged and result.solver == "exact"


def test_the_exact_solver_runs_only_while_it_is_as_quick():
    def solver(side, **options):
        data = blurred((side, side), 1)
        problem = pml.Problem(pml.Grid(data.shape, periodic=False), data, **options)
        return choice.solver_for(problem, FilterSettings())

    assert [solver(side) for side in (8, 12, 16, 24)] == ["exact"] * 2 + ["matrix-free"] * 2
    assert solver(24, prior=pml.SpectrumPrior.paper()) == "exact"


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_an_old_checkpoint_resumes_with_its_own_solver(tmp_path, monkeypatch, solver):
    monkeypatch.setattr(choice, "_WORTH", 0 if solver == "exact" else np.inf)  # afresh, the other
    path = shutil.copy(FIXTURES / f"checkpoint-2-{solver}.npz", tmp_path)
    result = pml.fit(fixture_problem(), checkpoint=path, resume=True)
    assert result.converged and result.solver == solver


def test_a_resumed_fit_repeats_no_probe_and_no_step(tmp_path):
    problem, whole = pml.simulate("rough", size=24).problem, []
    expected = solve(problem, FREE, whole.append)
    last = [i for i, text in enumerate(whole) if "probe" in text][-3]
    for after in (last, len(whole) - 2):  # among the last probes, and the last steps
        path, rest = tmp_path / f"{after}.npz", []
        interrupt(problem, "matrix-free", path, after)
        found = solve(
            problem, FilterSettings("matrix-free", checkpoint=path, resume=True), rest.append
        )
        assert [x.partition(";")[0] for x in rest] == [x.partition(";")[0] for x in whole[after:]]
        np.testing.assert_array_equal(found.variance, expected.variance)


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
def test_a_warm_start_reaches_the_same_answer_sooner(solver):
    problem = image(blurred((12, 12), 1.5) + np.random.default_rng(1).normal(0, 0.2, (12, 12)))
    cold = solve(problem, FilterSettings(solver))
    warm = solve(problem, FilterSettings(solver, start=cold.hyper))
    assert warm.diagnostics["iterations"] < cold.diagnostics["iterations"]
    assert rms((warm.mean - cold.mean) / np.sqrt(cold.variance)) < 0.05


def test_few_probes_give_error_bars_as_precise_as_stated():
    """Against the Wiener filter's variance, from matrices. The field is smooth, and has a gap."""
    n, noise = 48, 1.0
    grid, observed = pml.Grid((n, n)), np.indices((n, n))[0] >= n // 5

    def spectrum(k):
        return 0.02 * (1 + (k / 3) ** 2) ** -2

    data = np.where(
        observed, pml.simulate(grid, spectrum, noise=noise, link="identity").data, np.nan
    )
    problem = pml.Problem(grid, data, noise, link="identity", prior=pml.KnownSpectrum(spectrum))
    kernel, at = np.fft.fft2(spectrum(grid.k).reshape(n, n)).real, np.indices((n, n)).reshape(2, -1)
    seen = kernel[tuple(at[:, observed.ravel(), None] - at[:, None])]
    root = np.linalg.cholesky(seen[:, observed.ravel()] + noise**2 * np.eye(len(seen)))
    exact = kernel[0, 0] - np.sum(np.linalg.solve(root, seen) ** 2, axis=0)

    def errors(settings):
        found = solve(problem, settings)
        error = np.log(found.variance / exact).reshape(n, n) / 2
        return found.diagnostics["probes"], np.array([rms(error[observed]), rms(error[~observed])])

    probes, error = errors(FilterSettings())
    assert (
        probes < 512 and (error < 1.25 * SD_ERRORS).all()
    )  # a gap has some 30 independent patches
    assert errors(FilterSettings(probes=16))[1][0] < 0.5 / np.sqrt(2 * 16)  # the trend halves it


def test_asking_for_draws_takes_as_many_probes():
    problem = pml.simulate("rough", size=64).problem
    assert pml.fit(problem).probes < 128 <= pml.fit(problem, draws=100).probes


def test_the_time_left_follows_the_work_so_far(monkeypatch):
    ticks = iter([0.0, 8.0, 11.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    left = progress.TimeLeft()
    assert left.of(probes=10) == ""
    left.did("probes", 4)
    assert left.of(probes=10, steps=2) == "; over 20 s left"
    left.did("steps")
    assert left.of(probes=10, steps=2) == "; about 26 s left"
    assert left.of(probes=300) == "; about 10 min left"


def test_a_plain_fit_imports_nothing_heavy():
    heavy = [
        "astropy",
        "healpy",
        "matplotlib",
        "pymc",
        "scipy.optimize",
        "scipy.spatial",
        "scipy.stats",
    ]
    script = f"""
import sys, xarray
xarray.Dataset(coords=dict(x=[0])).sum()  # this imports dask wherever it is installed, and more
for name in {heavy}:
    sys.modules.pop(name, None)
import pm_lognormal as pml
pml.fit(pml.simulate("rough", size=24).problem, probes=8)
print([name for name in {heavy} if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr
