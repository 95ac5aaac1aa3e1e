"""Run the iteration, average over the hyperparameters, and sum the draws up."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...estimate import Cavities, Estimate
from ...likelihoods.counts import Counts
from ...problem import Problem
from ...progress import Report
from ...resources import one_blas_thread
from ...settings import FilterSettings
from ..checkpoint import Checkpoint
from ..engine import noise_warnings
from ..hyper import HyperPrior
from ..marginal.average import hyper_summary
from ..marginal.evidence import Evidence, Visit
from ..marginal.walkers import Walkers, representatives
from ..variates import Variates
from .batches import in_batches
from .cavities import data_squares, is_factored, linear_cavities
from .data_space import Factor
from .draws import draw_coefficients, draw_pairs
from .information import FISHER_PROBES
from .iteration import Iterate, first_iterate, has_converged, step
from .linear_model import Tolerance, squares
from .linearisation import Linearisation, Posterior
from .moments import exact_moments
from .plan import make_plan
from .remainder import Remainder
from .scoring import Scoring
from .summary import marginals

_MOST_STEPS = 150
_PROBE_ERROR = 0.05  # of a solve, in posterior sd
_LEAST_FISHER_PROBES, _MOST_DATA_PROBES = 32, 512
_FAINT_SD = 1.0  # of s at a typical pixel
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
        first = Linearisation(problem, plan, settings.seed, Scoring(problem.measurement.stand_in))
        linearisation, peak, last, following = _iterate(first, settings, saved, store, report)
        linearisation.solver.unsolved = 0  # later steps have made up for those
        peak, fisher, paired_variance, cavities = _probe(linearisation, peak, report)
        rng = np.random.default_rng([settings.seed, 0, 0, 1])
        cloud, hyper = _sample(linearisation, peak, fisher, rng)
        slopes = draw_coefficients(peak, plan.pairs, rng)
        fields, unsettled = _draw(linearisation, peak, hyper, slopes, finished, last, store, report)
        paired_variance += peak.regression.variance_from(peak.model, slopes - peak.coefficients)
        seen = linearisation.sensitivity.coverage > 0
        summary = marginals(fields, peak.moments.variance, paired_variance, seen)

    # First one of each pair, so that neighbours in the result are independent.
    kept = np.arange(len(fields)).reshape(-1, 2).T.ravel()[:draws]
    failure = _failure(following, linearisation.solver.unsolved, unsettled / len(fields))
    faint = _faint_warnings(problem, summary.variance[seen])
    diagnostics = {"solver": plan.solver, "iterations": int(following.steps)}
    diagnostics["narrow_warning"] = len(faint)
    coefficients = peak.regression.summary(peak.model, peak.coefficients, slopes[kept])
    return Estimate(
        mean=summary.mean,
        variance=summary.variance,
        quantiles=summary.quantiles,
        linked_moments=(summary.linked_mean, summary.linked_sd),
        field_draws=fields[kept][None],
        coefficients=coefficients if problem.covariates else None,
        cavities=cavities,
        converged=not failure,
        failure=failure,
        diagnostics=diagnostics | ({"probes": plan.probes} if plan.solver == "matrix-free" else {}),
        warnings=noise_warnings(problem, peak.moments.resolved, cloud.mean(axis=0)) + faint,
        **hyper_summary(problem, cloud, hyper[kept // 2]),
    )


def _iterate(
    linearisation: Linearisation,
    settings: FilterSettings,
    saved: dict[str, Array],
    store: Checkpoint,
    report: Report,
) -> tuple[Linearisation, Posterior, Iterate, Iterate]:
    """The last posterior, the iterate that gives it, and the one that would follow."""
    now = Iterate(**saved) if saved else first_iterate(linearisation, settings.start)
    while True:
        last = now.steps + 1 >= (settings.max_iterations or _MOST_STEPS)
        if not saved:  # the saved state may also hold draws
            store.offer(vars(now))
        cooled = replace(now, temperature=np.array(1.0)) if last else now
        linearisation = linearisation.about(now.log_level, now.hyper, float(cooled.temperature))
        posterior, following = step(linearisation, cooled)
        reduced, distance = posterior.chi_square / linearisation.white_data.size, following.distance
        report(f"step {following.steps}: chi-square {reduced:.3g}, {distance:.2g} sd to go")
        if last or has_converged(following):
            return linearisation, posterior, now, following
        now, saved = following, {}


def _probe(
    linearisation: Linearisation, peak: Posterior, report: Report
) -> tuple[Posterior, Array, Array, Cavities]:
    """The posterior with a precise variance, the Fisher matrix, the variance as the probes of
    the draws alone give it, and the cavities."""
    moments, model, plan = peak.moments, peak.model, linearisation.plan
    tolerance = Tolerance.of(_PROBE_ERROR, moments.resolved.sum(), moments.variance)
    count = max(plan.pairs, _LEAST_FISHER_PROBES if isinstance(peak.solve, Factor) else plan.probes)

    def solved(rows: slice) -> tuple[Array, Array]:
        probes = linearisation.probes(rows)
        return probes.prior, peak.solve(model, probes.prior, probes.noise, tolerance, None)

    done, total, paired, priors, posteriors = 0, 0 * model.gain, 0 * model.gain, [], []
    seen, of_data = 0, np.zeros((2, linearisation.white_data.size))
    for prior, posterior in in_batches(solved, count, linearisation.solver.batch):
        fields = model.to_field(posterior)
        total += squares(fields) / count
        paired += squares(fields[: max(0, plan.pairs - done)]) / plan.pairs
        if done < max(_LEAST_FISHER_PROBES, min(plan.pairs, FISHER_PROBES)):
            priors.append(prior.astype(np.float32))
            posteriors.append(posterior.astype(np.float32))
        if seen < _MOST_DATA_PROBES and not is_factored(linearisation, peak):
            of_data += data_squares(linearisation, peak, slice(seen, seen + len(prior)), fields)
            seen += len(prior)
        done += len(prior)
        report(f"probing, {100 * done // count}%")
    if isinstance(peak.solve, Factor):
        total = exact_moments(peak.solve, linearisation.field.bands).variance
    total += squares(peak.regression.directions(model))
    fisher = linearisation.fisher(peak, np.vstack(priors), np.vstack(posteriors))
    cavities = linear_cavities(linearisation, peak, of_data / max(1, seen), seen)
    return replace(peak, moments=replace(moments, variance=total)), fisher, paired, cavities


def _sample(
    linearisation: Linearisation, peak: Posterior, fisher: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Many draws of the hyperparameters, and one of them for each pair of fields."""
    prior, at = HyperPrior(linearisation.problem), peak.hyper
    visit = Visit(at, peak.gradient + prior.gradient(at))
    evidence = Evidence.of(prior, at, Variates.of_information(fisher), [visit])
    remainder = Remainder(linearisation.field, at, fisher, peak.moments.resolved)
    cloud = Walkers(at).sample(evidence := replace(evidence, apparent=remainder.added_to))
    pairs = linearisation.plan.pairs
    return cloud, rng.permutation(
        np.resize(representatives(evidence, cloud, pairs), (pairs, at.size))
    )


