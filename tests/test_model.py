"""The PyMC model against a NumPy version that is written from the formulas alone."""

import pickle
from dataclasses import replace
from functools import cache

import cloudpickle
import healpy as hp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pm_lognormal as pml
from pm_lognormal.backend import ops
from pm_lognormal.backend.cache import borrowed
from pm_lognormal.backend.compiling import without_compiler
from pm_lognormal.backend.factored import in_machine_code
from pm_lognormal.backend.lifting import Slots, constants
from pm_lognormal.backend.terms import synthesis
from pm_lognormal.filter.engine import solve
from pm_lognormal.guided import filter_coordinates
from pm_lognormal.priors.draws import draw_log_power
from pm_lognormal.responses.linear import LinearMap
from pm_lognormal.sampling.build import assemble
from pm_lognormal.sampling.coordinates import from_gaussian, pixels
from pm_lognormal.sampling.coordinates.gaussian import Coordinates
from pm_lognormal.sampling.coordinates.guess import guess_coordinates
from pm_lognormal.sampling.coordinates.whitening import whitening
from pm_lognormal.settings import FilterSettings

# PyMC 5 looks for BLAS once a process, in whichever test first compiles C.
pytestmark = pytest.mark.filterwarnings("error", "ignore:PyTensor could not link")
RNG = np.random.default_rng(0)
XY, UV = RNG.uniform(0.1, 0.9, (7, 2)), RNG.uniform(-1.5, 1.5, (6, 2))
MATRIX = RNG.uniform(size=(5, 8))
CORRELATED = 0.1 * 0.6 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))


def power_law(k):
    return 0.3 / (1 + k) ** 2


CASES = {
    "line": {"space": pml.Grid(9), "mask": np.arange(9) != 4},
    "gaussian": {"space": pml.Grid(8, extent=3.0), "link": "identity"},
    "padded": {"space": pml.Grid((3, 4), periodic=False), "bands": 3},
    "cube": {"space": pml.Grid((2, 3, 4))},
    "sphere": {"space": pml.Sphere(2)},
    "remainder": {"space": pml.Sphere(1, remainder=True)},
    "points": {"space": pml.Grid((6, 5)), "response": pml.Points(XY), "inferred": True},
    "few": {"space": pml.Grid((6, 5)), "response": pml.Points(XY)},
    "beam": {"space": pml.Grid(8), "response": pml.Beam(0.2)},
    "bent": {"space": pml.Grid(12), "response": pml.Beam(0.2), "noise": 0.03},
    "visibilities": {"space": pml.Grid((4, 4)), "response": pml.Visibilities(UV)},
    "matrix": {"space": pml.Grid(8), "response": MATRIX, "inferred": True},
    "correlated": {"space": pml.Grid(8), "noise": pml.NoiseCovariance(CORRELATED)},
    "known": {"space": pml.Grid((4, 5)), "prior": pml.KnownSpectrum(power_law), "bands": 2},
    "paper": {"space": pml.Grid(8), "prior": pml.SpectrumPrior.paper()},
    "inverse-gamma": {"space": pml.Grid(8), "prior": pml.SpectrumPrior(1.5, 0.02, 3.0, 4.0)},
    "large": {"space": pml.Grid((23, 24)), "noise": 2.0, "bands": 4},
}
LINE, FEW = {"space": pml.Grid(8), "noise": None}, {**CASES["few"], "noise": None}
EXPOSURE, LIMITS = np.arange(3.0, 11), (0.8, 1.6)
ON_MAP = {"covariates": {"h": RNG.normal(size=12)}, "coefficients": {"h": 0.5}}
BOTH = {"covariates": {"h": RNG.normal(size=(6, 5)), "z": 1e3 * RNG.normal(size=7)}}
BOTH["coefficients"] = {"h": 0.5, "z": -3e-4}
CASES |= {
    "poisson": {**FEW, **BOTH, "likelihood": pml.Poisson(20.0, 1.0)},
    "psf": {**CASES["bent"], "noise": None, "likelihood": pml.Poisson(900.0, 2.0), **ON_MAP},
    "dispersed": {**FEW, "likelihood": pml.NegativeBinomial(9, 1, 0.2), "inferred": True},
    "limits": {**LINE, "noise": 0.02, "limits": LIMITS, "inferred": True},
    "limited counts": {**LINE, "likelihood": pml.Poisson(EXPOSURE), "limits": (4, 9)},
    "limited assays": {**LINE, "likelihood": pml.LogNormal(0.01), "limits": LIMITS},
    "limited outliers": {
        **LINE,
        "likelihood": pml.StudentT(0.2),
        "limits": LIMITS,
        "inferred": True,
    },
}


