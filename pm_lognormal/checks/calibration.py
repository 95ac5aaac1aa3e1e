"""`calibrate`: fit many simulated data sets, and count how often the error bars hold the truth."""

import math
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..arrays import whole_number
from ..errors import InputError
from ..filter.stretch import settled
from ..problem import Problem
from ..progress import reporter
from ..settings import METHODS, choose
from .ledger import Ledger, Record
from .scores import Calibration
from .trial import BINS, DIMS, LEVELS, Trial
from .truths import Truths, paper_case
from .workers import Workers, check_options


def calibrate(
    problem: Problem | str,
    method: str = "auto",
    *,
    runs: int = 200,
    truth: Any = None,
    noise_factor: float = 1.0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    folder: str | Path | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Measure whether a method's error bars hold. Print the result, or call its `plot`.

    problem: its geometry, mask, likelihood, covariates, offset and prior serve for every run; or
        a case's name.
    method: as for `fit`; the result names the one that ran.
    truth: where each run's spectrum comes from. "prior" draws it, which is simulation-based
        calibration; "fitted" takes that of a fit to the problem's own data; a function of k is
        taken as it is. By default a case's own spectrum, and "fitted" for a problem.
    noise_factor: simulate this many times the noise that the fits assume.
    seed: run i has the same data for every method, and for any number of runs or workers.
    workers: local processes; by default one for each core.
    scheduler: run on Dask instead: the address of its scheduler, or a client.
    folder: keep finished runs here. The same call goes on from them, also to more runs.
    options: go to `fit`, as `draws` or `chains` do.
    """
    runs, seed = whole_number(runs, "The number of runs", 2), whole_number(seed, "The seed", 0)
    _check(method, noise_factor, options)
    pool = Workers(workers, scheduler)
    if isinstance(problem, str):
        case = paper_case(problem)
        problem, truth = case.problem, case.spectrum if truth is None else truth
    elif not isinstance(problem, Problem):
        raise InputError(f"calibrate needs a Problem or a case, not {type(problem).__name__}.")
    problem = settled(problem).problem  # truths and fits must share their bands
    truths = Truths.of(problem, "fitted" if truth is None else truth, float(noise_factor))
    trial = Trial(truths, method, options, seed)

    ledger = Ledger(folder, truths.problem, trial.describe())
    with reporter(progress) as report:
        records = pool.complete(lambda: trial, runs, ledger, "runs", report)

    ran = " or ".join(sorted({str(record.pop("method", method)) for record in records} - {""}))
    attrs = {"method": ran, "truth": truths.kind, "noise_factor": float(noise_factor)}
    attrs |= {"seed": seed, "package_version": __version__}
    return Calibration(_gather(records).assign_attrs(attrs))


def _check(method: str, noise_factor: Any, options: dict[str, Any]) -> None:
    choose("method", method, METHODS)
    if not (isinstance(noise_factor, Real) and 0 < float(noise_factor) < math.inf):
        raise InputError(f"The noise factor must be positive and finite, not {noise_factor!r}.")
    check_options(options)


def _gather(records: list[Record]) -> xr.Dataset:
    """A run that failed keeps its place, with NaN for its scores."""
    model = next((record for record in records if not record["failure"]), None)
    if model is None:
        raise InputError(f"Every run failed, the first with {records[0]['failure']}")
    coords = {name: model[name] for name in ("part", "quantity")}
    coords |= {"level": list(LEVELS), "bin": (np.arange(BINS) + 0.5) / BINS}
    variables = {
        name: (
            ("run", *DIMS.get(name, ())),
            np.array([record.get(name, np.full(np.shape(x), np.nan)) for record in records]),
        )
        for name, x in model.items()
        if name not in coords
    }
    return xr.Dataset(variables, coords)
