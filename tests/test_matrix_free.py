"""The matrix-free solver against the exact one, and long fits that are cut off."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import pm_lognormal as pml
from pm_lognormal.arrays import rms
from pm_lognormal.filter import checkpoint
from pm_lognormal.filter.engine import solve
from pm_lognormal.settings import FilterSettings

pytestmark = pytest.mark.filterwarnings("ignore:The error bars")
XY = np.random.default_rng(0).random((150, 2))
ROOT, FIXTURES = Path(__file__).parents[1], Path(__file__).parent / "fixtures"


def spectrum(k):
    return 0.02 * (1 + (k / 3) ** 2) ** -2


def inferred_noise():
    simulation = pml.simulate("rough", size=20)
    return pml.Problem(simulation.space, simulation.data)


def nearly_noiseless():
    x = 2 * np.pi * np.arange(12) / 12
    data = np.exp(np.outer(np.sin(x), np.cos(x))) + np.random.default_rng(0).normal(
        0, 1e-8, (12, 12)
    )
    return pml.Problem(pml.Grid(data.shape), data, 1e-8)


PROBLEMS = {
    "rough": lambda: pml.simulate("rough", size=20).problem,
    "torus": lambda: pml.simulate("torus", size=18).problem,
    "sphere": lambda: pml.simulate("sphere", size=5).problem,
    "noisy": lambda: pml.simulate("noisy").problem,
    "inferred noise": inferred_noise,
    "nearly noiseless": nearly_noiseless,
    "cube": lambda: pml.simulate(pml.Grid((8, 7, 6)), lambda k: spectrum(k) / 5, noise=0.3).problem,
    "remainder": lambda: pml.simulate(pml.Sphere(4, remainder=True), spectrum, noise=0.02).problem,
    "points": lambda: (
        pml.simulate(
            pml.Grid((16, 16), periodic=False), spectrum, noise=0.2, response=pml.Points(XY)
        ).problem
    ),
    "linear beam": lambda: (
        pml.simulate("rough", size=16, response=pml.Beam(0.15), link="identity").problem
    ),
    "beam": lambda: pml.simulate("mild", response=pml.Beam(0.05), noise=0.05).problem,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_the_exact_solver(name):
    problem = PROBLEMS[name]()
    exact, free = (
        solve(problem, FilterSettings("exact")),
        solve(problem, FilterSettings("matrix-free", probes=1024)),
    )
    assert exact.converged and free.converged
    unobserved = np.ones(exact.mean.size, bool)
    unobserved[problem.measurement.index] = False
    gaps = [unobserved] if problem.response is None and unobserved.any() else []
    sd_limit = 0.08 if name == "beam" else 0.05  # there exp(D_xy) is only approximated
    for where in (slice(None), *gaps):
        assert rms(((free.mean - exact.mean) / np.sqrt(exact.variance))[where]) < 0.1
        assert rms(np.sqrt(free.variance / exact.variance)[where] - 1) < sd_limit
    sd = np.sqrt(np.diag(exact.hyper_cov))
    assert (np.abs(free.hyper - exact.hyper) <= 0.5 * sd).all()
    ratio = np.sqrt(np.diag(free.hyper_cov))[sd > 0] / sd[sd > 0]
    assert 2 / 3 < np.median(ratio) < 3 / 2  # one is the Hessian, the other its average over data


def test_many_precise_points_leave_no_spurious_structure_in_the_padding():
    points = pml.Points(np.random.default_rng(1).random((4000, 2)))
    made = pml.simulate(pml.Grid((64, 64), periodic=False), spectrum, noise=0.1, response=points)
    solution = solve(made.problem, FilterSettings(probes=32))
    assert solution.converged
    assert np.abs(solution.mean).max() < np.abs(made.log_field).max() + 1
    assert solution.diagnostics["transforms"] < 30_000


def test_data_that_no_positive_field_fits_give_a_warning():
    uv = np.random.default_rng(0).uniform(-3, 3, (60, 2))
    uv[:10] /= 1000  # these measure the total flux, which is given as negative
    data = np.where(np.arange(60) < 10, -1, 0.05) + 0j
    problem = pml.Problem(pml.Grid((8, 8), origin=-0.5), data, 0.01, pml.Visibilities(uv))
    with pytest.warns(pml.FitWarning) as caught:
        pml.fit(problem, "filter", solver="matrix-free", max_iterations=150)
    assert any("does not fit" in str(warning.message) for warning in caught)


def test_the_number_of_threads_does_not_change_the_result(monkeypatch):
    problem, results = pml.simulate("rough", size=40).problem, []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(pml.fit(problem, probes=64, draws=10))
    assert results[0].identical(results[1])


def interrupt(problem, solver, path, after):
    reports = []

    def report(message):
        reports.append(message)
        if len(reports) == after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(problem, FilterSettings(solver, checkpoint=path), report)


@pytest.mark.parametrize(
    ("solver", "after"), [("exact", 9), ("matrix-free", 2), ("matrix-free", 22)]
)
def test_ctrl_c_leaves_a_checkpoint_that_resumes_to_the_same_result(tmp_path, solver, after):
    problem, path = pml.simulate("nonlinear").problem, tmp_path / "state.npz"
    interrupt(problem, solver, path, after)
    assert path.exists()
    resumed = pml.fit(problem, solver=solver, checkpoint=path, resume=True)
    assert resumed.identical(pml.fit(problem, solver=solver))


def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    path, problem = tmp_path / "state.npz", pml.simulate("rough", size=48).problem
    script = f"""
