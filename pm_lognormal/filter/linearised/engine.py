"""Run the iteration, average over the hyperparameters, and sum the draws up."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...estimate import Estimate
from ...hyperparameters import SPECTRUM, noise_factor
from ...problem import Problem
from ...progress import Report
from ...resources import one_blas_thread
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..engine import noise_warnings
from ..hyper import HyperPrior
from .batches import in_batches
from .data_space import DataSpace, Factor
from .draws import draw_pairs
from .information import FISHER_PROBES
from .iteration import TOLERANCE, Iterate, first_iterate, step
from .linear_model import Tolerance, squares
from .linearisation import Linearisation, Posterior
from .mode_space import ModeSpace
from .moments import exact_moments
from .plan import Plan, make_plan
from .sensitivity import Sensitivity
from .spectra import Evidence, sample_hyper, stratified
from .summary import marginals

_MOST_STEPS = 150
_PROBE_ERROR = 0.05  # of a solve, in posterior sd
_LEAST_FISHER_PROBES = 32
_MOST_UNSETTLED = 0.05  # of the draws


def linearises(problem: Problem) -> bool:
    """Whether the data mix the pixels of exp(s), through an instrument or through their noise."""
    measurement = problem.measurement
    on_pixels = measurement.instrument is not None or problem.response is None
    return on_pixels and not (measurement.link.is_linear or measurement.is_local)


def linearised_estimate(
    problem: Problem, settings: FilterSettings, draws: int, asked: bool, report: Report
) -> Estimate:
    """`draws` is a number that the user has `asked` for, or else the most that can be kept."""
    plan = make_plan(problem, settings, draws, asked)
    identity = {"method": "marginal", "seed": settings.seed, **vars(plan)}
    with (
        Checkpoint(settings.checkpoint, settings.resume, problem, identity) as store,
        one_blas_thread(),
    ):
        saved = store.load() or {}
        finished = saved.pop("fields", np.zeros((0, np.prod(problem.space.domain_shape))))
        linearisation = _set_up(problem, plan, settings.seed)
        peak, last, distance = _iterate(linearisation, plan, settings, saved, store, report)
        linearisation.solver.unsolved = 0  # later steps have made up for those
        peak, fisher, paired_variance = _probe(linearisation, plan, peak, report)
        chain, hyper = _sample(linearisation, plan, peak, fisher)
        fields, unsettled = _draw(linearisation, peak, hyper, finished, last, store, report)
        summary = marginals(fields, peak.moments.variance, paired_variance)

    # First one of each pair, so that neighbours in the result are independent.
    kept = np.arange(len(fields)).reshape(-1, 2).T.ravel()[:draws]
    hyper, centre = hyper[kept // 2][None], chain.mean(axis=0)
    steps, unsolved = int(last.steps) + 1, linearisation.solver.unsolved
    failure = _failure(steps, distance, unsolved, unsettled / len(fields))
    changes = chain[:, SPECTRUM] - centre[SPECTRUM]
    diagnostics = {"solver": plan.solver, "iterations": steps}
    return Estimate(
        mean=summary.mean,
        variance=summary.variance,
        quantiles=summary.quantiles,
        linked_moments=(summary.linked_mean, summary.linked_sd),
        log_power=centre[SPECTRUM],
        log_power_cov=changes.T @ changes / len(changes),
        field_draws=fields[kept][None],
        log_power_draws=hyper[..., SPECTRUM],
        noise_factor=float(noise_factor(centre)),
        noise_factor_draws=noise_factor(hyper) if problem.measurement.noise.inferred else None,
        converged=not failure,
        failure=failure,
        diagnostics=diagnostics | ({"probes": plan.probes} if plan.solver == "matrix-free" else {}),
        warnings=noise_warnings(problem, peak.moments.resolved, centre),
    )


def _set_up(problem: Problem, plan: Plan, seed: int) -> Linearisation:
    measurement, sensitivity = problem.measurement, Sensitivity(problem)
    if plan.solver == "matrix-free":
        return Linearisation(problem, sensitivity, ModeSpace(measurement, sensitivity), False, seed)
    solver = DataSpace(measurement, plan.compress)
    return Linearisation(problem, sensitivity, solver, plan.solver == "exact", seed)


def _iterate(
    linearisation: Linearisation,
    plan: Plan,
    settings: FilterSettings,
    saved: dict[str, Array],
    store: Checkpoint,
    report: Report,
) -> tuple[Posterior, Iterate, float]:
    """The last posterior, the iterate that gives it, and its distance from the solution."""
    probes, most = linearisation.probes(slice(0, plan.step_probes)), settings.max_iterations
    now = Iterate(**saved) if saved else first_iterate(linearisation, probes)
    while True:
        last = now.steps + 1 >= (most or _MOST_STEPS)
        if not saved:  # the saved state may also hold draws
            store.offer(vars(now))
        cooled = replace(now, temperature=np.array(1.0)) if last else now
        posterior, following = step(linearisation, probes, cooled)
        reduced, distance = posterior.chi_square / linearisation.white_data.size, following.distance
        report(f"step {following.steps}: chi-square {reduced:.3g}, {distance:.2g} sd to go")
        if last or distance < TOLERANCE:
            return posterior, now, float(distance)
        now, saved = following, {}


def _probe(
    linearisation: Linearisation, plan: Plan, peak: Posterior, report: Report
) -> tuple[Posterior, Array, Array]:
    """The posterior with a precise variance, the Fisher matrix, and the variance as the probes
    of the draws alone give it."""
    moments, model = peak.moments, peak.model
    tolerance = Tolerance.of(_PROBE_ERROR, moments.resolved.sum(), moments.variance)
    count = max(plan.pairs, _LEAST_FISHER_PROBES if isinstance(peak.solve, Factor) else plan.probes)

    def solved(rows: slice) -> tuple[Array, Array]:
        probes = linearisation.probes(rows)
        return probes.prior, peak.solve(model, probes.prior, probes.noise, tolerance, None)

    done, total, paired, priors, posteriors = 0, 0 * model.gain, 0 * model.gain, [], []
    for prior, posterior in in_batches(solved, count, linearisation.solver.batch):
        fields = model.to_field(posterior)
        total += squares(fields) / count
        paired += squares(fields[: max(0, plan.pairs - done)]) / plan.pairs
        if done < max(_LEAST_FISHER_PROBES, min(plan.pairs, FISHER_PROBES)):
            priors.append(prior.astype(np.float32))
            posteriors.append(posterior.astype(np.float32))
        done += len(prior)
        report(f"probing, {100 * done // count}%")
    if isinstance(peak.solve, Factor):
        total = exact_moments(peak.solve, linearisation.field.bands).variance
    fisher = linearisation.fisher(peak, np.vstack(priors), np.vstack(posteriors))
    return replace(peak, moments=replace(moments, variance=total)), fisher, paired


def _sample(
    linearisation: Linearisation, plan: Plan, peak: Posterior, fisher: Array
) -> tuple[Array, Array]:
    """Many draws of the hyperparameters, and one of them for each pair of fields."""
    field, resolved = linearisation.field, peak.moments.resolved
    rng = np.random.default_rng([linearisation.seed, 0, 0, 1])
    evidence = Evidence(field, peak.hyper, peak.gradient, fisher, resolved)
    chain = sample_hyper(evidence, HyperPrior(linearisation.problem), rng)
    unresolved = np.exp(chain[:, SPECTRUM])[:, 1:] @ (field.bands.modes - resolved)[1:]
    return chain, stratified(chain, unresolved, plan.pairs, rng)


def _draw(
    linearisation: Linearisation,
    peak: Posterior,
    hyper: Array,
    finished: Array,
    last: Iterate,
    store: Checkpoint,
    report: Report,
) -> tuple[Array, int]:
    """Two fields for each row of `hyper`, going on from the `finished`; and how many do not fit."""

    def drawn(rows: slice) -> tuple[Array, int]:
        return draw_pairs(linearisation, peak, linearisation.probes(rows), hyper[rows])

    fields, done, unsettled = np.empty((2 * len(hyper), finished.shape[1])), len(finished), 0
    fields[:done] = finished
    batch = max(1, linearisation.solver.batch // 2)
    for block, failed in in_batches(drawn, len(hyper), batch, done // 2):
        fields[done : done + len(block)] = block
        done, unsettled = done + len(block), unsettled + failed
        if not (unsettled or linearisation.solver.unsolved):  # a resumed fit must find them again
            store.offer({**vars(last), "fields": fields[:done]})
        report(f"drawing, {done} of {len(fields)}")
    return fields, unsettled


def _failure(steps: int, distance: float, unsolved: int, unsettled: float) -> str:
    advice = "check the noise level and the response"
    if not distance < TOLERANCE:
        moved = f"the linearisation still moved {distance:.2g} sd after {steps} iterations"
        return f"{moved}; raise max_iterations, or {advice}"
    if unsettled > _MOST_UNSETTLED:
        return f"{unsettled:.0%} of the draws could not be made to fit the data; {advice}"
    if unsolved:
        return f"conjugate gradients did not end, since the signal to noise is too high; {advice}"
    return ""
