"""The field in a PyMC model of the user's own: `gaussian_field`, `measure` and `from_pymc`."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model_graph import ModelGraph
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.backend.compiling import without_compiler
from pm_lognormal.priors.draws import draw_log_power
from pm_lognormal.priors.field import FieldPrior

# PyMC 5 looks for BLAS once a process, in whichever test first compiles C.
pytestmark = pytest.mark.filterwarnings("error", "ignore:PyTensor could not link")
RNG = np.random.default_rng(0)
PADDED = pml.Grid((5, 4), periodic=False)
XY = RNG.uniform(0, 1, (9, 2))


@pytest.fixture(autouse=True)
def interpreted():
    with without_compiler():
        yield


def power_law(k):
    return 0.3 / (1 + k) ** 2


def parents(model):
    return ModelGraph(model).make_compute_graph()


# The model of a problem


@pytest.mark.parametrize("periodic", [True, False])
def test_the_graph_is_the_mathematics(periodic):
    problem = pml.Problem(pml.Grid(6, periodic=periodic), [3, 4, 6, np.nan, 7, 5])
    found = parents(pml.build_model(problem))
    assert found["data"] == {"log_field", "noise_sd"}
    assert found["log_field"] == {"power", "modes"}
    assert (found["power"], found["noise_sd"]) == ({"log_power"}, {"log_noise"})
    assert found["modes"] == found["log_power"] == found["log_noise"] == set()


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("response", [None, "points", "beam"])
def test_an_intervention_on_the_field_reaches_the_data(periodic, response):
    """The points, and the kernel about the observed pixels, stay clear of the padding."""
    space, s = pml.Grid(6, extent=6, periodic=periodic), np.arange(6.0) / 2
    data = np.array([np.nan, 1, 2, 3, 4, np.nan])
    response, data, expected = {
        None: (None, data, np.exp(s[1:5])),
        "points": (pml.Points([1.0, 3.5]), data[1:3], np.exp([0.25, 1.5])),
        "beam": (pml.Beam(kernel=[1, 2, 1]), data, np.convolve(np.exp(s), [1, 2, 1], "valid")),
    }[response]
    model = pml.build_model(pml.Problem(space, data, 1e-3, response))
    drawn = pm.draw(pm.do(model, {"log_field": s})["data"], random_seed=0)
    np.testing.assert_allclose(drawn, expected, atol=5e-3)


def test_interventions_on_the_spectrum_and_the_noise_reach_the_data():
    problem = pml.Problem(pml.Grid(4), [1.0, 3, 2, 5], link="identity", offset=0.0)
    model = pm.do(pml.build_model(problem), {"power": np.array([4.0, 0, 0]), "noise_sd": 1e-9})
    drawn = pm.draw(model["data"], 500, random_seed=0)
    assert np.ptp(drawn, axis=1).max() < 1e-6
    assert stats.kstest(drawn[:, 0] / 2, "norm").pvalue > 1e-3


def test_a_copy_of_the_model_keeps_its_coordinates():
    model = pml.build_model(pml.Problem(pml.Grid(6), [3, 4, 6, 9, 7, 5]))
    point = {name: x + 0.3 for name, x in model.initial_point().items()}
    assert model.copy().compile_logp()(point) == pytest.approx(model.compile_logp()(point))
    fixed = pm.do(model, {"log_power": np.zeros(4)})
    assert np.isfinite(fixed.compile_logp()(fixed.initial_point()))


def test_the_prior_predictive_is_near_the_data():
    problem = pml.simulate("nonlinear", size=32, offset=np.log(10)).problem
    model = pml.build_model(problem)
    data = pm.sample_prior_predictive(400, model, random_seed=0).prior_predictive["data"].values[0]
    assert np.isfinite(data).all(axis=1).mean() >= 0.99
    assert np.mean(np.abs(data).max(axis=1) < 1e3 * np.median(problem.data)) >= 0.9


def test_a_model_in_single_precision_has_a_gradient_of_that_type():
    with pytensor.config.change_flags(floatX="float32"):
        model = pml.build_model(pml.Problem(pml.Grid(6), [3, 4, 6, 9, 7, 5]))
        assert {value.dtype for value in model.value_vars} == {"float32"}
        assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
        assert pm.draw(model["log_power"]).dtype == "float32"


# Dimensions


@pytest.mark.parametrize("before", [True, False])
def test_variables_may_be_named_x_and_y(before):
    with pm.Model() as model:
        x = pm.Normal("x") if before else None
        s = pml.gaussian_field("s", pml.Grid((3, 2)))
        pm.Normal("y", s + (x if before else pm.Normal("x")), observed=np.ones((3, 2)))
    model = pickle.loads(cloudpickle.dumps(model))
    drawn = pm.sample_prior_predictive(5, model, random_seed=0)
    assert drawn.prior["x"].shape == (1, 5) and drawn.prior_predictive["y"].shape == (1, 5, 3, 2)
    assert drawn.prior["s"].dims[2:] == ("s_x", "s_y")
    np.testing.assert_allclose(drawn.prior["s_y"], [0.25, 0.75])


def test_dims_are_the_spaces_or_the_users():
    with pm.Model(coords={"lat": [10, 20, 30]}) as model:
        pml.gaussian_field("s", pml.Grid((3, 2)))
        pml.gaussian_field("t", pml.Grid((3, 2)), dims=("lat", "lon"))
        with pm.Model("part"):
            pml.gaussian_field("u", pml.Sphere(1), dims="sky")
    dims = model.named_vars_to_dims
    assert [tuple(dims[x]) for x in ("s", "t", "part::u")] == [("x", "y"), ("lat", "lon"), ("sky",)]
    assert (model.coords["lat"], model.coords["lon"]) == ((10, 20, 30), (0.25, 0.75))
    assert len(model.values_to_rvs) == len(model.free_RVs)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


# The monopole


@pytest.mark.parametrize("space", [pml.Grid(6), PADDED, pml.Sphere(1, remainder=True)])
def test_without_a_monopole_the_field_averages_to_zero(space):
    with pm.Model() as model:
        s = pml.gaussian_field("s", space, monopole=False)
    draws = pm.draw(s, 20, random_seed=0).reshape(20, -1)
    assert np.abs(draws.mean(axis=1)).max() < 1e-12 < draws.std(axis=1).min()
    assert min(model.coords["s_k"]) > 0


def test_without_a_monopole_a_power_law_may_diverge_at_zero():
    with pm.Model():
        s = pml.gaussian_field("s", pml.Grid(4), pml.KnownSpectrum(lambda k: k**-2), monopole=False)
    assert pm.draw(s, 2000, random_seed=0).var() == pytest.approx(2 + 1 / 4, rel=0.08)


# measure


@pytest.mark.parametrize("link", ["exp", "identity"])
@pytest.mark.parametrize(
    ("space", "response"),
    [
        (PADDED, pml.Points(XY)),
        (PADDED, pml.Beam(0.3)),
        (PADDED, pml.Points(XY) @ pml.Beam(0.3)),
        (PADDED, pml.Visibilities(XY)),
        (PADDED, pml.LinesOfSight(XY, XY[::-1] / 2)),
        (PADDED, RNG.normal(size=(3, 20))),
        (pml.Sphere(2), pml.Beam(40)),
        (pml.Sphere(2), pml.Points(XY * 80)),
    ],
)
def test_measure_is_the_signal_of_a_problem(space, response, link):
    problem = pml.simulate(space, power_law, noise=1, response=response, link=link).problem
    with pm.Model() as model:
        s = pml.gaussian_field("s", space, pml.KnownSpectrum(power_law))
        measured = pml.measure(0.5 + s, response, link)
    modes = np.random.default_rng(1).standard_normal(space.n_modes)
    pixels = 0.5 + space.synthesize(np.sqrt(power_law(space.k) / space.volume) * modes)
    values = measured.eval({model["s_modes"]: modes})
    np.testing.assert_allclose(values.ravel(), problem.measurement.signal(pixels), atol=1e-12)
    assert values.shape == (problem.data.shape if np.isrealobj(problem.data) else (18,))


def test_a_covariate_repeats_its_edge_under_a_beam():
    space = pml.Grid(4, periodic=False)
    with pm.Model() as model:
        s = pml.gaussian_field("s", space, pml.KnownSpectrum(power_law))
        rate = pm.Deterministic("rate", s + np.array([1.0, 2, 4, 8]))
        measured = pml.measure(rate, pml.Beam(kernel=[1, 1, 1]))
    np.testing.assert_allclose(measured.eval({model["s_modes"]: np.zeros(8)}), [4, 7, 14, 20])


# Coordinates: the Hessian of the log density in them should be near the identity


def hessian_at_mode(model, variables):
    """Over `variables`, at the start of all others. It is exact where the density is Gaussian."""
    point, values = model.initial_point(), [model.rvs_to_values[model[x]] for x in variables]
    logp = model.logp()
    function = pytensor.function(model.value_vars, pt.grad(logp, values), on_unused_input="ignore")
    edges = np.cumsum([point[value.name].size for value in values])

    def gradient(flat):
        parts = zip(values, np.split(flat, edges[:-1]), strict=True)
        moved = {v.name: point[v.name] + x.reshape(point[v.name].shape) for v, x in parts}
        return np.hstack(function(**point | moved))

    return gradient(np.zeros(edges[-1])) - np.array([gradient(x) for x in np.eye(edges[-1])])


def condition(hessian):
    """After the scaling of each axis that a sampler's warm-up finds."""
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    return np.linalg.cond(hessian * np.outer(sd, sd))


