"""A model's log density and its gradient as machine code, which chains call without Python."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, truncated_graph_inputs

from .evaluation import over_draws
from .lifting import Slots

_POINTER = numba.types.CPointer(numba.float64)


@dataclass(frozen=True, eq=False)
class Density:
    """Of the free variables in their coordinates, flattened in the order of `shapes`.

    Trajectories may hold the first few entries fixed. All that follows from those alone is then
    worked out once, by `prepare`. Both functions take (entries, slots, prepared, output).
    """

    shapes: dict[str, tuple[int, ...]]
    n_held: int
    n_prepared: int
    prepare: Any  # of the held entries; its output is what is prepared
    evaluate: Any  # of the others; its output is the gradient, and then the log density

    @classmethod
    def of(cls, model: pm.Model, slots: Slots, first: list[str], hold: bool) -> "Density":
        """The variables named `first` lead, and are the ones to `hold`."""
        names = first + [x.name for x in model.free_RVs if x.name not in first]
        shapes = {name: model[name].type.shape for name in names}
        values = [model.rvs_to_values[model[name]] for name in names]
        held, moving = values[: hold * len(first)], values[hold * len(first) :]
        rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
        logp: Any = rewrite_graph(model.logp(), include=rewrites)
        gradients: Any = pt.grad(logp, moving)
        output = _joined([*gradients, logp])

        settled = [
            x for x in truncated_graph_inputs([output], moving) if set(ancestors([x])) & set(held)
        ]
        start = {value: np.zeros(shapes[name]) for name, value in zip(names, values, strict=True)}
        sizes = [x.shape for x in over_draws(settled, start, ())] if settled else []
        n_held, n_prepared = sum(start[x].size for x in held), sum(map(math.prod, sizes))
        inputs = [pt.dvector(), pt.dvector(), pt.dvector()]
        known = {slots.vector: inputs[1]}
        lengths = slots.numbers().size, n_prepared

        parts = _parted(inputs[0], moving, [start[x].shape for x in moving])
        parts |= _parted(inputs[2], settled, sizes) | known
        evaluate = _compile(inputs, output, parts, sum(start[x].size for x in moving), *lengths)
        if not held:
            return cls(shapes, 0, 0, None, evaluate)
        parts = _parted(inputs[0], held, [start[x].shape for x in held]) | known
        prepare = _compile(inputs, _joined(settled), parts, n_held, *lengths)
        return cls(shapes, n_held, n_prepared, prepare, evaluate)

    @property
    def n_moving(self) -> int:
        return sum(map(math.prod, self.shapes.values())) - self.n_held


def _joined(tensors: list[Any]) -> Any:
    return pt.concatenate([x.ravel().astype("float64") for x in tensors])


def _parted(vector: Any, tensors: list[Any], shapes: list[tuple[int, ...]]) -> dict[Any, Any]:
    """The reverse of `_joined`."""
    parts, end = {}, 0
    for tensor, shape in zip(tensors, shapes, strict=True):
        start, end = end, end + math.prod(shape)
        part = pt.specify_shape(vector[start:end], end - start).reshape(shape)
        parts[tensor] = part.astype(tensor.dtype)
    return parts


def _compile(inputs: list[Any], output: Any, parts: dict[Any, Any], *lengths: int) -> Any:
    output = clone_get_equiv(list(parts), [output], False, False, memo=dict(parts))[output]
    function = pytensor.function(inputs, output, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    n_entries, n_slots, n_prepared = lengths

    def call(entries: Any, slots: Any, prepared: Any, written: Any) -> int:
        try:
            (found,) = function(
                numba.carray(entries, n_entries),
                numba.carray(slots, n_slots),
                numba.carray(prepared, n_prepared),
            )
        except Exception:  # a matrix that is not positive, at an absurd spectrum
            return 1
        for i in range(found.size):
            written[i] = found[i]
        return 0

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        return numba.cfunc(numba.int64(*[_POINTER] * 4))(call)
