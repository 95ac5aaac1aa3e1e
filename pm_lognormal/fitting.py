"""`fit`: check the settings, run an engine, and build the result."""

import math
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .arrays import whole_number
from .errors import ConvergenceWarning, FitWarning, InputError
from .estimate import Estimate
from .filter.checkpoint import is_of_filter
from .filter.engine import filter_estimate, solve
from .filter.linearised import linearised_estimate, linearises
from .filter.marginal import CannotStart, marginal_estimate
from .filter.narrowness import narrow_warning, skewing_sd
from .filter.runaway import map_runaway, runaway
from .filter.solution import Solution
from .filter.stretch import settled
from .likelihoods.censored import Censored
from .measurement.zeros import with_faint_censored, zeros_warning
from .priors.prior import IMPROPER
from .problem import Problem
from .progress import Report, reporter
from .resources import DRAW_BUDGET, one_blas_thread, require_memory
from .responses.response import Points
from .result.build import build_result
from .settings import METHODS, AdviSettings, FilterSettings, NutsSettings, choose
from .spaces.scattered import Scattered

_SCATTERED_DRAWS = 256  # their maps would otherwise take longer than the fit
_MANY_DATA = 4096  # from here on the spectrum is known well enough to need no averaging
_MOST_DATA = 2**16  # past it, only a doubt about the filter's answer is worth thrice the time
_MOST_PIXELS = 2**22  # past it, minutes and gigabytes are the user's to spend: the filter warns
_FEW_POINTS = 1000  # averaging then takes seconds
_BIASING_SD = 0.3  # of s at a typical site: the filter's spectrum is low before its map is skewed