def observed_field(at, guess, monopole=False):
    """Precise Gaussian data of an intercept, a smooth covariate and a field."""
    space = pml.Grid(24, periodic=False)
    x = (np.arange(24) + 0.5) / 24 if at is None else at
    data = 2 + x + np.sin(9 * x) / 2
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        options = {"guess": guess(data, mean), "guess_sd": 0.02, "guess_at": at} if guess else {}
        s = pml.gaussian_field("s", space, monopole=monopole, **options)
        pm.Normal(
            "d", mean + (s if at is None else pml.measure(s, pml.Points(at))), 0.02, observed=data
        )
    return model


PLACES = {"pixels": None, "few": np.linspace(0.1, 0.9, 9), "many": np.linspace(0, 1, 30) ** 2}


@pytest.mark.parametrize("places", PLACES)
def test_a_guess_that_follows_the_effects_makes_the_posterior_white(places):
    at, variables = PLACES[places], ["a", "b", "s_modes"]
    hessian = hessian_at_mode(observed_field(at, lambda data, mean: data - mean), variables)
    np.testing.assert_allclose(hessian[2:, 2:], np.eye(48), atol=0.02)
    effects = np.linalg.inv(hessian)[:2]
    assert np.abs(effects[:, 2:] / np.sqrt(np.diag(effects))[:, None]).max() < 0.05


