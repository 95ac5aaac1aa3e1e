"""The settings of each engine, checked when they are built. `fit` says what each one means."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from .arrays import Array, whole_number
from .errors import InputError

METHODS = ("auto", "filter", "marginal", "advi", "nuts")
SOLVERS = ("auto", "exact", "matrix-free")
FAMILIES = ("full-rank", "mean-field", "joint")
SAMPLERS = ("own", "nutpie", "pymc")
_LEAST_TUNE = 20  # fewer steps cannot adapt a step size


@dataclass(frozen=True)
class FilterSettings:
    """Of the filter, and of `marginal`. None leaves a number to the solver."""

    solver: str = "auto"
    seed: int = 0
    probes: int | None = None
    max_iterations: int | None = None
    checkpoint: str | Path | None = None
    resume: bool = False
    start: Array | None = None  # hyperparameters to begin at, from a fit to much the same data
    draws: int | None = None  # that the user has asked for

    def __post_init__(self) -> None:
        choose("solver", self.solver, SOLVERS)
        _check_counts(self, "probes", "max_iterations")


@dataclass(frozen=True)
class AdviSettings:
    family: str = "full-rank"
    seed: int = 0
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        choose("family", self.family, FAMILIES)
        _check_counts(self, "max_iterations")


@dataclass(frozen=True)
class NutsSettings:
    """Without `draws`, runs grow until one converges."""

    sampler: str = "own"
    chains: int = 4
    tune: int = 300
    target_accept: float = 0.85
    seed: int = 0
    draws: int | None = None

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, SAMPLERS)
        accept = self.target_accept
        if not (isinstance(accept, Real) and 0 < float(accept) < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {accept!r}.")
        _check_counts(self, "chains", "draws")
        tune = whole_number(self.tune, "tune", _LEAST_TUNE)
        vars(self).update(target_accept=float(accept), tune=tune)


def choose(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}: choose from {', '.join(choices)}.")


def _check_counts(settings: Any, *names: str) -> None:
    """Check the seed and the counts `names`, and make them plain integers for JSON."""
    values = vars(settings)
    values["seed"] = whole_number(settings.seed, "The seed", 0)
    values.update({n: whole_number(values[n], n) for n in names if values[n] is not None})
