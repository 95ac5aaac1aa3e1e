"""Each of the sampler's moves leaves a known posterior as it is, and would not under a wrong rule.

A move is applied to many exact, independent draws, so the Monte Carlo error is known.
"""

from functools import cache
from types import FunctionType

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pm_lognormal as pml
from pm_lognormal.backend import chains, jump_step, jumps, transitions
from pm_lognormal.backend.compiling import without_compiler
from pm_lognormal.backend.jump_step import jump_notes
from pm_lognormal.backend.metric import Metric

DATA, COUNT = np.array([1.3, -0.4, 0.9]), 4000
PROBLEM = pml.Problem(
    pml.Grid(3), DATA, prior=pml.SpectrumPrior(curvature_variance=1.0), link="identity", offset=0.0
)


def log_posterior(hyper):
    """Of two log powers and the log of the noise's factor. The field is integrated out."""
    noise = (PROBLEM.measurement.noise.sd[0] * np.exp(hyper[..., 2])) ** 2
    level, rest = (3 * np.exp(hyper[..., band]) + noise for band in (0, 1))
    misfit = 3 * DATA.mean() ** 2 / level + 3 * DATA.var() / rest + np.log(level * rest**2)
    prior = stats.norm.logpdf(hyper[..., 2], 0, 1.5)
    return prior - PROBLEM.field_prior.spectrum.energy(hyper[..., :2]) - misfit / 2


@cache
def exact_draws():
    """The fine power explains the scatter in some, and the noise in others."""
    axes = np.arange(-5, 9, 0.1), np.arange(-18, 6, 0.1), np.arange(-7, 6, 0.1)
    cells, rng = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3), np.random.default_rng(0)
    chosen = rng.choice(len(cells), 2 * COUNT, p=special.softmax(log_posterior(cells)))
    return np.split(cells[chosen] + rng.uniform(-0.05, 0.05, (2 * COUNT, 3)), 2)


def are_alike(draws, exact):
    return all(stats.ks_2samp(a, b).pvalue > 1e-4 for a, b in zip(draws.T, exact.T, strict=True))


@cache
def model_and_jumps():
    model = pml.build_model(PROBLEM)
    return model, jump_notes(model)[0].make()


def jump(model, hyper, rng):
    """On a model of the evidence that is plainly wrong, as a real one may be."""
    poor = model._replace(squares=3 * model.squares)
    white, log_ratio = jumps.propose(poor, (hyper - model.origin) @ model.inverse_root, 8, rng)
    return model.origin + white @ model.root, log_ratio


MOVES = {
    "redraw": lambda model, hyper, rng: jumps._redrawn(model, hyper, rng.uniform(0.2, 1), rng),
    "glide": lambda model, hyper, rng: jumps._glided(model, hyper, 0.3, rng),
    "jump": jump,
}


@pytest.mark.parametrize("right", [True, False])
@pytest.mark.parametrize("move", MOVES)
def test_a_proposal_keeps_the_posterior_only_with_its_hastings_ratio(move, right):
    (start, others), model, rng = exact_draws(), model_and_jumps()[1], np.random.default_rng(1)
    draws = start.copy()
    for _ in range(6):
        trials, log_ratios = map(
            np.array, zip(*(MOVES[move](model, x, rng) for x in draws), strict=True)
        )
        with np.errstate(invalid="ignore"):
            gain = log_posterior(trials) - log_posterior(draws) + right * log_ratios
        taken = gain > -rng.exponential(size=COUNT)
        draws[taken] = trials[taken]
    assert np.mean((draws != start).any(axis=1)) > 0.9
    assert are_alike(draws, others) == right


@pytest.mark.parametrize("right", [True, False])
def test_the_pymc_step_alone_samples_spectrum_and_noise(right, monkeypatch):
    """Here the white modes are independent of both, so they may stay as they are."""
    if not right:
        monkeypatch.setattr(jump_step, "propose", lambda *given: (jumps.propose(*given)[0], 0.0))
    (model, moves), draws = model_and_jumps(), []
    with without_compiler():
        step, point = pml.SpectrumJump(model=model), model.initial_point()
    step.rng = np.random.default_rng(0)
    for number in range(1300):
        step.tune, point = number < 100, step.step(point)[0]
        draws.append(np.append(point["log_power_white__"], point["log_noise_white__"]))
    assert are_alike(moves.origin + draws[100::2] @ moves.root, exact_draws()[1]) == right


def our_own_draws():
    found = pml.fit(PROBLEM, "nuts", draws=4000)["posterior"]
    factor = found["noise_sd"].data / PROBLEM.measurement.noise.sd[0]
    return np.dstack([found["log_power"].data, np.log(factor)])[:, ::10].reshape(-1, 3)


@pytest.mark.long
def test_our_own_chains_sample_spectrum_and_noise():
    assert are_alike(our_own_draws(), exact_draws()[1])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")
@pytest.mark.parametrize("right", [True, False])
def test_their_jumps_alone_do_so_too(right, monkeypatch):
    """Trajectories would hide a wrong rule, so they end with the warm-up."""
    names = vars(transitions) | {"_trajectory": lambda *_: None}
    if not right:
        names["propose"] = lambda *given: (jumps.propose(*given)[0], 0.0)
    jumps_alone = FunctionType(transitions.advance.py_func.__code__, names)

    def advance(*given):
        *_, gains, _ = given
        return (transitions.advance if gains.any() else jumps_alone)(*given)

    monkeypatch.setattr(chains, "advance", advance)
    assert are_alike(our_own_draws(), exact_draws()[1]) == right


