"""Dimensions that give way to the user's variables, with which they share one namespace."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm


def add_yielding_dim(dim: str, values: Sequence[Any], spare: str) -> str:
    """Add `dim` to the model in context, or `spare` if that name is taken. Return which.

    If a variable takes the name later, as `pm.Normal("y", ...)` does, the dimension moves then.
    """
    model: Any = pm.modelcontext(None).root
    if dim in model.coords and np.array_equal(model.coords[dim], values):
        return dim
    if dim in model.coords or dim in model.named_vars:
        model.add_coord(spare, values)
        return spare
    model.add_coord(dim, values)
    if not isinstance(model.add_named_variable, _Yielding):
        model.add_named_variable = _Yielding(model)
    model.add_named_variable.spares[dim] = spare
    return dim


class _Yielding:
    """One model's `add_named_variable`, through which each of its variables passes."""

    def __init__(self, model: Any) -> None:
        self.model, self.spares = model, dict[str, str]()

    def __call__(self, var: Any, dims: Any = None) -> None:
        if spare := self.spares.pop(var.name, None):
            self._rename(var.name, spare)
            if dims is not None:
                named = (dims,) if isinstance(dims, str) else dims
                dims = tuple(spare if dim == var.name else dim for dim in named)
        type(self.model).add_named_variable(self.model, var, dims)

    def _rename(self, old: str, new: str) -> None:
        model = self.model
        for table in (model._coords, model._dim_lengths):
            table[new] = table.pop(old)
        model._dim_lengths[new].name = new
        for name, dims in list(model.named_vars_to_dims.items()):
            model.named_vars_to_dims[name] = tuple(new if dim == old else dim for dim in dims)