@pytest.fixture(autouse=True)
def interpreted():
    with without_compiler():
        yield


def make(name):
    options = {"noise": 0.3, **CASES[name]}
    inferred, space = options.pop("inferred", False), options.pop("space")
    problem = pml.simulate(space, power_law, seed=1, **options).problem
    if not inferred:
        return problem
    if likelihood := options.get("likelihood"):
        likelihood = replace(likelihood, **{likelihood.parameter: None})
    lower, upper = options.get("limits", (-np.inf, np.inf))
    settings = {"censored": (problem.data >= upper) * 1 - (problem.data <= lower)}
    return pml.Problem(
        space, problem.data, None, options.get("response"), **settings, likelihood=likelihood
    )


@cache
def basis(space):
    """Y, from cosines and sines on grids and from healpy on the sphere."""
    if isinstance(space, pml.Grid):
        shape = space.domain_shape
        index = np.indices(shape).reshape(len(shape), -1).T
        phase = 2 * np.pi * (index / shape) @ index.T
        return np.cos(phase) + np.sin(phase)
    columns = []
    for degree in range(space.lmax + 1):
        for order, value in [(0, 1)] + [(m, v) for m in range(1, degree + 1) for v in (1, 1j)]:
            alm = np.zeros(hp.Alm.getsize(space.lmax), complex)
            alm[hp.Alm.getidx(space.lmax, degree, order)] = value / np.sqrt(2 if order else 1)
            columns.append(np.sqrt(4 * np.pi) * hp.alm2map(alm, space.nside))
    remainder = np.sqrt(space.shape[0]) * np.eye(space.shape[0])
    return np.array(columns + list(remainder) * space.remainder).T


def distribution(likelihood, signal, factor):
    if isinstance(likelihood, pml.Poisson):
        return stats.poisson(likelihood.exposure * signal + likelihood.background)
    if isinstance(likelihood, pml.NegativeBinomial):
        mean, size = likelihood.exposure * signal + likelihood.background, 10 / factor**2
        return stats.nbinom(size, size / (size + mean))
    if isinstance(likelihood, pml.LogNormal):
        sd = likelihood.sd * factor
        return stats.lognorm(sd, scale=signal * np.exp(-(sd**2) / 2))
    if isinstance(likelihood, pml.StudentT):
        return stats.t(likelihood.dof, signal, likelihood.scale * factor)
    return stats.norm(signal, likelihood.noise.sd * factor)


def log_likelihood(likelihood, data, signal, factor):
    found = distribution(getattr(likelihood, "inner", likelihood), signal, factor)
    terms = found.logpmf(data) if likelihood.is_discrete else found.logpdf(data)
    if hasattr(likelihood, "inner"):
        terms = np.where(data <= likelihood.lower, found.logcdf(data), terms)
        terms = np.where(
            data >= likelihood.upper, found.logsf(data - likelihood.is_discrete), terms
        )
    return terms.sum()


def log_posterior(problem, modes, log_power=None, log_noise=None, standard_coefficients=()):
    space, prior, seen = problem.space, problem.field_prior.spectrum, problem.measurement
    total = stats.norm.logpdf(modes).sum()
    if prior is None:
        power = power_law(space.k)
    else:
        power = np.exp(log_power)[problem.field_prior.bands.of_mode]
        total += np.sum((1 - prior.alpha) * log_power - prior.q / np.exp(log_power))
        total -= np.sum((prior.smoothness @ log_power) ** 2) / 2
        total -= np.sum((prior.anchors @ (log_power - prior.centre)) ** 2) / 2
        if problem.prior.anchored:
            scale = prior.centre[0] - np.log(space.volume)  # log scale^2
            total -= np.log1p((power[1:].sum() / space.volume / (2.5 * np.exp(scale))) ** 2)
    field = seen.sites.dense() @ (
        problem.offset + basis(space) @ (np.sqrt(power / space.volume) * modes)
    )
    field += standard_coefficients @ problem.covariates.at_sites
    total += stats.norm.logpdf(standard_coefficients).sum()
    field = np.exp(field) if problem.link == "exp" else field
    signal = field if seen.instrument is None else seen.instrument.dense() @ field
    if seen.noise.correlation is not None:
        return total + stats.multivariate_normal.logpdf(seen.data, signal, CORRELATED)
    if log_noise is not None:
        total += stats.norm.logpdf(log_noise, 0, 1.5)
    return total + log_likelihood(seen.likelihood, seen.data, signal, np.exp(log_noise or 0))