def _draw(
    linearisation: Linearisation,
    peak: Posterior,
    hyper: Array,
    coefficients: Array,
    finished: Array,
    last: Iterate,
    store: Checkpoint,
    report: Report,
) -> tuple[Array, int]:
    """Two fields for each row of `hyper`, going on from the `finished`; and how many do not fit."""

    def drawn(rows: slice) -> tuple[Array, int]:
        own = coefficients[2 * rows.start : 2 * rows.stop]
        return draw_pairs(linearisation, peak, linearisation.probes(rows), hyper[rows], own)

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


def _faint_warnings(problem: Problem, variance: Array) -> list[str]:
    """A linear model cannot follow s far below the background, and so rates the power too low."""
    sd = float(np.sqrt(np.median(variance)))
    if sd < _FAINT_SD or not isinstance(problem.measurement.likelihood, Counts):
        return []
    return [
        "The error bars are likely too narrow, and the spectrum too low, because most of the field "
        f'is too faint for these counts (log sd {sd:.2f}): check them with method="nuts".'
    ]


def _failure(end: Iterate, unsolved: int, unsettled: float) -> str:
    advice = "check the noise level and the response"
    if not has_converged(end):
        moved = f"the linearisation still moved {end.distance:.2g} sd after {end.steps} iterations"
        return f"{moved}; raise max_iterations, or {advice}"
    if unsettled > _MOST_UNSETTLED:
        return f"{unsettled:.0%} of the draws could not be made to fit the data; {advice}"
    if unsolved:
        return f"conjugate gradients did not end, since the signal to noise is too high; {advice}"
    return ""
