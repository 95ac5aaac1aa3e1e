"""The deterministic engines with other likelihoods, censoring and covariates."""

import numpy as np
import pytest
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.filter.engine import filter_estimate, solve
from pm_lognormal.filter.marginal import marginal_estimate
from pm_lognormal.likelihoods.links import link_named
from pm_lognormal.progress import silent
from pm_lognormal.settings import FilterSettings

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
SOLVERS = ("exact", "matrix-free")
LINE = pml.Grid(48)


def power(k):
    return 0.15 / (1 + (k / 3) ** 2) ** 2


def prior_covariance(space):
    modes = space.synthesize(np.eye(space.n_modes))
    return modes.T * power(space.k) / space.volume @ modes


def estimate(problem, solver, draws=4):
    solution = solve(problem, FilterSettings(solver))
    assert solution.converged
    return filter_estimate(problem, solution, draws, np.random.default_rng(0))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("layout", ["pixels", "points", "beam"])
def test_covariates_against_the_closed_form(layout, solver):
    rng, count = np.random.default_rng(0), 4000
    xy = rng.uniform(size=(15, 1))
    response = {"pixels": None, "points": pml.Points(xy), "beam": pml.Beam(0.05)}[layout]
    matrix = np.eye(48) if response is None else response.on(LINE).dense()
    given = {"trend": 1e3 * np.arange(48.0), "soil": rng.normal(5, 2, len(matrix))}
    data = rng.standard_normal(len(matrix))
    prior = pml.KnownSpectrum(power)
    problem = pml.Problem(LINE, data, 0.2, response, prior, "identity", 0.0, covariates=given)

    # All unknowns in one vector: the field, then the coefficients in the user's units.
    centre, unit = problem.covariates.centre, problem.covariates.unit
    trend, soil = (x - c for x, c in zip(given.values(), centre, strict=True))
    to_map = np.column_stack([np.eye(48), trend, 0 * trend if layout == "points" else soil])
    design = matrix @ to_map
    design[:, -1] += soil if layout == "points" else 0
    before = np.diag([*np.zeros(48), *unit**2])
    before[:48, :48] = prior_covariance(LINE)
    gain = np.linalg.solve(design @ before @ design.T + 0.04 * np.eye(len(data)), design @ before).T
    outputs = np.vstack([to_map, np.eye(50)[48:] / unit[:, None]])
    mean, after = outputs @ gain @ data, outputs @ (before - gain @ design @ before) @ outputs.T
    sd = np.sqrt(np.diag(after))

    found, slack = estimate(problem, solver, count), 1e-6 if solver == "exact" else 0.1
    coefficients = found.coefficients
    np.testing.assert_allclose(np.append(found.mean, coefficients.mean) / sd, mean / sd, 0, slack)
    assert np.sqrt(np.mean((found.variance**0.5 / sd[:48] - 1) ** 2)) < slack
    scale = np.outer(sd[48:], sd)
    ours = np.hstack([coefficients.with_field, coefficients.covariance])
    np.testing.assert_allclose(ours / scale, after[48:] / scale, 0, slack / 2)
    drawn = np.cov(np.hstack([found.field_draws[0], coefficients.draws[0]]).T)[48:]
    np.testing.assert_allclose(drawn / scale, after[48:] / scale, 0, 6 / count**0.5)


CASES = {
    "sparse counts": {"likelihood": pml.Poisson(0.5)},
    "background": {"likelihood": pml.Poisson(4.0, 3.0)},
    "negative binomial": {"likelihood": pml.NegativeBinomial(10.0, 1.0, 0.2)},
    "log-normal": {"likelihood": pml.LogNormal(0.4), "limits": (0.7, 3.0)},
    "student": {"likelihood": pml.StudentT(0.3)},
    "censored": {"noise": 0.3, "limits": (0.0, None), "link": "identity"},
    "covariate": {
        "likelihood": pml.Poisson(5.0),
        "covariates": {"a": np.cos(np.arange(48.0) ** 2)},
        "coefficients": {"a": 0.5},
    },
    "sphere": {"space": pml.Sphere(2), "likelihood": pml.Poisson(5.0)},
}


