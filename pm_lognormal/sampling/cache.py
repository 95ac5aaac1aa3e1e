"""Compile a model once for each structure: problems that share one differ only in numbers."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from .ops import Linear, Slots

_COMPILED: dict[Hashable, Any] = {}
_MOST = 8


@contextmanager
def borrowed(
    purpose: str, model: pm.Model, slots: Slots, compile: Callable[[], Any]
) -> Iterator[Any]:
    """What `compile` made for a model like this one. No other thread gets it in the meantime."""
    transformed = [
        model.rvs_to_transforms[rv].backward(model.rvs_to_values[rv], *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    ops = [node.owner.op for node in ancestors(model.observed_RVs + transformed) if node.owner]
    shapes = tuple((name, x.shape) for name, x in slots.values.items())
    key = purpose, shapes, tuple(_fingerprint(op) for op in ops)
    compiled = _COMPILED.pop(key, None) or compile()
    try:
        yield compiled
    finally:
        _COMPILED[key] = compiled
        for stale in list(_COMPILED)[:-_MOST]:
            _COMPILED.pop(stale, None)


def _fingerprint(op: Any) -> Hashable:
    if not isinstance(op, Linear):
        return str(op)
    # Two linear maps that agree on a random vector are the same map.
    probe = np.random.default_rng(0).standard_normal(op.operator.shape[1])
    return hashlib.sha256(op.operator.forward(probe).tobytes()).digest()
