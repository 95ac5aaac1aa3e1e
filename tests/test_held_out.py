"""The group held_out, its warning, and the choice of likelihood that rests on it."""

import warnings

import numpy as np
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.cli import app
from pm_lognormal.held_out.faults import faults
from pm_lognormal.held_out.predictive import Predictive
from pm_lognormal.likelihoods.links import Exp

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
N = 64


def spectrum(k):
    return 0.2 / (1 + (k / 5) ** 2) ** 2


def kriged(covariance, data):
    """The mean and sd of each datum given the others, by one solve each."""
    found = []
    for i in range(data.size):
        rest = np.delete(np.arange(data.size), i)
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        found.append([weights @ data[rest], covariance[i, i] - weights @ covariance[rest, i]])
    return np.array(found)[:, 0], np.sqrt(np.array(found)[:, 1])


@pytest.mark.parametrize("solver", ["exact", "matrix-free"])
@pytest.mark.parametrize("kind", ["faint", "sharp", "blurred", "correlated"])
def test_it_is_kriging_without_each_datum(kind, solver):
    lags, k = np.subtract.outer(*[np.arange(N)] * 2), np.fft.fftfreq(N, 1 / N)
    field = np.cos(2 * np.pi * lags[..., None] * k / N) @ spectrum(np.abs(k))
    noise = {"faint": 1.0, "sharp": 1e-3}.get(kind, 0.2) ** 2 * np.eye(N)
    given, blur = np.sqrt(noise[0, 0]), np.eye(N)
    if kind == "correlated":
        given = pml.NoiseCovariance(noise := 0.09 * 0.7 ** np.abs(lags))
    if kind == "blurred":
        blur = np.exp(-(lags**2) / 4) / 3
    covariance = blur @ field @ blur.T + noise
    data = np.random.default_rng(0).multivariate_normal(np.zeros(N), covariance)
    response, prior = blur if kind == "blurred" else None, pml.KnownSpectrum(spectrum)
    problem = pml.Problem(pml.Grid(N), data, given, response, prior, "identity", offset=0.0)
    found, (mean, sd) = pml.fit(problem, solver=solver)["held_out"], kriged(covariance, data)
    tolerance = 1e-5 if solver == "exact" else 0.18  # N patterns give a variance to sqrt(2 / N)
    assert np.sqrt(np.mean(((found["mean"] - mean) / sd) ** 2)) < tolerance
    assert np.abs((found["upper"] - found["lower"]) / (3.919928 * sd) - 1).mean() < tolerance
    assert np.abs(found["pit"] - stats.norm.cdf(data, mean, sd)).mean() < tolerance
    assert np.abs(found["log_density"] - stats.norm.logpdf(data, mean, sd)).mean() < tolerance


@pytest.mark.parametrize(
    "likelihood, given",
    [
        (pml.Poisson(5.0), lambda x: stats.poisson(5 * x)),
        (pml.NegativeBinomial(5.0, dispersion=0.5), lambda x: stats.nbinom(2, 2 / (2 + 5 * x))),
        (pml.StudentT(0.3), lambda x: stats.t(4, x, 0.3)),
        (pml.LogNormal(0.4), lambda x: stats.lognorm(0.4, scale=x * np.exp(-0.08))),
    ],
)
def test_a_prediction_is_the_likelihood_averaged_over_s(likelihood, given):
    bound = pml.Problem(pml.Grid(4), [1.0, 2, 3, 9], likelihood=likelihood).measurement.likelihood
    new = Predictive(bound.take(np.array([0])), Exp(), *np.array([[0.2], [0.5], [1.0]]))

    def averaged(name, value):
        def term(s):
            return getattr(given(np.exp(s)), name)(value) * stats.norm.pdf(s, 0.2, 0.5)

        return integrate.trapezoid(term(s := np.linspace(-4, 4, 4001)), s)

    density = averaged("pmf" if bound.is_discrete else "pdf", 3.0)
    assert new.log_density(np.array([3.0])) == pytest.approx(np.log(density), abs=2e-3)
    assert new.tail(np.array([3.0])) == pytest.approx(averaged("cdf", 3.0), abs=1e-3)
    (upper,) = new.quantile(0.975)
    assert averaged("cdf", upper - bound.is_discrete) - 1e-3 < 0.975 < averaged("cdf", upper) + 1e-3


def test_right_intervals_are_seldom_faulted():
    rng = np.random.default_rng(0)
    fired = [bool(faults(*rng.random((2, size)))) for size in [30, 100, 1000] * 200]
    assert np.mean(fired) < 0.03


