"""How numbers enter a graph: as constants, or as slots that a compiled model refills."""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..arrays import Array
from ..responses.linear import LinearMap
from .ops import Linear, matmul
from .sweeps import Pattern

DENSE_ENTRIES = 2**16  # up to here a matrix product beats a call back into Python


class Constants:
    """Call it on an array, a linear map or a dataclass of them, for a copy made of tensors."""

    def __call__(self, name: str, numbers: Any) -> Any:
        if numbers is None or isinstance(numbers, TensorVariable | Pattern):
            return numbers
        if isinstance(numbers, LinearMap):
            return self._map(name, numbers)
        if not is_dataclass(numbers) or isinstance(numbers, type):
            return self._array(name, numbers)
        parts = {part.name: getattr(numbers, part.name) for part in fields(numbers)}
        return replace(numbers, **{key: self(f"{name}_{key}", x) for key, x in parts.items()})

    def _array(self, name: str, value: Any) -> TensorVariable:
        return pt.constant(np.array(value, order="C"), name=name)

    def _map(self, name: str, operator: LinearMap) -> LinearMap:
        forward: Any
        adjoint: Any
        if operator.forward is np.asarray:
            forward = adjoint = pt.as_tensor
        elif math.prod(operator.shape) > DENSE_ENTRIES:
            forward, adjoint = self._op(operator), Linear(operator.T)
        else:
            matrix = self._array(name, operator.dense())
            forward = partial(matmul, matrix=matrix, transposed=True)
            adjoint = partial(matmul, matrix=matrix)
        return LinearMap(operator.shape, forward, adjoint)

    def _op(self, operator: LinearMap) -> Linear:
        return Linear(operator)


constants = Constants()


class Slots(Constants):
    """Holds all of a model's numbers in one shared vector, which a compiled model can refill.

    One, because the time that nutpie takes to compile grows steeply with their count.
    """

    def __init__(self) -> None:
        self.vector = pytensor.shared(np.zeros(0), "slots", shape=(None,))
        self._arrays: list[tuple[str, Array]] = []
        self._matrices: dict[int, TensorVariable] = {}
        self._operators: list[LinearMap] = []

    def numbers(self) -> Array:
        return np.concatenate([x.ravel() for _, x in self._arrays], dtype=float)

    def layout(self) -> Hashable:
        """What refilling cannot change: the arrays' shapes, and the maps that are not matrices."""
        shapes = tuple((name, x.shape) for name, x in self._arrays)
        return shapes, tuple(map(_fingerprint, self._operators))

    def _array(self, name: str, value: Any) -> TensorVariable:
        if id(value) in self._matrices:  # one array in two roles should fill the CPU's cache once
            return self._matrices[id(value)]
        start, value = sum(x.size for _, x in self._arrays), np.asarray(value)
        self._arrays.append((name, value))
        self.vector.set_value(self.numbers(), borrow=True)
        if not value.ndim:
            return self.vector[start]
        slot = pt.specify_shape(self.vector[start : start + value.size], value.size)
        tensor = slot.reshape(value.shape).astype(value.dtype)
        if value.ndim == 2:
            self._matrices[id(value)] = tensor
        return tensor

    def _op(self, operator: LinearMap) -> Linear:
        self._operators.append(operator)
        return super()._op(operator)


def _fingerprint(operator: LinearMap) -> bytes:
    """Two linear maps that agree on a random vector are the same map."""
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    return hashlib.sha256(operator.forward(probe).tobytes()).digest()