def fit(
    problem: Problem,
    method: str = "auto",
    *,
    seed: int = 0,
    solver: str = "auto",
    draws: int | None = None,
    probes: int | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    family: str | None = None,
    sampler: str | None = None,
    chains: int | None = None,
    tune: int | None = None,
    target_accept: float | None = None,
) -> xr.DataTree:
    """Reconstruct the field and its spectrum. The same seed gives the same result.

    method: "filter" solves the paper's equations; "marginal" corrects them for the spectrum's
        uncertainty and for skew; "advi" fits the PyMC model to the filter's optimum; "nuts"
        samples it. "auto" is "marginal" wherever the filter's error bars are in doubt, as for
        faint data, an inferred noise level, few points, or an instrument under the exp link. It
        is "filter" for an improper prior and elsewhere. The result's `method` names what ran.
    solver: how the filter holds D: "exact", "matrix-free", or "auto" to pick by size.
    draws: posterior draws to keep; by default 1,000, or as many as fit in 128 MiB. For NUTS they
        count per chain, and by default the chains go on until they converge.
    probes: random probes behind the matrix-free error bars; by default as many as make them
        precise to 8%. The draws span no more directions than there are probes.
    max_iterations: the most steps of the filter, or of ADVI.
    progress: show it on standard error; by default only at a terminal or in a notebook.
    checkpoint: a file in which a long filter run saves its state; `resume` goes on from it.
    family: for ADVI, "full-rank" (the paper's approximation), "mean-field" or "joint".
    sampler, chains, tune, target_accept: for NUTS; by default "own", 4, 300 and 0.85. The
        other samplers are "pymc" and "nutpie".
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fit needs a Problem, not {type(problem).__name__}.")
    solving = FilterSettings(solver, seed, probes, max_iterations, checkpoint, resume)
    for_nuts: dict[str, Any] = {"sampler": sampler, "chains": chains, "tune": tune}
    for_nuts["target_accept"] = target_accept
    return _finish(*estimated(problem, method, solving, draws, progress, family, **for_nuts))


class Fitted(NamedTuple):
    problem: Problem  # as it was fitted in the end
    estimate: Estimate
    settings: dict[str, Any]
    rng: np.random.Generator


def estimated(
    problem: Problem,
    method: str,
    solving: FilterSettings,
    draws: int | None = None,
    progress: bool | None = False,
    family: str | None = None,
    goes_on: bool = True,
    **for_nuts: Any,
) -> Fitted:
    """All of `fit` but the layout of the result, and its warnings.

    Unless it `goes_on`, "auto" ends with the method that it starts with.
    """
    by_default, seed = method == "auto", solving.seed
    checkpoint, max_iterations = solving.checkpoint, solving.max_iterations
    # An interrupted filter goes on, even behind an instrument, where a fresh start needs none.
    resumes_filter = solving.resume and is_of_filter(checkpoint)
    as_filter = resumes_filter and by_default and problem.measurement.mixes_nonlinearly
    method = method_for(problem, "filter" if as_filter else method)
    draws = None if draws is None else whole_number(draws, "draws")
    for_advi = _given("advi", method, family=family)
    for_nuts = _given("nuts", method, **for_nuts)
    own: AdviSettings | NutsSettings | None = None
    if method == "advi":
        own = AdviSettings(**for_advi, seed=seed, max_iterations=max_iterations)
        if checkpoint is not None:
            raise InputError("ADVI keeps no checkpoint: only the filter does.")
    elif method == "nuts":
        own = NutsSettings(**for_nuts, seed=seed, draws=draws)
    if (method in ("marginal", "nuts") or family == "joint") and not problem.field_prior.proper:
        raise InputError(IMPROPER)

    # These are about a grid's modes.
    if solving.solver == "matrix-free" or resumes_filter or family in ("mean-field", "joint"):
        problem = problem.on_grid()
    count, rng = _draw_count(problem, draws), np.random.default_rng(seed)
    with reporter(progress) as report:
        problem, solving, of_stretch = settled(problem, solving, report)
        if isinstance(own, AdviSettings):
            from .sampling.advi.engine import advi_estimate

            with one_blas_thread():
                estimate = advi_estimate(problem, own, count, report)
        elif isinstance(own, NutsSettings):
            from .guided import sample

            estimate = sample(problem, solving, own, report)
        elif method == "marginal" and linearises(problem) and not resumes_filter:
            estimate = linearised_estimate(problem, solving, count, draws is not None, report)
        else:
            run = partial(_filter, count=count, asked=draws is not None, rng=rng, report=report)
            undecided = by_default and goes_on and method == "filter"
            estimate, method = run(problem, "auto" if undecided else method, solving)
            ran_away = by_default and runaway(problem, estimate)
            if ran_away and (tamed := with_faint_censored(problem.measurement)):
                problem = problem.with_measurement(tamed)
                afresh = replace(solving, checkpoint=None, resume=False)
                estimate, method = run(problem, "filter", afresh)
    estimate.diagnostics |= of_stretch
    return Fitted(problem, estimate, _stored(method, draws, solving, own), rng)


def method_for(problem: Problem, method: str) -> str:
    """The method that starts when `method` is asked for. "auto" may go on from the filter."""
    choose("method", method, METHODS)
    if method != "auto":
        return method
    measurement = problem.measurement
    if not problem.field_prior.proper:
        return "filter"
    if measurement.mixes_nonlinearly:  # the paper's Gaussian cannot follow that posterior
        return "marginal"
    if measurement.has_gaussian_noise:
        return "filter"
    if _has_zeros(problem):
        return "filter"
    # The filter's Gaussian keeps clear of limits and of heavy tails, and so is too narrow.
    narrow = isinstance(measurement.likelihood, Censored) or measurement.likelihood.has_outliers
    return (
        "marginal" if measurement.data.size < (_MOST_DATA if narrow else _MANY_DATA) else "filter"
    )


def _has_zeros(problem: Problem) -> bool:
    """They do not bound the variance of s, whose tail would decide the mean of exp(s) in gaps."""
    measurement = problem.measurement
    floor = getattr(measurement.likelihood, "floor", None)
    return floor is not None and not measurement.link.is_linear


def _needs_average(problem: Problem, solution: Solution) -> bool:
    """Whether the default goes on from the filter's solution to `marginal`."""
    measurement, link = problem.measurement, problem.measurement.link
    if not problem.field_prior.proper or _has_zeros(problem):
        return False
    if not solution.converged or solution.noise_held:  # other spectra would fare no better
        return False
    if measurement.mixes_nonlinearly or solution.mean.size > _MOST_PIXELS:
        return False
    if map_runaway(problem, link.moments(solution.mean, solution.variance)[0]):
        return False
    if narrow_warning(problem, solution) or skewing_sd(problem, solution) > _BIASING_SD:
        return True
    # The peak tells little of a trade between noise and fine power, or of a few points' spectrum.
    if isinstance(problem.space, Scattered):
        return measurement.data.size <= _FEW_POINTS and bool(solution.hyper_cov.any())
    most = _FEW_POINTS if isinstance(problem.response, Points) else _MOST_DATA
    return measurement.noise.inferred and measurement.data.size <= most


