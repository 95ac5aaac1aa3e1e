"""Linear maps in a PyTensor graph: transforms, masks, beams and any other response."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor import TensorVariable

from ..arrays import Array
from ..responses.linear import LinearMap
from ..spaces.space import Space
from .compat import DifferentiableOp
from .product import times

# How numbers enter a graph: as constants, or as named slots that a compiled model refills.
Hold = Callable[[str, Any], TensorVariable]

DENSE_ENTRIES = 2**16  # up to here a matrix product beats a call back into Python


def constant(name: str, value: Any) -> TensorVariable:
    return pt.constant(np.array(value, order="C"), name=name)


class Slots:
    """Holds all of a model's numbers in one shared vector, which a compiled model can refill.

    One, because the time that nutpie takes to compile grows steeply with their count.
    """

    def __init__(self) -> None:
        self.vector = pytensor.shared(np.zeros(0), "slots", shape=(None,))
        self.values: dict[str, Array] = {}
        self.tensors: dict[int, TensorVariable] = {}

    def hold(self, name: str, value: Any) -> TensorVariable:
        if id(value) in self.tensors:  # one array in two roles should fill the CPU's cache once
            return self.tensors[id(value)]
        start = sum(x.size for x in self.values.values())
        self.values[name] = value = np.asarray(value)
        self.vector.set_value(self.numbers(), borrow=True)
        if not value.ndim:
            return self.vector[start]
        slot = pt.specify_shape(self.vector[start : start + value.size], value.size)
        tensor = slot.reshape(value.shape).astype(value.dtype)
        if value.ndim == 2:
            self.tensors[id(value)] = tensor
        return tensor

    def numbers(self) -> Array:
        return np.concatenate([x.ravel() for x in self.values.values()], dtype=float)


def synthesis(space: Space) -> LinearMap:
    return LinearMap(
        (math.prod(space.domain_shape), space.n_modes), space.synthesize, space.adjoint
    )


def _held_map(name: str, operator: LinearMap, hold: Hold) -> LinearMap:
    forward: Any
    adjoint: Any
    if operator.forward is np.asarray:
        forward = adjoint = pt.as_tensor
    elif math.prod(operator.shape) > DENSE_ENTRIES:
        forward, adjoint = Linear(operator), Linear(operator.T)
    else:
        matrix = hold(name, operator.dense())
        forward = partial(times, matrix=matrix, transposed=True)
        adjoint = partial(times, matrix=matrix)
    return LinearMap(operator.shape, forward, adjoint)


def held(numbers: Any, hold: Hold, name: str) -> Any:
    """A copy of an array, a linear map or a dataclass of them, made of tensors."""
    if isinstance(numbers, LinearMap):
        return _held_map(name, numbers, hold)
    if not is_dataclass(numbers) or isinstance(numbers, type):
        return None if numbers is None else hold(name, numbers)
    parts = {part.name: getattr(numbers, part.name) for part in fields(numbers)}
    return replace(numbers, **{k: held(v, hold, f"{name}_{k}") for k, v in parts.items()})


class Linear(DifferentiableOp):
    """A linear map on the last axis. Its gradient is the same Op with the exact adjoint."""

    __props__ = ("operator",)

    def __init__(self, operator: LinearMap) -> None:
        self.operator = operator

    def __str__(self) -> str:
        return f"Linear{self.operator.shape}"

    def make_node(self, *inputs: Any) -> Apply:
        x = pt.as_tensor(inputs[0]).astype("float64")
        shape = (*x.type.shape[:-1], int(self.operator.shape[0]))
        return Apply(self, [x], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _product(self.operator, inputs[0])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [Linear(self.operator.T)(cotangents[0])]


def _product(operator: LinearMap, x: Array) -> Array:
    # A copy, because PyTensor may overwrite it, and a user's operator may return its input.
    return np.array(operator.forward(np.ascontiguousarray(x)), dtype=float, order="C")


@_vectorize_node.register(Linear)
def _vectorize(op: Linear, node: Apply, batch: TensorVariable) -> Apply:
    return op.make_node(batch)


@numba_funcify.register(Linear)
def _numba(op: Linear, node: Any, **kwargs: Any) -> Any:
    operator, returned = op.operator, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    def product(x: Array) -> Array:
        return _product(operator, x)

    @numba.njit
    def linear(x: Array) -> Array:
        with numba.objmode(y=returned):
            y = product(x)
        return y

    return linear