import time, pm_lognormal as pml
from pm_lognormal.filter import checkpoint, engine
checkpoint.INTERVAL = 0
problem = pml.simulate("rough", size=48).problem
settings = engine.FilterSettings(checkpoint={str(path)!r})
engine.solve(problem, settings, lambda message: time.sleep(0.1))
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        time.sleep(1.5)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    assert pml.fit(problem, checkpoint=path, resume=True).identical(pml.fit(problem))


def test_a_checkpoint_of_anything_else_is_refused(tmp_path):
    grid, data, path = pml.Grid(100), pml.simulate("mild").data, tmp_path / "state.npz"
    interrupt(problem := pml.Problem(grid, data, 0.3), "exact", path, 3)
    others = [
        pml.Problem(grid, data[::-1], 0.3),
        pml.Problem(grid, data, 0.31),
        pml.Problem(grid, data, 0.3, pml.Beam(0.02)),
        pml.Problem(grid, data, 0.3, prior=pml.SpectrumPrior(curvature_variance=9)),
    ]
    for other, seed in [(problem, 1), *((other, 0) for other in others)]:
        with pytest.raises(pml.InputError, match="other data or settings"):
            pml.fit(other, seed=seed, checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(pml.InputError, match="not a whole"):
        pml.fit(problem, checkpoint=path, resume=True)


def fixture_problem():
    return pml.Problem(pml.Grid(16), [3, 4, 6, 9, 7, 5, 2, 0, -1, 1, 2, 2, 3, 5, 4, 2], 1.0)


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_every_checkpoint_format_resumes(tmp_path, version, solver):
    """A fixture is what `interrupt(fixture_problem(), solver, path, 9)` leaves."""
    path = shutil.copy(FIXTURES / f"checkpoint-{version}-{solver}.npz", tmp_path)
    settings = {"solver": solver, "seed": 0, "probes": None}
    assert checkpoint.Checkpoint(path, True, fixture_problem(), settings).load()
    resumed = pml.fit(fixture_problem(), solver=solver, checkpoint=path, resume=True)
    fresh = pml.fit(fixture_problem(), solver=solver)
    np.testing.assert_allclose(resumed["field"].log_mean, fresh["field"].log_mean, atol=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_problem_past_the_memory_cap_is_refused_with_the_estimate():
    script = """
import resource, numpy as np, psutil, pm_lognormal as pml
fit, problem = pml.fit, pml.Problem(pml.Grid((1024, 1024)), np.ones((1024, 1024)), 1)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
fit(problem)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert "InputError: This fit needs about" in run.stderr.splitlines()[-1]
