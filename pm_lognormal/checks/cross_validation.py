"""`cross_validate`: fit again without each fold of the data, and score what that predicts of it."""

import math
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..arrays import Array, whole_number
from ..errors import InputError
from ..filter.linearised import linearises
from ..filter.runaway import runaway
from ..fitting import Fitted, estimated, method_for
from ..held_out.records import crps, limits, record
from ..hyperparameters import hyper_vector
from ..problem import Problem
from ..progress import reporter
from ..resources import DRAW_BUDGET, one_blas_thread
from ..settings import FilterSettings
from ..spaces.scattered import Scattered
from .fold_scores import CrossValidation
from .folds import deal
from .ledger import Ledger, Record
from .refits import of_hidden
from .workers import ONE_AT_A_TIME, Workers, check_options

_PER_DATUM = ("mean", "lower", "upper", "pit", "log_density", "crps", "limit")
_OF_FILTER = ("solver", "probes", "max_iterations")
_LEAST_DRAWS, _MOST_DRAWS = 32, 1000  # with fewer, the width of a prediction is not worth having


def cross_validate(
    problem: Problem,
    folds: int = 10,
    blocks: Any = None,
    *,
    method: str = "auto",
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    folder: str | Path | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Measure how well fits predict data that they have not seen. Print the result, or `plot` it.

    folds: each is hidden in turn. As many as there are data is leave-one-out.
    blocks: hide blocks with sides of this length, or one for each axis, in place of single data.
        It is in the data's own coordinates: days for dates, and degrees on the sphere.
    method: as for `fit`; the result names the one that ran.
    seed: the same seed deals the same folds, so that models can be compared datum by datum.
    workers: local processes; by default one for each core.
    scheduler: run on Dask instead: the address of its scheduler, or a client.
    folder: keep finished folds here. The same call goes on from them.
    options: go to `fit`, as `solver` or `chains` do.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"cross_validate needs a Problem, not {type(problem).__name__}.")
    folds, seed = whole_number(folds, "The number of folds", 2), whole_number(seed, "The seed", 0)
    check_options(options)
    options = {name: x for name, x in sorted(options.items()) if x is not None}
    whole_number(options.get("draws", _LEAST_DRAWS), "draws", _LEAST_DRAWS)
    pool, fold = Workers(workers, scheduler), deal(problem, folds, blocks, seed)
    sides = [] if blocks is None else np.ravel(blocks).astype(float).tolist()
    settings = [method_for(problem, method), folds, sides, seed, str(options)]
    ledger = Ledger(folder, problem, {"cross-validation": settings})

    with reporter(progress) as report:

        def prepare() -> Refit:
            report("fitting all the data, to start the folds from")
            return Refit(problem, fold, method, seed, options).warmed()

        records = pool.complete(prepare, folds, ledger, "folds", report)
    attrs = {"blocks": " by ".join(f"{side:g}" for side in sides), "seed": seed}
    attrs |= {"unit": problem.unit, "package_version": __version__}
    return CrossValidation(_gather(problem, fold, records).assign_attrs(attrs))


@dataclass(frozen=True, eq=False)
class Refit:
    """Called with the number of a fold."""

    problem: Problem
    fold: Array  # of each entry of `measurement.index`
    method: str
    seed: int
    options: dict[str, Any]
    start: Array | None = None

    def warmed(self) -> "Refit":
        """From a fit to all the data, which also settles the method and how zeros are read."""
        if self.method in ("advi", "nuts"):
            return self
        problem, estimate, settings, _ = self._fit(self.problem)
        as_read = replace(problem.measurement, sites=self.problem.measurement.sites)
        start = hyper_vector(estimate.log_power, 2 * np.log(estimate.noise_factor))
        return replace(
            self,
            problem=self.problem.with_measurement(as_read),
            method=settings["method"],
            # A band that has collapsed would stay so.
            start=start if estimate.converged and problem.field_prior.proper else None,
        )

    def __call__(self, number: int) -> Record:
        hidden, rng = self.fold == number, np.random.default_rng([self.seed, number])
        done = {"run": number, "method": self.method, "converged": 0, "failure": ""}
        with ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"), one_blas_thread():
            start = time.process_time()
            try:
                seen, estimate, *_ = self._fit(self.problem.without(hidden))
            except InputError:
                raise  # the settings are at fault, and so every fold would be
            except (ArithmeticError, RuntimeError, ValueError) as error:
                return done | {"failure": f"{type(error).__name__}: {error}"}
            whole = self.problem if isinstance(seen.space, Scattered) else self.problem.on_grid()
            unseen, cavities = of_hidden(whole, hidden, estimate, rng)
            done |= record(unseen, cavities, rng)
            done |= {"crps": crps(unseen, cavities, rng), "limit": limits(unseen)}
            done["converged"] = int(estimate.converged and not runaway(seen, estimate))
            return done | {"seconds": time.process_time() - start}

    def _fit(self, problem: Problem) -> Fitted:
        options = dict(self.options)
        options.setdefault("draws", None if self.method == "nuts" else _draws(problem))
        solving = {name: options.pop(name) for name in _OF_FILTER if name in options}
        settings = FilterSettings(**solving, seed=self.seed, start=self.start)
        return estimated(problem, self.method, settings, **options)


def _draws(problem: Problem) -> int | None:
    """A pixel's own moments predict its datum. Other data take their spread from the draws."""
    if problem.response is None and problem.measurement.is_local:
        return 4
    if linearises(problem):  # its draws are dear, and it chooses enough of them itself
        return None
    room = DRAW_BUDGET // (8 * math.prod(problem.space.domain_shape))
    return int(np.clip(room, _LEAST_DRAWS, _MOST_DRAWS))


def _gather(problem: Problem, fold: Array, records: list[Record]) -> xr.Dataset:
    """The data of a fold that failed keep their places, with NaN."""
    if all(done["failure"] for done in records):
        raise InputError(f"Every fold failed, the first with {records[0]['failure']}")
    data, index = problem.measurement.data, problem.measurement.index
    fold, index = np.resize(fold, data.size), np.resize(index, data.size)  # twice for visibilities
    found = {name: np.full(data.size, np.nan) for name in _PER_DATUM}
    for number, done in enumerate(records):
        for name, values in found.items():
            values[fold == number] = done.get(name, np.nan)
    found |= {"data": data.copy(), "index": index, "fold": fold}
    return xr.Dataset(
        {name: ("datum", values) for name, values in found.items()}
        | {
            name: ("run", np.array([done.get(name, np.nan) for done in records]))
            for name in ("converged", "seconds", "failure")
        },
        attrs={"method": str(records[0]["method"])},
    )
