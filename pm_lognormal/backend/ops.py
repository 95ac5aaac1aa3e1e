"""Linear maps in a PyTensor graph: transforms, masks, beams and any other response."""

from typing import Any, cast

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from ..arrays import Array
from ..responses.linear import LinearMap
from .factored import in_machine_code


class _DifferentiableOp(Op):
    """PyTensor 3 asks an Op for its `pullback`, PyTensor 2 for its `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)  # type: ignore[attr-defined]


class Linear(_DifferentiableOp):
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
        outputs[0][0] = _apply(self.operator, inputs[0])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [Linear(self.operator.T)(cotangents[0])]


def _apply(operator: LinearMap, x: Array) -> Array:
    # A copy, because PyTensor may overwrite it, and a user's operator may return its input.
    with np.errstate(all="ignore"):  # samplers try absurd fields, and then step back
        return np.array(operator.forward(np.ascontiguousarray(x)), dtype=float, order="C")


@numba_funcify.register(Linear)
def _linear_in_numba(op: Linear, node: Any, **kwargs: Any) -> Any:
    if node.outputs[0].ndim == 1 and (native := in_machine_code(op.operator)):
        return native
    operator, returned = op.operator, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    def apply(x: Array) -> Array:
        return _apply(operator, x)

    @numba.njit
    def linear(x: Array) -> Array:
        with numba.objmode(y=returned):
            y = apply(x)
        return y

    return linear


def matmul(x: Any, matrix: Any, transposed: bool = False) -> Any:
    """x @ matrix, or x @ matrix.T, for arrays and tensors."""
    if isinstance(matrix, np.ndarray | Constant):
        return x @ (cast(Any, matrix).T if transposed else matrix)
    return _MatMul(transposed)(x, matrix)


class _MatMul(_DifferentiableOp):
    """Under Numba, PyTensor's own dot turns vectors into columns, which splits the fused loops
    round it, and may copy a transposed matrix in every call. On PyMC 5 that doubles the cost."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        x, matrix = (pt.as_tensor(x).astype("float64") for x in inputs)
        shape = (*x.type.shape[:-1], matrix.type.shape[0 if self.transposed else 1])
        return Apply(self, [x, matrix], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0] @ (inputs[1].T if self.transposed else inputs[1])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (x, matrix), (cotangent,) = inputs, cotangents
        outer = pt.atleast_2d(x).T @ pt.atleast_2d(cotangent)
        adjoint = _MatMul(not self.transposed)
        return [adjoint(cotangent, matrix), outer.T if self.transposed else outer]


@numba.njit
def _straight(x: Array, matrix: Array) -> Array:
    return np.ascontiguousarray(x) @ np.ascontiguousarray(matrix)


@numba.njit
def _transposed(x: Array, matrix: Array) -> Array:
    return np.ascontiguousarray(x) @ np.ascontiguousarray(matrix).T


@register_funcify_default_op_cache_key(_MatMul)
def _matmul_in_numba(op: _MatMul, node: Any, **kwargs: Any) -> Any:
    return _transposed if op.transposed else _straight


@_vectorize_node.register(Linear)
@_vectorize_node.register(_MatMul)
def _vectorize(op: Op, node: Apply, x: Any, *matrix: Any) -> Any:
    if matrix and matrix[0].ndim > 2:
        return pt.vecmat(x, matrix[0].mT if op == _MatMul(True) else matrix[0]).owner
    return op.make_node(x, *matrix)