@pytest.mark.parametrize(
    "kind, scores",
    [
        ("narrow", lambda z, level: 1.5 * z),
        ("wide", lambda z, level: z / 2),
        ("growing", lambda z, level: z * (0.3 + 1.3 * level)),
        ("shrinking", lambda z, level: z * (1.6 - 1.3 * level)),
        ("outliers", lambda z, level: np.where(np.arange(z.size) % 20, 0.4 * z, 4)),
    ],
)
def test_each_fault_is_named(kind, scores):
    rng = np.random.default_rng(0)
    z, level = rng.standard_normal(400), rng.random(400)
    assert faults(stats.norm.cdf(scores(z, level)), level)[0].kind == kind


def wrong_data(kind):
    field = pml.simulate(pml.Grid(300), spectrum, noise=1.0, seed=1).field
    z = np.random.default_rng(2).standard_normal(300)
    if kind == "outliers":
        z[::20] = 15
    return field * np.exp(0.3 * z) if kind == "in proportion" else field + 0.3 * z


@pytest.mark.parametrize(
    "kind, noise, advice",
    [
        ("right", 0.3, None),
        ("right", None, None),
        ("right", 0.1, "understated"),
        ("right", 1.0, "too large"),
        ("outliers", None, "StudentT"),
        ("in proportion", None, "LogNormal"),
    ],
)
def test_a_wrong_model_warns_with_what_to_try(kind, noise, advice):
    link = "identity" if kind == "outliers" else "exp"
    result = pml.fit(pml.Problem(pml.Grid(300), wrong_data(kind), noise, link=link), draws=4)
    lines = [line for line in result.warnings.splitlines() if line.startswith("Held-out")]
    assert [advice in line for line in lines] == [True] * bool(advice)


def test_too_few_probes_are_owned_up_to():
    rng = np.random.default_rng(0)
    made = pml.simulate("gaussian", noise=np.exp(rng.normal(-4, 1, 100)), response=pml.Beam(0.02))
    result = pml.fit(made.problem, solver="matrix-free", probes=8)
    assert "raise probes" in result["held_out"].attrs["doubt"]
    assert any("unreliable" in ax.get_title() for ax in pml.plot(result).axes)


@pytest.mark.parametrize("name", ["student-t", "lognormal", "poisson"])
@pytest.mark.long
def test_auto_finds_the_likelihood(name):
    rng, field = np.random.default_rng(0), pml.simulate("nonlinear", size=120).field
    data = {
        "student-t": field + 0.1 * rng.standard_t(2, 120),
        "lognormal": field * rng.lognormal(0, 0.5, 120),
        "poisson": rng.poisson(field),
    }[name]
    with warnings.catch_warnings(action="error"):  # those of the losers are not the user's concern
        problem = pml.read(data, periodic=True, likelihood="auto")
    assert problem.measurement.likelihood.name == name
    (chosen,) = (text for _, text in problem.provenance.summary if "chosen" in text)
    assert chosen.startswith(name)
    assert f"{pml.fit(problem)['held_out'].attrs['log_score']:.4f}" in chosen


def test_auto_keeps_to_what_the_keywords_say():
    def ranked(data, **keywords):
        summary = pml.read(data, likelihood="auto", **keywords).provenance.summary
        return {text.split(" link")[0] for label, text in summary if " link " in text}

    counts = np.random.default_rng(0).poisson(3, 24)
    assert ranked(counts, exposure=2.0) == {"poisson, exp", "negative-binomial, exp"}
    assert ranked(counts, link="identity") == {"gaussian, identity", "student-t, identity"}
    with pytest.raises(pml.InputError, match="whole|count"):
        ranked(counts + 0.5, exposure=2.0)


def test_the_command_prints_the_ranking_and_the_scores(tmp_path):
    np.save(tmp_path / "data.npy", pml.simulate("gaussian", size=40).data - 5)
    line = f"fit {tmp_path}/data.npy --likelihood auto -o {tmp_path}/out"
    output = CliRunner().invoke(app, line.split(), catch_exceptions=False).output
    result = pml.load(tmp_path / "out/result.nc")
    found, data = result["held_out"], result["observed_data/data"]
    assert result.link == "identity" and "identity link" in output
    assert f"rms error {np.sqrt(np.mean((found['mean'] - data).data ** 2)):.3g}" in output
    assert f"{np.mean(((found['lower'] < data) & (data < found['upper'])).data):.1%}" in output


def test_a_cavity_that_is_all_but_improper_does_not_spoil_the_error():
    case = pml.simulate(
        pml.Grid(100), lambda k: 0.75 * spectrum(k), likelihood=pml.StudentT(0.7), seed=6
    )
    assert pml.fit(case.problem, draws=4)["held_out"].rmse < 1.2 * case.data.std()