def _filter(
    problem: Problem,
    method: str,
    settings: FilterSettings,
    count: int,
    asked: bool,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Estimate, str]:
    """The filter, plain or corrected, and which. Its memory is freed before the result is built."""
    solution = solve(problem, replace(settings, draws=count if asked else None), report)
    if not asked:  # draws are sums of the probes, so more would add nothing
        count = min(count, solution.diagnostics.get("probes", count))
    with one_blas_thread():
        if method == "marginal":
            return marginal_estimate(problem, solution, count, rng, report), "marginal"
        if method == "auto" and _needs_average(problem, solution):
            with suppress(CannotStart):
                return marginal_estimate(problem, solution, count, rng, report), "marginal"
        return filter_estimate(problem, solution, count, rng), "filter"


def _given(owner: str, method: str, **options: Any) -> dict[str, Any]:
    """Those of the `options` that were given. They belong to the method `owner` alone."""
    given = {name: value for name, value in options.items() if value is not None}
    if given and method != owner:
        raise InputError(f'{next(iter(given))} applies only to method="{owner}".')
    return given


def _stored(
    method: str, draws: int | None, solving: FilterSettings, own: AdviSettings | NutsSettings | None
) -> dict[str, Any]:
    """The arguments of `fit` that give this result again."""
    stored: dict[str, Any] = {
        "method": method,
        "solver": solving.solver,
        "seed": solving.seed,
        "draws": draws,
    }
    stored |= {"probes": solving.probes, "max_iterations": solving.max_iterations}
    return stored | (asdict(own) if own else {})


def _draw_count(problem: Problem, draws: int | None) -> int:
    per_draw = 8 * max(math.prod(problem.space.domain_shape), problem.measurement.data.size)
    if draws is None:
        most = _SCATTERED_DRAWS if isinstance(problem.space, Scattered) else 1000
        return max(4, min(most, DRAW_BUDGET // per_draw))
    require_memory(5 * draws * per_draw, f"Keeping {draws:,} draws", "ask for fewer")
    return draws


def _finish(
    problem: Problem, estimate: Estimate, settings: dict[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    """Build the result, and raise every warning that it carries."""
    if failure := runaway(problem, estimate):
        estimate.converged, estimate.failure = False, failure
    if zeros := zeros_warning(problem.measurement):
        estimate.warnings.insert(0, zeros)
    with one_blas_thread():
        result = build_result(problem, estimate, settings, rng)
    notes = [(text, FitWarning) for text in estimate.warnings]
    if not estimate.converged:
        notes.insert(0, (f"The fit has not converged: {estimate.failure}.", ConvergenceWarning))
    result.attrs["warnings"] = "\n".join(text for text, _ in notes)
    for text, category in notes:
        warnings.warn(text, category, stacklevel=3)
    return result