def coordinates_of(problem, kind):
    if kind == "prior":
        return Coordinates.of_prior(problem.field_prior)
    if kind == "guess":
        return guess_coordinates(problem)
    return filter_coordinates(problem, solve(problem, FilterSettings("exact", max_iterations=10)))


def derivative(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "guess") for name in CASES]
    + [("sphere", "prior"), ("line", "filter"), ("matrix", "filter"), ("bent", "filter")],
)
def test_log_density_jacobian_and_gradient(name, kind):
    problem = make(name)
    check_density(
        problem, coordinates_of(problem, kind), Slots() if kind == "filter" else constants
    )


@pytest.mark.parametrize("space", [pml.Grid((4, 3), periodic=False), pml.Sphere(2, remainder=True)])
def test_coordinates_from_coarse_pixels_to_fine(space, monkeypatch):
    monkeypatch.setattr(from_gaussian, "DENSE_SIZE", 0)
    monkeypatch.setattr(pixels.Pixels, "suits", lambda *arguments: True)
    rng = np.random.default_rng(0)
    data, height = np.exp(rng.normal(size=space.shape)), rng.normal(size=space.shape)
    data.flat[::5] = np.nan
    problem = pml.Problem(space, data, covariates={"height": height})
    coordinates = guess_coordinates(problem)
    check_density(problem, coordinates, Slots())
    moved = coordinates.log_power + rng.normal(size=coordinates.log_power.size)
    mapping, z = coordinates.mapping(moved, -0.7, None, np, None), rng.normal(size=space.n_modes)
    np.testing.assert_allclose(mapping.white(mapping.modes(z)), z, atol=1e-8)


def test_sums_of_the_data_give_the_wiener_filter_at_another_spectrum(monkeypatch):
    monkeypatch.setattr(from_gaussian, "DENSE_SIZE", 0)
    problem = pml.simulate("gaussian", size=200, response=pml.Beam(0.1)).problem
    guess, field = coordinates_of(problem, "filter"), problem.field_prior
    moved = guess.log_power + np.linspace(-1, 3, guess.log_power.size)
    mapping = guess.mapping(moved, None, field.bands.of_mode, np, None)
    mean = mapping.modes(np.zeros(200))
    root = np.array([mapping.modes(z) - mean for z in np.eye(200)])
    seen = problem.measurement.whitened.dense() @ basis(problem.space) * field.amplitude(moved)
    precision = np.eye(200) + seen.T @ seen
    residual = problem.measurement.noise.whiten(problem.data - problem.offset)
    assert guess.pseudo_data.data.size == 32
    np.testing.assert_allclose(root @ precision @ root.T, np.eye(200), atol=0.02)
    np.testing.assert_allclose(root @ (precision @ mean - residual @ seen), 0, atol=0.05)


def test_pixel_coordinates_whiten_a_precise_map_with_a_gap():
    data = pml.simulate("rough", size=24, noise=0.01, link="identity").data
    problem = pml.Problem(pml.Grid(data.shape), data, 0.01, link="identity")
    guess = coordinates_of(problem, "filter")
    mapping = guess.mapping(guess.log_power, None, None, np, None)
    root = np.array([mapping.modes(z) - guess.mean for z in np.eye(data.size)])
    seen = basis(problem.space)[np.isfinite(data).ravel()] / 0.01
    seen = seen * problem.field_prior.amplitude(guess.log_power)
    precision = np.eye(data.size) + seen.T @ seen
    assert np.linalg.cond(precision) > 1000 and np.linalg.cond(root @ precision @ root.T) < 5


def check_density(problem, coordinates, lift):
    model, rng = assemble(problem, coordinates, lift), np.random.default_rng(2)
    names, shapes = zip(*((rv.name, rv.type.shape) for rv in model.free_RVs), strict=True)
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    logp = model.logp()
    compiled = pytensor.function(model.value_vars, [logp, *pt.grad(logp, model.value_vars)])

    def split(z):
        parts = zip(names, np.split(z, edges[:-1], axis=-1), shapes, strict=True)
        return {name: part.reshape(z.shape[:-1] + shape) for name, part, shape in parts}

    def natural(z):
        decoded = coordinates.decode(split(z), problem.field_prior.bands.of_mode)
        values = dict(zip(("log_power", "log_noise", "modes"), decoded, strict=True))
        values["standard_coefficients"] = coordinates.decode_coefficients(split(z))
        return np.hstack([values[name].reshape(*z.shape[:-1], -1) for name in names])

    differences = []
    for z in rng.normal(0, 0.3, (2, edges[-1])):
        value, *gradient = compiled(*split(z).values())
        jacobian = derivative(natural, z, np.eye(z.size))
        expected = log_posterior(problem, **split(natural(z))) + np.linalg.slogdet(jacobian)[1]
        differences.append(value - expected)
    assert differences[0] == pytest.approx(differences[1], abs=1e-5)

    direction = rng.standard_normal(z.size)
    slope = derivative(lambda z: compiled(*split(z).values())[0], z, direction)
    assert np.hstack(gradient) @ direction == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("name", ["line", "large", "few", "bent"])
