"""NUTS against answers known in closed form or by quadrature. Few structures: each compiles."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.backend import chains
from pm_lognormal.backend.compiling import without_compiler
from pm_lognormal.backend.samplers import Run
from pm_lognormal.filter.engine import solve
from pm_lognormal.guided import filter_coordinates
from pm_lognormal.progress import silent
from pm_lognormal.sampling.coordinates.guess import guess_coordinates
from pm_lognormal.sampling.draws import Draws
from pm_lognormal.sampling.nuts import engine as nuts
from pm_lognormal.sampling.nuts import verdict
from pm_lognormal.sampling.nuts.diagnostics import rhat_and_ess
from pm_lognormal.settings import NutsSettings

# PyMC 5 looks for BLAS once a process, in whichever test first compiles C.
pytestmark = pytest.mark.filterwarnings("error", "ignore:PyTensor could not link")
PRIOR = pml.SpectrumPrior(curvature_variance=1.0)


def tiny(data=(1.3, -0.4, 0.9), noise=(0.3, 0.6, 0.4)):
    """Three pixels have two bands."""
    return pml.Problem(pml.Grid(3), data, noise, prior=PRIOR, link="identity", offset=0.0)


def assert_moments(draws, mean, variance):
    """Within four Monte Carlo errors."""
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        for column, target in zip(np.moveaxis(values, -1, 0), expected, strict=True):
            assert abs(column.mean() - target) < 4 * column.std() / np.sqrt(az.ess(column))


def quadrature(problem):
    """The field integrates out in closed form, and the two log powers on a grid."""
    prior, noise = problem.field_prior.spectrum, np.diag(problem.measurement.noise.sd**2)
    axis = np.linspace(-18, 12, 151)
    p = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    power = np.exp(p)[..., None, None]
    signal = power[:, 0] * np.ones((3, 3)) + power[:, 1] * (3 * np.eye(3) - 1)
    inverse = np.linalg.inv(signal + noise)
    log_weight = (np.linalg.slogdet(inverse)[1] - problem.data @ inverse @ problem.data) / 2
    log_weight -= [prior.energy(point) for point in p]
    weight = np.exp(log_weight) / np.exp(log_weight).sum()
    means = signal @ inverse @ problem.data
    variances = np.einsum("nii->ni", signal @ inverse @ noise)
    first = weight @ np.hstack([means, p])
    return first, weight @ np.hstack([means**2 + variances, p**2]) - first**2


def joined(result):
    return np.dstack([result["posterior"][name].values for name in ("log_field", "log_power")])


def test_against_quadrature_with_one_compilation(monkeypatch):
    """The first fit, which compiles, is for a user whose floatX is float32."""
    problems = {"float32": tiny(), "float64": tiny((30.0, 10.0, -20.0), (1.0, 8.0, 2.0))}
    for floatX, problem in problems.items():
        with pytensor.config.change_flags(floatX=floatX):
            result = pml.fit(problem, "nuts", draws=4000, target_accept=0.95)
        assert result.attrs["converged"]
        assert_moments(joined(result), *quadrature(problem))
        monkeypatch.setattr(chains, "Density", None)
    draws = result["posterior/log_field"]
    np.testing.assert_allclose(result["field/log_mean"], draws.mean(("chain", "draw")))
    np.testing.assert_allclose(result["field/median"], draws.median(("chain", "draw")))


@pytest.mark.long
def test_a_known_spectrum_gives_the_wiener_posterior_with_pymcs_sampler(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    k, x = np.fft.fftfreq(8, 1 / 8), np.arange(8) / 8
    data, seen = np.array([0.3, 1.0, np.nan, np.nan, -0.8, 0.1, 0.2, 0.9]), [0, 1, 4, 5, 6, 7]
    prior = pml.KnownSpectrum(lambda k: 0.5 / (1 + k**2))
    problem = pml.Problem(pml.Grid(8), data, 0.2, prior=prior, link="identity", offset=0.0)
    signal = np.cos(2 * np.pi * np.subtract.outer(x, x)[..., None] * k) @ prior.power(k)
    gain = signal[:, seen] @ np.linalg.inv(signal[np.ix_(seen, seen)] + 0.04 * np.eye(6))
    result = pml.fit(problem, "nuts", sampler="pymc", chains=2, tune=200, draws=1000)
    draws = result["posterior/log_field"].values
    assert_moments(draws, gain @ data[seen], np.diag(signal - gain @ signal[seen]))
    assert not result["spectrum/log_power_sd"].any()


def test_the_seed_decides_and_the_cores_do_not(monkeypatch):
    def draws(seed, cores):
        monkeypatch.setattr(chains, "cores", lambda: cores)
        with pytest.warns(pml.ConvergenceWarning, match="ESS falls"):
            result = pml.fit(tiny(), "nuts", seed=seed, draws=30)
        assert not result.attrs["converged"]
        return joined(result)

    np.testing.assert_array_equal(draws(0, 1), draws(0, 3))
    assert not np.array_equal(draws(0, 1), draws(1, 1))


def test_defaults_sample_longer_and_state_their_thinning(monkeypatch):
    monkeypatch.setattr(verdict, "LEAST_ESS", 3500)
    monkeypatch.setattr(nuts, "DRAW_BUDGET", 50_000)
    with pytest.warns(pml.FitWarning, match="is stored"):
        result = pml.fit(tiny(), "nuts")
    found, stored = result.attrs, result["posterior/log_field"]
    assert found["runs"] > 1 and found["converged"] and found["min_ess"] >= 3500
    assert stored.sizes["draw"] == -(-found["draws_per_chain"] // found["thinning"])
    assert stored.nbytes <= 50_100


@pytest.mark.filterwarnings("ignore::pm_lognormal.ConvergenceWarning")
def test_an_interrupt_keeps_the_draws_so_far(monkeypatch):
    monkeypatch.setattr(chains, "_ROUND", 1e-9)  # one draw in each
    messages = []

    def report(message):
        messages.append(message)
        if message.startswith("sampling") and " 400 to go" in message:
            raise KeyboardInterrupt

    problem = tiny()
    settings = NutsSettings(tune=100, draws=500)
    estimate = nuts.nuts_estimate(problem, guess_coordinates(problem), settings, report)
    assert estimate.field_draws.shape[:2] == (4, 100)
    assert estimate.diagnostics["interrupted"] and "interrupted" in estimate.warnings[0]
    assert messages[-2].endswith("s left")


def test_a_longer_run_goes_on_where_the_last_stopped():
    def last_of(*runs):
        sample = nuts._sampler(tiny(), guess_coordinates(tiny()), "own")
        return [sample(Run(2, 20, draws, 0.8, 0, stride), silent) for draws, stride in runs][-1][1]

    whole, continued = last_of((40, 1)), last_of((20, 1), (40, 2))
    np.testing.assert_array_equal(continued["modes"], whole["modes"][1::2])
    np.testing.assert_array_equal(continued["n_steps"], whole["n_steps"].reshape(-1, 2).sum(axis=1))


@pytest.mark.long
def test_nutpie_samples_the_same_posterior():
    result = pml.fit(tiny(), "nuts", sampler="nutpie", draws=4000, target_accept=0.95)
    assert_moments(joined(result), *quadrature(tiny()))


def test_chains_start_at_a_sane_power_where_the_data_hardly_bound_it():
    problem = pml.simulate("noisy", seed=4).problem
    found = solve(problem)
    assert np.sqrt(found.hyper_cov.diagonal().max()) > 10
    white = np.random.default_rng(0).standard_normal((100, len(found.hyper) - 1))
    starts = found.hyper[:-1] + filter_coordinates(problem, found).power_root(white)
    assert np.exp(starts).sum(axis=1).max() < 20  # about the variance of s


def white_draws():
    rng = np.random.default_rng(0)
    return Draws(*(rng.standard_normal((4, 1000, *shape)) for shape in [(3,), (2,), (), (1,)]))


@pytest.mark.parametrize("part", ["fields", "log_power", "log_noise", "coefficients"])
def test_one_stray_chain_in_any_variable_is_not_converged(part):
    draws, calm = white_draws(), np.zeros((4, 1000), bool)
    assert not verdict.Verdict.of(pml.Grid(3), draws, calm).shortfalls()
    np.atleast_3d(getattr(draws, part))[0, :, -1] += 0.5  # for an R-hat of 1.026
    assert "R-hat" in verdict.Verdict.of(pml.Grid(3), draws, calm).shortfalls()[0]


def test_a_tail_that_is_seldom_visited_is_not_converged():
    draws = white_draws()
    for chain in draws.fields[..., 0]:  # the top 5% come in one visit to each half
        for half in (chain[:500], chain[500:]):
            top = half > np.quantile(half, 0.95)
            half[:] = np.append(half[top], half[~top])
    rhat, bulk, tail = rhat_and_ess(draws.fields[..., :1])
    assert rhat < 1.01 and tail < 400 < bulk
    assert verdict.Verdict.of(pml.Grid(3), draws, np.zeros(1)).ess == tail


def test_divergences_fail_a_run_and_shorten_the_steps_of_the_next():
    stats = {"n_steps": np.ones((4, 1000)), "diverging": np.arange(4000) < 5}
    judged = verdict.Verdict.of(pml.Grid(3), white_draws(), stats["diverging"])
    assert "0.12% of the draws diverged" in judged.shortfalls()[0]
    first = nuts.plan(tiny(), NutsSettings())
    second = nuts._Sample(first, white_draws(), stats, judged).next_run(tiny())
    assert second.target_accept > 0.95 and second.draws == 1000 and second.seed != first.seed


def test_ragged_chains_keep_the_largest_rectangle():
    chains = [{"lp": np.arange(n)} for n in (100, 70, 20, 0)]
    assert nuts._rectangle(chains)["lp"].shape == (2, 70)


@pytest.mark.long
def test_the_users_own_workflow_on_the_model():
    problem = tiny()
    with pml.build_model(problem), without_compiler():
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(150, tune=100, nuts_sampler="pymc", random_seed=0, **options)
        pm.compute_log_likelihood(trace, progressbar=False)
        replicas = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
    field, sd = trace.posterior["log_field"].values, problem.measurement.noise.sd
    expected = stats.norm.logpdf(problem.data, field, sd)
    np.testing.assert_allclose(trace.log_likelihood["data"], expected)
    errors = (replicas.posterior_predictive["data"].values - field) / sd
    assert stats.kstest(errors.ravel(), "norm").pvalue > 1e-3


def test_diagnostics_are_arvizs():
    rng = np.random.default_rng(0)
    draws = rng.standard_t(3, (4, 1000, 4))
    for step in range(1, 1000):
        draws[:, step] += [0, 0.5, 0.9, 0] * draws[:, step - 1]
    draws[0, :, 3] *= 3  # only the folded R-hat sees this
    rhat, bulk, tail = rhat_and_ess(draws)
    for index, x in enumerate(np.moveaxis(draws, -1, 0)):
        dataset = az.convert_to_dataset({"x": x})
        assert rhat[index] == pytest.approx(float(az.rhat(dataset)["x"]), abs=1e-4)
        assert bulk[index] == pytest.approx(float(az.ess(dataset)["x"]), rel=0.03)
        expected = az.ess(dataset, method="tail", prob=(0.05, 0.95))["x"]
        assert tail[index] == pytest.approx(float(expected), rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 3}, "at least 8 draws"),
        ({"draws": 10**6, "chains": 10**6}, "GB of memory"),
        ({"chains": 0}, "chains must be"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"sampler": "stan"}, "no sampler"),
        ({"family": "joint"}, 'only to method="advi"'),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(pml.InputError, match=message):
        pml.fit(tiny(), "nuts", **options)


def test_an_improper_prior_is_refused_with_advice():
    problem = pml.simulate("mild", prior=pml.SpectrumPrior.paper()).problem
    with pytest.raises(pml.InputError, match=r"improper.*SpectrumPrior\(\)"):
        pml.fit(problem, "nuts")