def test_an_intercept_beside_a_field_without_monopole_is_independent_of_it():
    model = observed_field(None, lambda data, mean: data)
    assert condition(hessian_at_mode(model, ["a", "s_modes"])) < 1.1
    beside_monopole = observed_field(None, lambda data, mean: data, monopole=True)
    assert condition(hessian_at_mode(beside_monopole, ["a", "s_modes"])) > 1000


@pytest.mark.parametrize("places", ["few", "many"])
def test_a_guess_leaves_the_posterior_alone(places):
    guessed = observed_field(PLACES[places], lambda data, mean: data - mean)
    plain = pm.model.transform.conditioning.remove_value_transforms(
        observed_field(PLACES[places], None)
    )
    natural = guessed.compile_fn(
        guessed.replace_rvs_by_values(guessed.free_RVs), inputs=guessed.value_vars
    )
    logp, plain_logp = guessed.compile_logp(), plain.compile_logp()
    start, rng = guessed.initial_point(), np.random.default_rng(0)
    edges = np.cumsum([x.size for x in start.values()])

    def split(flat, names):
        parts = zip(names, np.split(flat, edges[:-1]), start.values(), strict=True)
        return {name: part.reshape(x.shape) for name, part, x in parts}

    def flat_natural(z):
        return np.hstack(natural(split(z, start)))

    z = rng.normal(0, 0.3, edges[-1])
    jacobian = [(flat_natural(z + h) - flat_natural(z - h)) / 2e-5 for h in 1e-5 * np.eye(z.size)]
    expected = plain_logp(split(flat_natural(z), [rv.name for rv in guessed.free_RVs]))
    assert logp(split(z, start)) == pytest.approx(
        expected + np.linalg.slogdet(jacobian)[1], abs=1e-4
    )


def test_a_guess_may_follow_an_unknown_noise_level():
    data = np.sin(np.arange(6.0)) + [0.1, -0.1, 0, 0.1, 0, -0.1]
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 0.01)
        at = np.linspace(0.1, 0.9, 6)
        s = pml.gaussian_field("s", pml.Grid(32), guess=data, guess_sd=sd, guess_at=at)
        pm.Normal("d", pml.measure(s, pml.Points(at)), sd, observed=data)
    np.testing.assert_allclose(hessian_at_mode(model, ["s_modes"]), np.eye(32), atol=1e-6)
    assert parents(model)["s_modes"] == set()


# Priors that depend on the user's variables


