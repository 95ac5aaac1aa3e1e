"""The data of the user's own model, in the form that a result keeps them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from ...arrays import Array
from ...backend.evaluation import observed_values, parameters_of
from ...backend.graphs import annotated, depends_on
from ...errors import InputError
from ...likelihoods.links import link_named
from ...problem import Problem
from ...provenance import Provenance
from ...responses.response import Response
from ...spaces.space import Space
from ..build import FieldNote
from .measure import Measured, measure

_KEPT = ("field", "spectrum", "posterior", "sample_stats", "surroundings", "observed_data")


@dataclass(frozen=True, eq=False)
class Observed:
    """All the observed variables that the field bears on, flat and joined."""

    names: list[str]
    data: Array
    replicas: Array  # one for each draw
    sd: Array  # of a datum about its expectation
    link: str
    response: Response | Any | None  # that puts the data at their places, if they are the field's

    @classmethod
    def of(
        cls, evaluate: Callable[..., Any], model: pm.Model, field: Any, space: Space, link: str
    ) -> "Observed":
        source = annotated([field], FieldNote)[0][0]
        variables = [rv for rv in model.observed_RVs if depends_on(rv, source)]
        if not variables:
            raise InputError(f"No observed variable of the model depends on {field.name!r}.")
        data = np.concatenate([observed_values(model, rv).ravel() for rv in variables], dtype=float)
        first, second = (_joined(evaluate(variables, seed)) for seed in (0, 1))
        sd = np.sqrt(np.mean((first - second) ** 2, axis=(0, 1)) / 2)
        # A datum that never varied, such as a count of nearly none, varies less than by one draw.
        sd = np.where(np.isfinite(sd) & (sd > 0), sd, first[..., 0].size ** -0.5)
        response = _response(evaluate, variables, field, space, link, data.size)
        return cls([rv.name for rv in variables], data, first, sd, link, response)

    def as_problem(self, note: FieldNote, model: pm.Model) -> Problem:
        """A stand-in with Gaussian noise, from which a result is laid out."""
        space, response = note.field.space, self.response
        on_pixels = response is None or (
            isinstance(response, Response) and response.stages[-1].writes_domain
        )
        data, sd = (x.reshape(space.shape if on_pixels else -1) for x in (self.data, self.sd))
        problem = copy.copy(Problem(space, data, sd, response, link=self.link, offset=0.0))
        vars(problem).update(prior=note.prior, field_prior=note.field)
        if note.dims is None:
            return problem
        coords = {
            dim: xr.Variable(axis, np.array(model.coords[dim]))
            for dim, axis in zip(note.dims, space.dims, strict=True)
            if model.coords[dim] is not None
        }
        frame = problem.provenance.frame
        if len(frame.names) == len(note.dims):
            frame = replace(frame, names=note.dims)
        return problem.with_provenance(Provenance(frame, coords=coords, was_read=False))

    def restated(self, result: xr.DataTree, log_likelihood: xr.Dataset) -> xr.DataTree:
        """The result, with all that concerns the data from the model's own likelihood."""
        groups = {name: result[name].to_dataset() for name in _KEPT if name in result.children}
        fitted = "datum", self.replicas.mean(axis=(0, 1))
        groups["constant_data"] = result["constant_data"].to_dataset().assign(fitted=fitted)
        drawn = {"posterior_predictive": self.replicas}
        if all(name in log_likelihood for name in self.names):
            drawn["log_likelihood"] = _joined([log_likelihood[name].values for name in self.names])
        dims = "chain", "draw", "datum"
        for name, values in drawn.items():
            if values.shape == self.replicas.shape:
                coords = {dim: np.arange(n) for dim, n in zip(dims, values.shape, strict=True)}
                groups[name] = xr.Dataset({"data": (dims, values)}, coords)
        # A replica adds its own variance to the datum's squared residual.
        chi_square = float(np.mean(((self.data - self.replicas) / self.sd) ** 2) - 1)
        attrs = dict(result.attrs) | {"reduced_chi_square": chi_square, "noise_sd": 0.0}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _joined(draws: list[Array]) -> Array:
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in draws], axis=-1)


def _response(
    evaluate: Callable[..., Any], observed: list[Any], field: Any, space: Space, link: str, n: int
) -> Any:
    """Data belong beside the map only if a parameter of theirs is the linked field, as measured.

    Counts per exposure, say, are on another scale. Those get a response that has no places.
    """
    responses: list[Any] = [note.response for _, note in annotated(observed, Measured)] or [None]
    if len(observed) == len(responses) == 1 and not (responses[0] and responses[0].is_complex):
        linked = link_named(link).tensor(field)
        signal = linked if responses[0] is None else measure(field, responses[0], link)
        signals, *parameters = evaluate([signal, *parameters_of(observed[0])])
        for values in parameters:  # to the rounding of single precision
            same_size = values.size == signals.size and signals[0, 0].size == n
            if same_size and np.allclose(values.ravel(), signals.ravel(), rtol=1e-4, atol=0):
                return responses[0]
    return sparse.eye_array(1, np.prod(space.shape), format="csr")[np.zeros(n, int)]