@pytest.mark.long
def test_the_step_joins_nuts_in_a_model_of_ones_own():
    with pm.Model(), without_compiler():
        prior = pml.SpectrumPrior(curvature_variance=pm.LogNormal("variance", 0, 0.3))
        s = pml.gaussian_field("s", pml.Grid(6), prior, monopole=False)
        t = pml.gaussian_field("t", pml.Grid(6), guess=np.zeros(6), guess_sd=1.0)
        pm.Normal("y", s + t, 1.0, observed=np.zeros(6))
        step = [pm.NUTS(max_treedepth=2, early_max_treedepth=2), pml.SpectrumJump()]
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(10, tune=30, step=step, random_seed=0, **options)
    assert trace.sample_stats["jumps"].mean() > 4  # more than one field alone could take


def test_the_step_needs_a_spectrum_to_move():
    with pm.Model(), pytest.raises(pml.InputError, match="nothing to move"):
        pml.gaussian_field("s", pml.Grid(4), pml.KnownSpectrum(lambda k: 1 / (1 + k**2)))
        pml.SpectrumJump()


def test_trials_correct_a_poor_model_of_the_evidence():
    (first, second), model = exact_draws(), model_and_jumps()[1]
    poor = model._replace(squares=5 * model.squares, counts=model.counts + 2)
    white = [(x - model.origin) @ model.inverse_root for x in (first, second)]
    trials = np.column_stack([*white, log_posterior(second) - log_posterior(first)])

    def error(model):
        return np.std([jumps.energy(model, x) for x in first[-500:]] + log_posterior(first[-500:]))

    assert error(poor) > 1 and error(jumps.corrected(poor, trials[:300])) < 0.1


@numba.cfunc("int64(voidptr, voidptr, voidptr, voidptr)")
def wall(entries, slots, prepared, output):
    """Each entry is the log of a gamma variate of shape 0.3: open below, and steep above."""
    x, found = numba.carray(entries, 2, np.float64), numba.carray(output, 3, np.float64)
    first, second = x[0], x[1]
    found[0], found[1] = 0.3 - np.exp(first), 0.3 - np.exp(second)
    found[2] = 0.3 * (first + second) - np.exp(first) - np.exp(second)
    return 0


METRIC = Metric(
    np.array([-2.0, -3.0]), np.array([3.0, 4.0]), np.array([[0.6, 0.8]]), np.full(1, 0.4)
)
WALL = transitions.Target(0, wall.address, np.zeros(0), np.zeros(0), np.zeros(0), METRIC)


def test_trajectories_keep_a_posterior_with_a_wall_and_do_not_diverge():
    rng, pace, draws, counts = np.random.default_rng(0), transitions.Pace(0.8, 0, 0, 4), [], 0
    for start in np.log(rng.gamma(0.3, size=(3 * COUNT, 2))):
        position = METRIC.position(start)
        found = transitions.advance(WALL, position, pace, jumps.NO_JUMPS, 0.8, np.zeros(1), rng)
        draws.append(found[0][0])
        counts += found[2][0]
    assert all(stats.kstest(x, stats.loggamma(0.3).cdf).pvalue > 1e-4 for x in np.transpose(draws))
    counts = dict(zip(transitions.STATISTICS, counts / len(draws), strict=True))
    assert counts["diverging"] < 1e-3 and counts["acceptance_rate"] < 0.7  # many were halved


def test_a_halved_step_is_taken_only_if_it_leads_back():
    rng, outcomes, spare = np.random.default_rng(0), [], np.empty((4, 2))
    for start in np.log(rng.gamma(0.3, size=(500, 2))):
        point, calls = np.vstack([METRIC.position(start), rng.normal(size=(3, 2))]), np.zeros(1)
        transitions._evaluate(WALL, point, np.zeros(0))
        first = point.copy()
        outcome = transitions._step(WALL, point, spare, 0.8, calls)
        transitions._step(WALL, point, spare, -0.8, np.zeros(1))
        assert np.allclose(point[:2], first[:2]) == (outcome == transitions._TAKEN)
        outcomes.append((outcome, calls[0] > 1))
    assert {(transitions._TAKEN, True), (transitions._IRREVERSIBLE, True)} <= set(outcomes)


def test_the_metric_finds_a_stiff_direction_from_few_draws():
    rng = np.random.default_rng(0)
    stiff, scale = rng.normal(size=200), np.exp(rng.normal(size=200))
    precision = (np.eye(200) + np.outer(stiff, stiff) / 4) / np.outer(scale, scale)
    draws = rng.multivariate_normal(np.zeros(200), np.linalg.inv(precision), 150)
    metric = Metric.of(draws + 5, -draws @ precision)
    root = np.array([metric.entries(z) for z in np.eye(200)]) - metric.centre
    assert np.linalg.cond(root @ precision @ root.T) < 10  # it is 50 with the scales alone
    assert np.abs(metric.position(np.full(200, 5.0))).max() < 0.2