def test_the_model_starts_at_the_guess_and_pickles(name):
    model = pickle.loads(cloudpickle.dumps(pml.build_model(make(name))))
    start = model.initial_point()
    np.testing.assert_allclose(start["log_power_white__"], 0, atol=1e-8)
    guess, problem = filter_coordinates(make(name), solve(make(name))), make(name)
    white = {key.removesuffix("_white__"): np.asarray(value) for key, value in start.items()}
    modes = guess.decode(white, problem.field_prior.bands.of_mode)[2]
    np.testing.assert_allclose(modes, guess.mean, atol=1e-6)
    assert model.named_vars_to_dims["log_field"][0] == "x"
    assert "SmoothInverseGamma" in model.str_repr()


@pytest.mark.parametrize("seed", range(3))
def test_the_shear_hides_fine_ripples_from_a_beam(seed):
    """Ripples of rms 0.5 raise a blurred exp(s) by 13%, unless the broad modes give way."""
    problem = pml.simulate("mild", size=48, response=pml.Beam(0.1), noise=0.03, seed=seed).problem
    guess, field = coordinates_of(problem, "filter"), problem.field_prior
    amplitude = field.amplitude(guess.log_power)
    rippled = guess.mean + 0.5 * (problem.space.k == 24) / amplitude

    def signal(modes):
        return problem.measurement.signal(field.offset + basis(problem.space) @ (amplitude * modes))

    bent = [signal(x + guess.shear.shift(x, np.ones(x.size))) for x in (rippled, guess.mean)]
    assert np.mean(signal(rippled) / signal(guess.mean)) == pytest.approx(1.13, abs=0.02)
    assert np.mean(bent[0] / bent[1]) == pytest.approx(1, abs=0.02)


def transform(space):
    shape = (np.prod(space.domain_shape), space.n_modes)
    return ops.Linear(LinearMap(shape, space.synthesize, space.adjoint))


@pytest.mark.parametrize(
    "space", [pml.Grid(7), pml.Grid(8), pml.Grid((4, 7)), pml.Grid((3, 2, 5)), pml.Sphere(2)]
)
def test_the_transform_and_its_gradient(space):
    op, rng = pickle.loads(pickle.dumps(transform(space))), np.random.default_rng(0)
    modes = rng.standard_normal((2, space.n_modes))
    np.testing.assert_allclose(op(modes).eval(), modes @ basis(space).T, atol=1e-10)
    pytensor.gradient.verify_grad(op, [modes[0]], rng=rng)


def test_the_transform_runs_under_numba_without_a_warning():
    space, modes = pml.Sphere(2), pt.dvector()
    pixels = transform(space)(modes)
    gradient = pt.grad(None, modes, known_grads={pixels: pixels})
    x = np.arange(space.n_modes, dtype=float)
    result = pytensor.function([modes], gradient, mode="NUMBA")(x)
    np.testing.assert_allclose(result, basis(space).T @ basis(space) @ x)


@pytest.mark.parametrize("shape", [(4, 7), (9, 6)])
def test_a_small_plane_behind_a_lopsided_psf_needs_no_python(shape):
    space, rng = pml.Grid(shape, periodic=False), np.random.default_rng(0)
    seen = (pml.Points(rng.random((9, 2))) @ pml.Beam(kernel=rng.random((3, 4)))).on(space)
    whole = seen.rows(np.array([0, 2, 3, 8])) @ synthesis(space)
    for operator in (whole, whole.T):
        x = rng.standard_normal(operator.shape[1])
        np.testing.assert_allclose(in_machine_code(operator)(x), operator.forward(x), atol=1e-12)
    assert in_machine_code(synthesis(pml.Grid((3, 2, 5)))) is None


