"""A PyMC trace as a result, which plots, predicts and compares."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...arrays import Array
from ...backend.compiling import settings
from ...backend.evaluation import over_draws, variables_behind
from ...backend.graphs import annotated, on_domain
from ...backend.samplers import STATS
from ...errors import ConvergenceWarning, FitWarning, InputError
from ...estimate import Estimate
from ...priors.known import LEAST_POWER
from ...problem import Problem
from ...resources import one_blas_thread
from ...result.build import build_result
from ..build import FieldNote
from ..draws import Draws
from ..nuts.verdict import LEAST_DRAWS, Verdict
from .measure import space_of
from .observed import Observed
from .prior import ModePower


def from_pymc(
    trace: Any, model: pm.Model, name: str = "log_field", *, link: str | None = None
) -> xr.DataTree:
    """The posterior of the field `name` as a result, like those of `fit`.

    name: a `gaussian_field`, or a recorded map that is computed from one, such as `a + s`. The
        default is the field of `build_model`.
    link: of the result's `mean`, `sd` and `median`; by default the problem's, or else "exp".
    """
    if not isinstance(model, pm.Model):
        raise InputError(
            f"from_pymc needs the trace and then its model, not {type(model).__name__}."
        )
    if name not in model.named_vars:
        raise InputError(f"The model has no variable {name!r}.")
    with settings():
        variable, posterior = model[name], Posterior(trace, model)
        note = _note_of(variable)
        if note.problem and link not in (None, note.problem.link):
            raise InputError(f"The model's link is {note.problem.link!r}, not {link!r}.")
        draws = _draws(posterior, variable, note)
        if note.problem and name == "log_field":
            observed, problem = None, note.problem
        else:
            link = link or (note.problem.link if note.problem else "exp")
            observed = Observed.of(posterior.evaluate, model, variable, note.field.space, link)
            problem = observed.as_problem(note, model)
    stats = _group(trace, "sample_stats")
    estimate = _estimate(problem, draws, {x: stats[x].values for x in STATS if x in stats})
    notes = list(estimate.warnings)
    method = {"method": "nuts" if estimate.sample_stats else "advi", "seed": 0}
    with one_blas_thread():
        result = build_result(problem, estimate, method, np.random.default_rng(0))
    if observed:  # the stand-in's Gaussian noise says nothing of the user's likelihood
        result, estimate.warnings = (
            observed.restated(result, _group(trace, "log_likelihood")),
            notes,
        )
    failure = [] if estimate.converged else [f"The fit has not converged: {estimate.failure}."]
    result.attrs["warnings"] = "\n".join(failure + estimate.warnings)
    for text in failure + estimate.warnings:
        warnings.warn(text, ConvergenceWarning if text in failure else FitWarning, stacklevel=2)
    return result


class Posterior:
    """The draws of a model's variables, and of whatever follows from them."""

    def __init__(self, trace: Any, model: pm.Model) -> None:
        self.model, self.draws = model, _group(trace, "posterior")
        if not {"chain", "draw"} <= set(self.draws.dims):
            raise InputError("from_pymc needs a trace with a posterior, as pm.sample returns.")
        self.lead = self.draws.sizes["chain"], self.draws.sizes["draw"]
        if self.lead[1] < LEAST_DRAWS:
            raise InputError(f"The trace needs at least {LEAST_DRAWS} draws a chain.")

    def evaluate(self, tensors: list[Any], seed: int = 0) -> list[Array]:
        values = {}
        for variable in variables_behind(self.model, tensors, self.draws):
            if variable.name not in self.draws:
                raise InputError(f"The trace lacks {variable.name!r}: sample with it in var_names.")
            values[variable] = self.draws[variable.name].transpose("chain", "draw", ...).values
            shape = values[variable].shape[2:]
            if len(shape) != variable.ndim or not all(
                n in (None, found) for n, found in zip(variable.type.shape, shape, strict=True)
            ):
                raise InputError(
                    f"The trace is of another model: its {variable.name!r} is {shape}."
                )
        return [x.astype(float) for x in over_draws(tensors, values, self.lead, seed)]


def _group(trace: Any, name: str) -> xr.Dataset:
    """Of a DataTree, or of ArviZ's older InferenceData."""
    group = getattr(trace, name, None)
    if isinstance(group, xr.DataTree):
        return group.to_dataset()
    return group if isinstance(group, xr.Dataset) else xr.Dataset()


def _note_of(variable: Any) -> FieldNote:
    space_of(variable, "from_pymc")
    notes = annotated([variable], FieldNote)
    if len(notes) != 1:
        raise InputError(
            f"{variable.name!r} has no one spectrum: it comes from {len(notes)} fields."
        )
    return notes[0][1]


def _draws(posterior: Posterior, variable: Any, note: FieldNote) -> Draws:
    field, model = note.field, posterior.model
    (fields,) = posterior.evaluate([on_domain(variable, field.space)])
    log_power = np.broadcast_to(field.log_power, (*posterior.lead, len(field.bands))).copy()
    if powers := annotated([variable], ModePower):
        (power,) = posterior.evaluate([powers[0][0]])
        log_power = np.log(np.apply_along_axis(field.bands.sum, -1, power) / field.bands.modes)
    elif field.spectrum:
        (sampled,) = posterior.evaluate([model.root[f"{note.prefix}log_power"]])
        log_power[..., 0] = math.log(LEAST_POWER)  # stays where the field has no monopole
        log_power[..., -sampled.shape[-1] :] = sampled
    log_noise = np.zeros(posterior.lead)
    if note.problem and note.problem.measurement.noise.inferred:
        (log_noise,) = posterior.evaluate([model["log_noise"]])
    coefficients = np.zeros((*posterior.lead, 0))
    if note.problem and (covariates := note.problem.covariates):
        coefficients = posterior.evaluate([model["coefficients"]])[0] / covariates.unit
    return Draws(fields, log_power, log_noise, coefficients)


def _estimate(problem: Problem, draws: Draws, stats: dict[str, Array]) -> Estimate:
    estimate = draws.estimate(problem, np.s_[:, :])
    estimate.collapsed = estimate.log_power < math.log(LEAST_POWER) + 1
    if not stats:
        estimate.converged = True
        estimate.warnings.append("The trace is not from NUTS, so its convergence is not checked.")
        return estimate
    verdict = Verdict.of(problem.space, draws, stats.get("diverging", np.zeros(1, bool)))
    return replace(verdict.on(estimate), sample_stats=stats)