@pytest.mark.parametrize("name", CASES)
def test_matrix_free_agrees_with_dense(name):
    problem = pml.simulate(**{"space": LINE, "spectrum": power, **CASES[name]}).problem
    dense, free = (estimate(problem, solver) for solver in SOLVERS)
    assert np.abs((free.mean - dense.mean) / dense.variance**0.5).max() < 0.1
    np.testing.assert_allclose(free.variance**0.5, dense.variance**0.5, 0.15)  # 512 probes


@pytest.mark.parametrize(
    "likelihood", [pml.NegativeBinomial(20.0), pml.StudentT(), pml.LogNormal()]
)
def test_the_filter_minimises_the_free_energy_in_the_likelihoods_parameter(likelihood):
    """At the filter's own Gaussian, by brute force over SciPy's densities."""
    counts = 1 + pml.simulate(LINE, power, likelihood=pml.NegativeBinomial(20.0, 0, 0.1)).data
    problem = pml.Problem(LINE, counts, likelihood=likelihood)
    found, z = estimate(problem, "exact"), np.linspace(-7, 7, 301)[:, None]
    signal = np.exp(found.mean + found.variance**0.5 * z)

    def log_posterior(log_factor):
        x = problem.measurement.likelihood.value(np.exp(log_factor))
        density = {
            "dispersion": lambda: stats.nbinom.logpmf(counts, 1 / x, 1 / (1 + 20 * signal * x)),
            "scale": lambda: stats.t.logpdf(counts, 4, signal, x),
            "sd": lambda: stats.lognorm.logpdf(counts, x, scale=signal * np.exp(-(x**2) / 2)),
        }[likelihood.parameter]()
        expected = np.average(density.sum(axis=1), weights=stats.norm.pdf(z[:, 0]))
        return expected + stats.norm.logpdf(log_factor, 0, 1.5)

    best = np.log(found.noise_factor)
    assert log_posterior(best) > max(log_posterior(best - 0.003), log_posterior(best + 0.003))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["counts", "censored"])
def test_marginal_against_importance_sampling(name, solver):
    """The spectrum is known. The counts' dispersion is inferred, and averaged over."""
    space, rng, count = pml.Grid(8), np.random.default_rng(1), 200_000
    s = rng.multivariate_normal(np.zeros(8), prior_covariance(space), count)
    data, known = np.array([1.0, 1, 3, 1, 2, 1, 4, 1]), {"prior": pml.KnownSpectrum(power)}
    if name == "counts":
        data = data**2 - 1
        problem = pml.Problem(space, data, offset=0, likelihood=pml.NegativeBinomial(3), **known)
        size = 10 * np.exp(3 * rng.standard_normal((count, 1)))
        log_weight = stats.nbinom.logpmf(data, size, size / (size + 3 * np.exp(s)))
    else:
        arguments = {"likelihood": pml.LogNormal(0.6), "censored": -1 * (data == 1)}
        problem = pml.Problem(space, data, offset=0, **arguments, **known)
        z = (np.log(data) - s) / 0.6 + 0.3
        log_weight = np.where(data == 1, special.log_ndtr(z), -(z**2) / 2)
    weight = special.softmax(log_weight.sum(axis=1))
    assert 1 / (weight @ weight) > 1000  # so a mean is good to 0.03 sd
    mean, sd = weight @ s, np.sqrt(weight @ s**2 - (weight @ s) ** 2)

    found = marginal_estimate(problem, solve(problem, FilterSettings(solver)), 4, rng, silent)
    assert found.converged and np.abs((found.mean - mean) / sd).max() < 0.12
    np.testing.assert_allclose(found.variance**0.5, sd, 0.1)


def dry_gauges():
    """Sharp showers on dry ground, at whole pixels."""
    rain = np.zeros(48)
    rain[5:12], rain[30:35] = [1.5, 9, 4, 60, 22, 0.8, 3], [2, 35, 7, 12, 0.5]
    rain[16:26] = np.nan
    return rain