@pytest.mark.parametrize("monopole", [True, False])
def test_a_known_spectrum_may_depend_on_variables(monopole):
    space, data = pml.Grid(6), np.array([0.3, 1.0, 0.2, -0.5, -0.8, 0.1])
    with pm.Model() as model:
        index = pm.Normal("index", 2, 1)
        prior = pml.KnownSpectrum(lambda k: (1 + k) ** -index)
        s = pml.gaussian_field("s", space, prior, guess=data, guess_sd=0.1, monopole=monopole)
        pm.Normal("d", s, 0.1, observed=data)
    assert parents(model)["s"] == {"index", "s_modes"}
    logp, gradient = model.compile_logp(), model.compile_dlogp([model["s_modes"]])
    lags = np.cos(
        2 * np.pi * np.subtract.outer(np.arange(6), np.arange(6))[..., None] * space.k / 6
    )
    for value in (1.0, 3.0):  # the modes integrate out, in closed form on both sides
        point = {"index": value, "s_modes_white__": np.zeros(6)}
        slope = gradient(point)
        hessian = np.array([slope - gradient(point | {"s_modes_white__": x}) for x in np.eye(6)])
        evidence = logp(point) + slope @ np.linalg.solve(hessian, slope) / 2
        evidence -= np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
        covariance = lags @ ((1 + space.k) ** -value * (monopole | (space.k > 0))) + 0.01 * np.eye(
            6
        )
        expected = stats.multivariate_normal.logpdf(data, cov=covariance) + stats.norm.logpdf(
            value, 2
        )
        assert evidence == pytest.approx(expected, abs=1e-6)
        assert np.linalg.cond(hessian) < 1.1


RANDOM_PRIORS = {
    "curvature": lambda x: pml.SpectrumPrior(curvature_variance=x),
    "slope": lambda x: pml.SpectrumPrior(slope_variance=lambda k: x * k, scale=x),
    "scale": lambda x: pml.SpectrumPrior(scale=x),
    "inverse-gamma": lambda x: pml.SpectrumPrior(3 + x, 2 * x, None, anchored=False),
}


@pytest.mark.parametrize("name", RANDOM_PRIORS)
def test_a_variable_in_the_prior_keeps_its_own_prior(name):
    """The density of log P integrates to one constant, by importance sampling at each value."""
    space, rng = pml.Grid(10), np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.LogNormal("x")
        pml.gaussian_field("s", space, RANDOM_PRIORS[name](x))
    assert parents(model)["s_log_power"] == {"x"}
    assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
    p = pt.dvector()
    logp = pytensor.function([x, p], pm.logp(model["s_log_power"], p))
    integrals = []
    for value in (0.2, 30.0):
        prior = FieldPrior.build(space, RANDOM_PRIORS[name](value)).spectrum
        draws = np.array([draw_log_power(prior, rng) for _ in range(300)])
        offsets = [logp(value, draw) + prior.energy(draw) for draw in draws[:3]]
        assert np.ptp(offsets) < 1e-8
        proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=8, seed=rng)
        points = proposal.rvs(6000)
        weights = -np.array([prior.energy(point) for point in points]) - proposal.logpdf(points)
        integrals.append(special.logsumexp(weights) + offsets[0])
    assert integrals[0] == pytest.approx(integrals[1], abs=0.07)


def test_prior_draws_follow_a_random_scale():
    with pm.Model() as model:
        scale = pm.LogNormal("scale", 0, 5)
        s = pml.gaussian_field("s", pml.Grid(8), pml.SpectrumPrior(scale=scale), monopole=False)
    scales, fields = pm.draw([model["scale"], s], 100, random_seed=0)
    assert np.polyfit(np.log(scales), np.log(fields.std(axis=1)), 1)[0] == pytest.approx(1, abs=0.1)


# from_pymc


def exact_trace(model, draws=600):
    """With a known spectrum and Gaussian data, the coordinates make the posterior exactly white."""
    (value,), (modes,) = model.value_vars, model.free_RVs
    natural = pytensor.function([value], model.replace_rvs_by_values([modes])[0])
    white = np.random.default_rng(0).standard_normal((2, draws, *modes.type.shape))
    posterior = {modes.name: (("chain", "draw", "mode"), np.apply_along_axis(natural, -1, white))}
    stats = {"diverging": (("chain", "draw"), np.zeros((2, draws), bool))}
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(posterior), "sample_stats": xr.Dataset(stats)}
    )


KNOWN = pml.KnownSpectrum(power_law)
VALUES = np.sin(5 * XY[:, 0]) + XY[:, 1]
LINEAR = pml.Problem(PADDED, VALUES, 0.2, pml.Points(XY), KNOWN, "identity", 0.0)


