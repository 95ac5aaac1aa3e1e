"""NumPy functions in a PyTensor graph: transforms, masks, beams and other responses."""

from typing import Any, Protocol, cast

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
    return np.array(operator.forward(np.ascontiguousarray(x)), dtype=float, order="C")


@numba_funcify.register(Linear)
def _linear_in_numba(op: Linear, node: Any, **kwargs: Any) -> Any:
    operator, returned = op.operator, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    def apply(x: Array) -> Array:
        return _apply(operator, x)

    @numba.njit
    def linear(x: Array) -> Array:
        with numba.objmode(y=returned):
            y = apply(x)
        return y

    return linear


class SmoothFunction(Protocol):
    """Of one vector of parameters, and of z, which may have a batch of rows."""

    def forward(self, parameters: Array, z: Array) -> Array: ...

    def pullback(self, parameters: Array, z: Array, cotangent: Array) -> tuple[Array, Array]: ...


class Smooth(_DifferentiableOp):
    """A function that knows its own gradient, and gives `size` numbers for each row of z."""

    __props__ = ("function", "size")

    def __init__(self, function: SmoothFunction, size: int) -> None:
        self.function, self.size = function, size

    def __str__(self) -> str:
        return f"Smooth({self.function})"

    def make_node(self, *inputs: Any) -> Apply:
        parameters, z = (pt.as_tensor(x).astype("float64") for x in inputs)
        shape = (*z.type.shape[:-1], self.size)
        return Apply(self, [parameters, z], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function.forward(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return _Pullback(self.function)(*inputs, *cotangents)


class _Pullback(Op):
    __props__ = ("function",)

    def __init__(self, function: SmoothFunction) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:2]])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function.pullback(*inputs)


@numba_funcify.register(Smooth)
def _smooth_in_numba(op: Smooth, node: Any, **kwargs: Any) -> Any:
    function, returned = op.function, numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    def forward(parameters: Array, z: Array) -> Array:
        return function.forward(parameters, z)

    @numba.njit
    def smooth(parameters: Array, z: Array) -> Array:
        with numba.objmode(y=returned):
            y = forward(parameters, z)
        return y

    return smooth


@numba_funcify.register(_Pullback)
def _pullback_in_numba(op: _Pullback, node: Any, **kwargs: Any) -> Any:
    function = op.function
    first, second = (numba.types.Array(numba.float64, x.ndim, "C") for x in node.outputs)

    def backward(parameters: Array, z: Array, cotangent: Array) -> tuple[Array, Array]:
        return function.pullback(parameters, z, cotangent)

    @numba.njit
    def pullback(parameters: Array, z: Array, cotangent: Array) -> tuple[Array, Array]:
        with numba.objmode(of_parameters=first, of_z=second):
            of_parameters, of_z = backward(parameters, z, cotangent)
        return of_parameters, of_z

    return pullback


@_vectorize_node.register(Smooth)
def _vectorize_smooth(op: Op, node: Apply, parameters: Any, z: Any) -> Any:
    assert parameters.ndim == 1
    return op.make_node(parameters, z)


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