@pytest.mark.parametrize("noise", [None, 1e-4])
def test_dry_gauges_give_a_map_on_their_scale_and_say_how(noise):
    """With a given noise level the first fit runs away, and is done again."""
    result = pml.fit(pml.Problem(LINE, dry_gauges(), noise), draws=50)
    assert result.converged and "read as censored" in result.warnings
    assert 30 < result["field/mean"].max() < 600
    columns = pml.predict(result, np.linspace(0, 1, 30))[["mean", "median", "lower"]]
    assert columns.min(axis=None) >= 0 and result["field/median"].min() >= 0


def test_the_rectified_links_moments():
    mean, variance = np.array([-2.0, 0.3, 50.0]), np.array([1.0, 4.0, 0.01])
    values = np.maximum(
        mean + variance**0.5 * stats.norm.ppf(np.arange(0.5, 1e5) / 1e5)[:, None], 0
    )
    found = link_named("rectified").moments(mean, variance)
    np.testing.assert_allclose(found, [values.mean(axis=0), values.std(axis=0)], 2e-3)


def test_a_runaway_is_not_converged():
    with pytest.warns(pml.ConvergenceWarning, match="ran away"):
        result = pml.fit(pml.Problem(LINE, dry_gauges(), censored=0), "filter", draws=4)
    assert not result.converged


def test_zeros_amid_negative_data_or_with_given_noise_stay_as_they_are():
    rounded = np.round(pml.simulate(LINE, power, noise=2.0).data)
    assert (rounded == 0).sum() > 2 and pml.Problem(LINE, rounded).measurement.has_gaussian_noise
    assert pml.Problem(LINE, rounded.clip(0), 2.0).measurement.has_gaussian_noise
    assert not pml.Problem(LINE, rounded.clip(0)).measurement.has_gaussian_noise


def test_the_field_below_a_detection_limit_is_found():
    truth = np.exp(1.2 * np.sin(2 * np.pi * np.arange(48) / 48))
    assays = truth * np.exp(0.1 * np.random.default_rng(0).standard_normal(48))
    below = assays < 0.9
    problem = pml.Problem(LINE, assays.clip(0.9), likelihood=pml.LogNormal(), censored=-1 * below)
    field = pml.fit(problem, draws=4)["field"]
    assert field["median"].values[below].mean() == pytest.approx(truth[below].mean(), rel=0.25)
    assert (np.abs(field["log_mean"] - np.log(truth)) < 2.5 * field["log_sd"]).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_student_t_is_not_drawn_to_outliers(solver):
    case = pml.simulate(pml.Grid(200), power, noise=0.2, seed=1)
    spoilt = case.data + 15 * (np.arange(200) % 20 == 7)

    def error(data, **arguments):
        found = estimate(pml.Problem(case.space, data, **arguments), solver)
        return np.std(np.exp(found.mean) - case.field)

    assert error(spoilt, likelihood=pml.StudentT()) < 1.3 * error(case.data) < error(spoilt) / 3


def test_the_filter_names_the_method_for_counts_behind_a_beam():
    case = pml.simulate(LINE, power, likelihood=pml.Poisson(5.0), response=pml.Beam(0.05))
    with pytest.raises(pml.InputError, match='method="marginal"'):
        pml.fit(case.problem, "filter")


def test_a_checkpoint_knows_its_likelihood_and_covariates(tmp_path, monkeypatch):
    monkeypatch.setattr("pm_lognormal.filter.checkpoint.INTERVAL", 0)
    problem = pml.simulate(LINE, power, **CASES["covariate"]).problem
    options = {"solver": "matrix-free", "checkpoint": tmp_path / "state.npz", "draws": 4}
    whole = pml.fit(problem, "filter", **options)
    assert pml.fit(problem, "filter", resume=True, **options)["field"].equals(whole["field"])
    other = pml.Problem(LINE, problem.data, likelihood=pml.Poisson(5.0))
    with pytest.raises(pml.InputError, match="other data"):
        pml.fit(other, "filter", resume=True, **options)
