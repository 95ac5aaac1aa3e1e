"""`fit`: check the settings, run an engine, and build the result."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .arrays import whole_number
from .errors import ConvergenceWarning, FitWarning, InputError
from .estimate import Estimate
from .filter.engine import filter_estimate, solve
from .filter.marginal import marginal_estimate
from .filter.solution import Solution
from .priors.prior import IMPROPER
from .problem import Problem
from .progress import Report, reporter
from .resources import DRAW_BUDGET, one_blas_thread, require_memory
from .result.build import build_result

METHODS = ("filter", "marginal", "advi", "nuts")
SOLVERS = ("auto", "exact", "matrix-free")
FAMILIES = ("full-rank", "mean-field", "joint")
SAMPLERS = ("nutpie", "pymc")


def fit(
    problem: Problem,
    method: str = "filter",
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
        samples it.
    solver: how the filter holds D: "exact", "matrix-free", or "auto" to pick by size.
    draws: posterior draws to keep; by default 1,000, or as many as fit in 128 MiB. For NUTS they
        count per chain, and by default it tries up to three ever longer runs until one converges.
    probes: random probes behind the matrix-free error bars; more make them more precise.
    max_iterations: the most steps of the filter, or of ADVI.
    progress: show it on standard error; by default only at a terminal or in a notebook.
    checkpoint: a file in which a long filter run saves its state; `resume` goes on from it.
    family: for ADVI, "full-rank" (the paper's approximation), "mean-field" or "joint".
    sampler, chains, tune, target_accept: for NUTS; by default "nutpie" (or "pymc"), 4, 500, 0.9.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fit needs a Problem, not {type(problem).__name__}.")
    _choose("method", method, METHODS)
    _choose("solver", solver, SOLVERS)
    counts = {"draws": draws, "probes": probes, "max_iterations": max_iterations}
    settings: dict[str, Any] = {"method": method, "solver": solver}
    settings["seed"] = seed = whole_number(seed, "The seed", 0)
    settings |= {name: n if n is None else whole_number(n, name) for name, n in counts.items()}
    settings |= _advi_settings(method, family, checkpoint)
    settings |= _nuts_settings(method, sampler, chains, tune, target_accept)
    if (method in ("marginal", "nuts") or family == "joint") and not problem.field_prior.proper:
        raise InputError(IMPROPER)
    count = _draw_count(problem, draws)
    rng = np.random.default_rng(seed)
    with reporter(progress) as report:
        run_filter = partial(
            solve,
            problem,
            solver,
            seed=seed,
            probes=settings["probes"],
            max_iterations=max_iterations,
            report=report,
            checkpoint=checkpoint,
            resume=resume,
        )
        if method == "advi":
            from .sampling.advi.engine import advi_estimate

            with one_blas_thread():
                options = settings["family"], settings["max_iterations"]
                estimate = advi_estimate(problem, *options, count, seed, report)
        elif method == "nuts":
            from .guided import sample

            estimate = sample(problem, run_filter, settings, report)
        else:
            estimate = _filter(problem, run_filter, settings, count, rng, report)
    return _finish(problem, estimate, settings, rng)


def _filter(
    problem: Problem,
    run_filter: Callable[[], Solution],
    settings: dict[str, Any],
    count: int,
    rng: np.random.Generator,
    report: Report,
) -> Estimate:
    """The filter, plain or corrected. Its working memory is freed before the result is built."""
    solution = run_filter()
    if settings["draws"] is None:  # draws are sums of the probes, so more would add nothing
        count = min(count, solution.diagnostics.get("probes", count))
    with one_blas_thread():
        if settings["method"] == "marginal":
            return marginal_estimate(problem, solution, count, rng, report)
        return filter_estimate(problem, solution, count, rng)


def _advi_settings(method: str, family: str | None, checkpoint: Any) -> dict[str, Any]:
    if method != "advi":
        _refuse_unused("advi", family=family)
        return {}
    if checkpoint is not None:
        raise InputError("ADVI keeps no checkpoint: only the filter does.")
    _choose("family", family := family or FAMILIES[0], FAMILIES)
    return {"family": family}


def _nuts_settings(
    method: str, sampler: str | None, chains: int | None, tune: int | None, target_accept: Any
) -> dict[str, Any]:
    if method != "nuts":
        _refuse_unused(
            "nuts", sampler=sampler, chains=chains, tune=tune, target_accept=target_accept
        )
        return {}
    _choose("sampler", sampler := sampler or SAMPLERS[0], SAMPLERS)
    target_accept = 0.9 if target_accept is None else target_accept
    if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    return {
        "sampler": sampler,
        "chains": whole_number(4 if chains is None else chains, "chains"),
        "tune": whole_number(500 if tune is None else tune, "tune", 20),
        "target_accept": float(target_accept),
    }


def _refuse_unused(owner: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f'{name} applies only to method="{owner}".')


def _choose(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}: choose from {', '.join(choices)}.")


def _draw_count(problem: Problem, draws: int | None) -> int:
    per_draw = 8 * max(math.prod(problem.space.domain_shape), problem.measurement.data.size)
    if draws is None:
        return max(4, min(1000, DRAW_BUDGET // per_draw))
    require_memory(5 * draws * per_draw, f"Keeping {draws:,} draws", "ask for fewer")
    return draws


def _finish(
    problem: Problem, estimate: Estimate, settings: dict[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    """Build the result, and raise every warning that it carries."""
    with one_blas_thread():
        result = build_result(problem, estimate, settings, rng)
    notes = [(text, FitWarning) for text in estimate.warnings]
    if not estimate.converged:
        notes.insert(0, (f"The fit has not converged: {estimate.failure}.", ConvergenceWarning))
    result.attrs["warnings"] = "\n".join(text for text, _ in notes)
    for text, category in notes:
        warnings.warn(text, category, stacklevel=3)
    return result
