"""The fits that `validate` makes, each saved as soon as it ends."""

import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import typer
import xarray as xr

import pm_lognormal as pml

from ..checks.engine_names import NAMES
from ..checks.part import Part
from ..checks.part.reach import is_quick_for_advi
from ..errors import ConvergenceWarning, FitWarning, InputError
from ..measurement.zeros import with_faint_censored
from ..problem import Problem
from . import report
from .command import in_flags
from .options import Output, Sampling, Solving


@dataclass
class Stages:
    part: Part
    solving: Solving
    sampling: Sampling
    out: Output
    patient: bool  # whether ADVI runs however long it takes
    fits: dict[str, xr.DataTree] = field(default_factory=dict)  # by method

    def run(self) -> xr.DataTree:
        """Returns the default fit."""
        problem, solving = self.part.problem, asdict(self.solving)
        methods = ["auto", *self._cross_checks(problem), "nuts"]
        for number, method in enumerate(methods, 1):
            if not self.out.quiet:
                name = NAMES.get(method, "the default fit")
                done = ", which was the default" * (method in self.fits)
                typer.echo(f"Stage {number} of {len(methods)}: {name}{done}", err=True)
            if method == "auto":
                default = self._fit(problem, method, solving)
                problem = _as_fitted(problem, default)
            elif method == "nuts":
                self._fit(problem, method, solving | asdict(self.sampling))
            elif method not in self.fits:
                self._cross_check(problem, method)
        return default

    def _cross_checks(self, problem: Problem) -> list[str]:
        if not (problem.measurement.has_gaussian_noise or problem.measurement.is_local):
            return []  # the filter refuses these
        if self.patient or is_quick_for_advi(problem):
            return ["filter", "advi"]
        _skip_advi("It would take over half a minute here (--whole tries it).")
        return ["filter"]

    def _cross_check(self, problem: Problem, method: str) -> None:
        options = asdict(self.solving)
        if method == "advi":  # its steps count in thousands, so the filter's limit is not passed on
            options = {name: options[name] for name in ("seed", "draws")}
        with warnings.catch_warnings():
            # Their advice is on error bars that the user does not get. The files keep it.
            warnings.simplefilter("ignore", FitWarning)
            warnings.simplefilter("default", ConvergenceWarning)
            try:
                self._fit(problem, method, options)
            except InputError as error:
                if method != "advi":
                    raise
                _skip_advi(in_flags(error))

    def _fit(self, problem: Problem, method: str, options: dict[str, Any]) -> xr.DataTree:
        result = pml.fit(problem, method, **options, progress=not self.out.quiet)
        if self.part.description:
            result.attrs["part"] = self.part.description
        name = result.attrs["method"] if method == "auto" else method
        self.fits[name] = result
        pml.save(result, self.out.output / f"{name}.nc")
        report.describe([("Fit", report.outcome(result) + " (the default)" * (method == "auto"))])
        return result


def _as_fitted(problem: Problem, default: xr.DataTree) -> Problem:
    """Where faint data made it run away, the default has censored them. So must all engines."""
    tamed = with_faint_censored(problem.measurement) if "floor" in default.attrs else None
    return problem.with_measurement(tamed) if tamed else problem


def _skip_advi(reason: str) -> None:
    report.describe([("Skipped", f"ADVI, which the verdict does not need. {reason}")])
