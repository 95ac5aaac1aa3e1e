"""`site_numerics` in a PyTensor graph. ADVI gives t a batch of rows, and NUTS does not."""

import hashlib
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch import numba_funcify

from ..arrays import Array
from .ops import _DifferentiableOp
from .site_numerics import Sites, forward, pullback


def whitened(sites: Sites, parameters: Any, t: Any) -> Any:
    """s at the sites, and after it the log of the ratio of densities."""
    return _Forward(sites).make_node(parameters, t).outputs[0]


class _Forward(_DifferentiableOp):
    """Its second output, the factors, only saves the gradient their cost."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    def __str__(self) -> str:
        """All that a compiled model keeps of the sites."""
        digest = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in self.sites))
        return f"Whitened({digest.hexdigest()[:16]})"

    def make_node(self, *inputs: Any) -> Apply:
        parameters, t = (pt.as_tensor(x).astype("float64") for x in inputs)
        values = pt.tensor(dtype="float64", shape=(*t.type.shape[:-1], self.sites.order.size + 1))
        return Apply(self, [parameters, t], [values, pt.dtensor3()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        parameters, t = inputs
        values, outputs[1][0] = forward(self.sites, parameters.copy(), _rows(t))
        outputs[0][0] = values.reshape(*t.shape[:-1], -1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return _Pullback(self.sites)(*inputs, outputs[1], cotangents[0])


class _Pullback(Op):
    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:2]])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        parameters, t, factors, cotangent = inputs
        found = pullback(self.sites, parameters.copy(), _rows(t), factors, _rows(cotangent))
        outputs[0][0], outputs[1][0] = found[0], found[1].reshape(t.shape)


def _rows(values: Array) -> Array:
    """A plain copy: every other layout would be compiled anew."""
    return np.array(values, order="C", ndmin=2)


@numba_funcify.register(_Forward)
def _forward_in_numba(op: _Forward, node: Any, **kwargs: Any) -> Any:
    sites = op.sites

    @numba.njit
    def run(parameters: Array, t: Array) -> tuple[Array, Array]:
        values, factors = forward(sites, parameters.copy(), t.copy().reshape(1, -1))
        return values[0], factors

    return run


@numba_funcify.register(_Pullback)
def _pullback_in_numba(op: _Pullback, node: Any, **kwargs: Any) -> Any:
    sites = op.sites

    @numba.njit
    def run(parameters: Array, t: Array, factors: Array, cotangent: Array) -> tuple[Array, Array]:
        rows, of_rows = t.copy().reshape(1, -1), cotangent.copy().reshape(1, -1)
        of_parameters, of_t = pullback(sites, parameters.copy(), rows, factors, of_rows)
        return of_parameters, of_t[0]

    return run


@_vectorize_node.register(_Forward)
def _vectorize(op: Op, node: Apply, parameters: Any, t: Any) -> Any:
    assert parameters.ndim == 1
    return op.make_node(parameters, t)
