"""`fit`: check the settings, run an engine, and build the result."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .arrays import whole_number
from .errors import ConvergenceWarning, FitWarning, InputError
from .estimate import Estimate
from .problem import Problem
from .progress import reporter
from .resources import DRAW_BUDGET, one_blas_thread, require_memory
from .result.build import build_result
from .solver.filter import filter_estimate, solve
from .solver.marginal import marginal_estimate

METHODS = ("filter", "marginal", "advi", "nuts")
SOLVERS = ("auto", "exact", "matrix-free")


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
) -> xr.DataTree:
    """Reconstruct the field and its spectrum. The same seed gives the same result.

    method: "filter" solves the paper's equations; "marginal" corrects them for the spectrum's
        uncertainty and for skew.
    solver: how the filter holds D: "exact", "matrix-free", or "auto" to pick by size.
    draws: posterior draws to keep; by default 1,000, or as many as fit in 128 MiB.
    probes: random probes behind the matrix-free error bars; more make them more precise.
    progress: show it on standard error; by default only at a terminal or in a notebook.
    checkpoint: a file in which a long fit saves its state; `resume` goes on from it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"fit needs a Problem, not {type(problem).__name__}.")
    _choose("method", method, METHODS)
    _choose("solver", solver, SOLVERS)
    counts = {"draws": draws, "probes": probes, "max_iterations": max_iterations}
    settings: dict[str, Any] = {"method": method, "solver": solver}
    settings["seed"] = seed = whole_number(seed, "The seed", 0)
    settings |= {name: n if n is None else whole_number(n, name) for name, n in counts.items()}
    count = _draw_count(problem, draws)
    rng = np.random.default_rng(seed)
    with reporter(progress) as report:
        solution = solve(
            problem,
            solver,
            seed=seed,
            probes=settings["probes"],
            max_iterations=max_iterations,
            report=report,
            checkpoint=checkpoint,
            resume=resume,
        )
        with one_blas_thread():
            if method == "marginal":
                estimate = marginal_estimate(problem, solution, count, rng, report)
            else:
                estimate = filter_estimate(problem, solution, count, rng)
    return _finish(problem, estimate, settings, rng)


def _choose(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}: choose from {', '.join(choices)}.")


def _draw_count(problem: Problem, draws: int | None) -> int:
    per_draw = 8 * max(math.prod(problem.space.domain_shape), problem._measurement.data.size)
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