def own_linear_model(intercept=0.0):
    with pm.Model(model=None) as model:
        guess = {"guess": VALUES, "guess_sd": 0.2, "guess_at": pml.Points(XY)}
        s = pml.gaussian_field("s", PADDED, KNOWN, dims=("east", "north"), **guess)
        pm.Deterministic("total", intercept + s)
        signal = intercept + pml.measure(s, pml.Points(XY))
        pm.Normal("d", signal, 0.2, observed=intercept + VALUES)
    return model


@pytest.mark.parametrize("own", [False, True])
def test_a_trace_becomes_a_result_that_plots_predicts_and_compares(own, tmp_path):
    model = own_linear_model() if own else pml.build_model(LINEAR)
    options = {"name": "s", "link": "identity"} if own else {}
    pml.save(pml.from_pymc(exact_trace(model), model, **options), tmp_path / "result.nc")
    result, wiener = pml.load(tmp_path / "result.nc"), pml.fit(LINEAR)
    assert result.attrs["converged"] and pml.compare(wiener, result).holds
    assert result["field/mean"].dims == (("east", "north") if own else ("x", "y"))
    assert result.attrs["reduced_chi_square"] == pytest.approx(
        wiener.attrs["reduced_chi_square"], rel=0.1
    )
    np.testing.assert_array_equal(result["constant_data/points"], XY)
    assert pml.plot(result).axes
    places = [[0.5, 0.5], [1.1, 0.2]]  # the second lies in the padding
    ours, theirs = (pml.predict(fit, places, noise=0) for fit in (result, wiener))
    assert (np.abs(ours["mean"].values - theirs["mean"].values) < 0.12 * theirs["sd"].values).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


def test_data_are_drawn_beside_the_field_only_if_they_are_on_its_scale():
    model = own_linear_model(intercept=7.0)
    trace = exact_trace(model)
    s, total = (pml.from_pymc(trace, model, name, link="identity") for name in ("s", "total"))
    np.testing.assert_allclose(total["field/mean"], 7 + s["field/mean"])
    assert "points" in total["constant_data"] and "points" not in s["constant_data"]
    np.testing.assert_allclose(s["constant_data/fitted"], 7 + VALUES, atol=0.4)
    np.testing.assert_allclose(s["constant_data/noise_sd"], 0.2, rtol=0.1)
    assert pml.plot(s).axes


def test_a_trace_that_has_not_converged_says_so():
    model = own_linear_model()
    with pytest.warns(pml.ConvergenceWarning, match="ESS falls"):
        assert not pml.from_pymc(exact_trace(model, 20), model, "s").attrs["converged"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: pml.gaussian_field("t", PADDED, dims="lat"), "2 different names"),
        (lambda s: pml.gaussian_field("t", PADDED, dims=("s", "u")), "name of a variable"),
        (lambda s: pml.gaussian_field("t", PADDED, dims=("y", "x")), "has 4 values"),
        (lambda s: pml.gaussian_field("t", PADDED, guess_at=XY), "needs a guess"),
        (lambda s: pml.gaussian_field("t", PADDED, pml.SpectrumPrior(q=s.sum() ** 2 + 1)), "tie"),
        (lambda s: pml.gaussian_field("t", PADDED, pml.SpectrumPrior(scale=s.sum())), "impossible"),
        (
            lambda s: pml.Problem(
                PADDED, np.ones((5, 4)), 1, prior=pml.SpectrumPrior(scale=s.sum())
            ),
            "only gaussian_field",
        ),
        (lambda s: pml.measure(np.ones((5, 4)), pml.Beam(1)), "needs a gaussian_field"),
        (lambda s: pml.measure(s[1:], pml.Beam(1)), r"a map of shape \(5, 4\)"),
        (lambda s: pml.measure(s, pml.Beam(1), "log"), "link must be"),
        (lambda s: pml.from_pymc(None, pm.modelcontext(None), "t"), "no variable 't'"),
        (lambda s: pml.from_pymc(None, pm.modelcontext(None), "s"), "trace with a posterior"),
        (
            lambda s: pml.from_pymc(exact_trace(own_linear_model(), 9), pm.modelcontext(None), "s"),
            "lacks 's_log_power'",
        ),
    ],
)
def test_bad_input(call, message):
    with pm.Model():
        s = pml.gaussian_field("s", PADDED)
        with pytest.raises(pml.InputError, match=message):
            call(s)