def test_large_fields_use_no_dense_transform():
    with pm.Model():
        field = pml.gaussian_field("s", pml.Grid((128, 128)))
    graph = pytensor.graph.traversal.ancestors([field])
    assert max(np.size(getattr(node, "data", 0)) for node in graph) == 128**2


def test_problems_share_a_compiled_model_only_if_their_maps_do():
    def compiled(seed, points):
        data = np.random.default_rng(seed).uniform(1, 2, 300)
        problem = pml.Problem(pml.Grid(300), data, 0.1 + seed, pml.Points(points), bands=2)
        slots = Slots()
        model = assemble(problem, Coordinates.of_prior(problem.field_prior), slots)
        with borrowed("test", model, slots, object) as token:
            return token

    points = np.linspace(0, 1, 300)
    assert compiled(0, points) is compiled(1, points)
    assert compiled(0, points) is not compiled(0, points**2)


def test_a_low_rank_root_whitens_the_stiff_directions():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((20, 600))
    precision = np.eye(600) + rows.T @ rows
    root = whitening(lambda x: x @ precision, np.diag(np.linalg.inv(precision)))
    matrix = root(np.eye(600))
    np.testing.assert_allclose(matrix @ precision @ matrix.T, np.eye(600), atol=1e-8)
    np.testing.assert_allclose(root.squared()(precision), np.eye(600), atol=1e-8)
    np.testing.assert_allclose(root.inverse()(matrix), np.eye(600), atol=1e-8)
    assert root.log_det() == pytest.approx(-np.linalg.slogdet(precision)[1] / 2)


def test_prior_predictive():
    problem = pml.Problem(pml.Grid(8), np.arange(8.0), 0.3, link="identity")
    prior = problem.field_prior.spectrum
    drawn = pm.sample_prior_predictive(400, model=pml.build_model(problem), random_seed=0)
    log_power = drawn.prior["log_power"].values[0]
    monopole = stats.invgamma(prior.alpha[0] - 1, scale=prior.q[0])
    noise = (drawn.prior_predictive["data"].values - drawn.prior["log_field"].values) / 0.3
    assert stats.kstest(np.exp(log_power[:, 0]), monopole.cdf).pvalue > 1e-3
    for normal in (noise, drawn.prior["modes"].values):
        assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("prior", "count"), [(pml.SpectrumPrior(), 3000), (pml.SpectrumPrior(2, 0.1), 200)]
)
def test_prior_draws_follow_the_prior(prior, count):
    prior = pml.Problem(pml.Grid(4), np.ones(4), 1, prior=prior).field_prior.spectrum
    rng = np.random.default_rng(0)
    draws = np.array([draw_log_power(prior, rng) for _ in range(count)])
    # By parts, E[gradient] = 0 and E[p gradient] = 1 under any density that vanishes at infinity.
    gradients = np.array([prior.gradient(p) for p in draws])
    for values in (gradients, (draws - draws.mean(axis=0)) * gradients - 1):
        assert (np.abs(values.mean(axis=0)) < 4 * stats.sem(values)).all()


def test_an_improper_prior_cannot_be_drawn_from():
    with pytest.raises(pml.InputError, match="improper"):
        pm.draw(pml.build_model(make("paper"))["log_power"])


def test_two_fields_in_a_model_of_ones_own():
    counts = np.array([3, 0, 5, 9, 2, 1])
    guess = {"guess": np.log(counts + 0.5), "guess_sd": (counts + 0.5) ** -0.5}
    with pm.Model() as model:
        s = pml.gaussian_field("s", pml.Grid(6, periodic=False), **guess)
        gain = pml.gaussian_field("gain", pml.Grid(3), pml.KnownSpectrum(power_law))
        pm.Poisson("counts", pt.exp(s + gain.repeat(2)), observed=counts)
    assert [rv.name for rv in model.free_RVs] == ["s_log_power", "s_modes", "gain_modes"]
    assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
    draws = pm.draw(gain, 2000, random_seed=0)
    assert draws.var() == pytest.approx(power_law(np.array([0, 1, 1])).sum(), rel=0.1)


def test_bad_input():
    with pytest.raises(pml.InputError, match="needs a Problem"):
        pml.build_model(np.ones(4))
    with pytest.raises(pml.InputError, match="inside `with pm.Model"):
        pml.gaussian_field("s", pml.Grid(4))
    with pm.Model(), pytest.raises(pml.InputError, match="both guess and guess_sd"):
        pml.gaussian_field("s", pml.Grid(4), guess=np.ones(4))
    with pm.Model(), pytest.raises(pml.InputError, match="Grid or a Sphere"):
        pml.gaussian_field("s", (4, 4))
