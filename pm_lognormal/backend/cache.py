"""Compile a model once for each structure: problems that share one differ only in their slots."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from .compiling import engine_settings
from .lifting import Slots

_COMPILED: dict[Hashable, Any] = {}
_MOST = 8  # each holds tens of megabytes of machine code


@contextmanager
def borrowed(
    purpose: str, model: pm.Model, slots: Slots, compile: Callable[[], Any]
) -> Iterator[Any]:
    """What `compile` made for a model like this one. No other thread gets it in the meantime."""
    with engine_settings():
        transformed = [
            model.rvs_to_transforms[rv].backward(model.rvs_to_values[rv], *rv.owner.inputs)
            for rv in model.free_RVs
            if model.rvs_to_transforms[rv]
        ]
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        graph = ancestors(model.observed_RVs + model.potentials + observed + transformed)
        key = purpose, slots.layout(), tuple(map(_signature, graph))
        compiled = _COMPILED.pop(key, None) or compile()
    try:
        yield compiled
    finally:
        _COMPILED[key] = compiled
        for stale in list(_COMPILED)[:-_MOST]:
            _COMPILED.pop(stale, None)


def _signature(variable: Any) -> Hashable:
    """Constants count, so a number that is left out of the slots costs time and not accuracy."""
    if isinstance(variable, Constant) and isinstance(variable.data, np.ndarray):
        return variable.data.tobytes()
    return str(variable.owner.op) if variable.owner else None
