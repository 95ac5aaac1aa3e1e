"""Products with a matrix that is held in a slot."""

from typing import Any, cast

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ..arrays import Array
from .compat import DifferentiableOp


def times(x: Any, matrix: Any, transposed: bool = False) -> Any:
    """x @ matrix, or x @ matrix.T, for arrays and for tensors."""
    if isinstance(matrix, np.ndarray | Constant):
        return x @ (cast(Any, matrix).T if transposed else matrix)
    return Product(transposed)(x, matrix)


class Product(DifferentiableOp):
    """Under Numba, PyTensor's own dot turns vectors into columns, which splits the fused loops
    round it, and may copy a transposed matrix in every call. On PyMC 5 that doubles the cost."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        x, matrix = pt.as_tensor(inputs[0]).astype("float64"), inputs[1]
        shape = (*x.type.shape[:-1], matrix.type.shape[0 if self.transposed else 1])
        return Apply(self, [x, matrix], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0] @ (inputs[1].T if self.transposed else inputs[1])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        adjoint = Product(not self.transposed)
        return [adjoint(cotangents[0], inputs[1]), grad_not_implemented(self, 1, inputs[1])]


@_vectorize_node.register(Product)
def _vectorize(op: Product, node: Apply, *batch: Any) -> Apply:
    return op.make_node(*batch)


@numba.njit
def _straight(x: Array, matrix: Array) -> Array:
    return np.ascontiguousarray(x) @ np.ascontiguousarray(matrix)


@numba.njit
def _transposed(x: Array, matrix: Array) -> Array:
    return np.ascontiguousarray(x) @ np.ascontiguousarray(matrix).T


@register_funcify_default_op_cache_key(Product)
def _numba(op: Product, node: Any, **kwargs: Any) -> Any:
    return _transposed if op.transposed else _straight
