"""The values of a model's tensors, at its starting point or over the draws of a trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from .compiling import numpy_mode, without_compiler


def at_start(model: pm.Model, tensors: list[Any]) -> list[Array]:
    """Their values where a sampler would start, before its jitter."""
    model = model.root
    with without_compiler():
        point = model.initial_point(0) if variables_behind(model, tensors) else {}
        values = {value: point[value.name] for value in model.value_vars if point}
        return over_draws(model.replace_rvs_by_values(tensors), values, ())


def variables_behind(model: pm.Model, tensors: list[Any], recorded: Any = ()) -> list[Any]:
    """The nearest variables that decide `tensors`: free ones, or any whose name is `recorded`."""
    known = model.root.free_RVs + [x for x in model.root.deterministics if x.name in recorded]
    used = set(ancestors(tensors, blockers=known))
    return [variable for variable in known if variable in used]


def over_draws(
    tensors: list[Any], draws: Mapping[Any, Array], lead: tuple[int, ...], seed: int = 0
) -> list[Array]:
    """`draws` holds the values of variables, after the axes `lead`. Any other variable is drawn."""
    inputs = {variable: variable.type() for variable in draws}
    with without_compiler():
        # PyTensor 2's graph_replace fails where one of the variables lies behind another.
        copies = clone_get_equiv(list(inputs), tensors, False, False, memo=dict(inputs))
        outputs: Any = [copies[tensor] for tensor in tensors]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        function = pm.compile(list(inputs.values()), outputs, seed, mode=numpy_mode(), **options)
        rows = [
            function(*(np.asarray(x)[draw] for x in draws.values())) for draw in np.ndindex(lead)
        ]
    return [np.reshape(column, (*lead, *column[0].shape)) for column in zip(*rows, strict=True)]


def observed_values(model: pm.Model, variable: Any) -> Array:
    with without_compiler():
        return np.asarray(pytensor.function([], model.rvs_to_values[variable])())


def parameters_of(variable: Any) -> list[Any]:
    op, node = variable.owner.op, variable.owner
    return list(op.dist_params(node)) if hasattr(op, "dist_params") else []
