"""`site_numerics` in a PyTensor graph. ADVI gives t a batch of rows, and NUTS does not."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch import numba_funcify

from ..arrays import Array
from ..likelihoods.likelihood import Lift
from .ops import _DifferentiableOp
from .site_numerics import Sites, factorise, forward, gradient_in_parameters, gradient_in_t


def whitened(sites: Sites, parameters: Any, t: Any, lift: Lift) -> Any:
    """s at the sites, and after it the log of the ratio of densities."""
    parameters, t = (pt.as_tensor(x).astype("float64") for x in (parameters, t))
    layout = lift("site_layout", np.array([sites.order, sites.skew]))
    factors = _Factorise(sites).make_node(layout, parameters).outputs[1]
    return _Forward(sites).make_node(layout, parameters, factors, t).outputs[0]


class _OnSites(_DifferentiableOp):
    """The first input holds their order and skew, so that other data need no new compilation."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    def __str__(self) -> str:
        """All that a compiled model keeps of the sites."""
        digest = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in self.sites[2:]))
        return f"{type(self).__name__}({digest.hexdigest()[:16]})"

    def laid_out(self) -> Callable[[Array], Sites]:
        _, _, table, weights, knots, fixed, jitter = self.sites
        return lambda layout: Sites(
            layout[0].astype(np.int64), layout[1].copy(), table, weights, knots, fixed, jitter
        )


class _Factorise(_OnSites):
    """A node of its own, so that a trajectory at a fixed spectrum pays for it once."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = factorise(self.laid_out()(inputs[0]), inputs[1].copy())


class _Forward(_OnSites):
    """Of the parameters, their factors and t. The gradient passes the factors by."""

    def make_node(self, *inputs: Any) -> Apply:
        shape = *inputs[3].type.shape[:-1], self.sites.order.size + 1
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        layout, _, factors, t = inputs
        found = forward(self.laid_out()(layout), factors, _rows(t))
        outputs[0][0] = found.reshape(*t.shape[:-1], -1)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        (layout, _, factors, t), (cotangent,) = inputs, cotangents
        in_parameters = _InParameters(self.sites)(layout, *factors.owner.outputs, t, cotangent)
        in_t = _InT(self.sites)(layout, factors, t, cotangent)
        return [DisconnectedType()(), in_parameters, DisconnectedType()(), in_t]


class _InParameters(_OnSites):
    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        sites = self.laid_out()(inputs[0])
        outputs[0][0] = gradient_in_parameters(sites, *inputs[1:3], *map(_rows, inputs[3:]))


class _InT(_OnSites):
    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[2].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        layout, factors, t, cotangent = inputs
        found = gradient_in_t(self.laid_out()(layout), factors, _rows(t), _rows(cotangent))
        outputs[0][0] = found.reshape(t.shape)


def _rows(values: Array) -> Array:
    """A plain copy: every other layout would be compiled anew."""
    return np.array(values, order="C", ndmin=2)


@numba_funcify.register(_Factorise)
def _factorise_in_numba(op: _Factorise, node: Any, **kwargs: Any) -> Any:
    sites = numba.njit(op.laid_out())
    return numba.njit(lambda layout, parameters: factorise(sites(layout), parameters.copy()))


@numba_funcify.register(_Forward)
def _forward_in_numba(op: _Forward, node: Any, **kwargs: Any) -> Any:
    sites = numba.njit(op.laid_out())

    @numba.njit
    def run(layout: Array, parameters: Array, factors: Array, t: Array) -> Array:
        return forward(sites(layout), np.ascontiguousarray(factors), t.copy().reshape(1, -1))[0]

    return run


@numba_funcify.register(_InT)
def _in_t_in_numba(op: _InT, node: Any, **kwargs: Any) -> Any:
    sites = numba.njit(op.laid_out())

    @numba.njit
    def run(layout: Array, factors: Array, t: Array, cotangent: Array) -> Array:
        rows, of_rows = t.copy().reshape(1, -1), cotangent.copy().reshape(1, -1)
        return gradient_in_t(sites(layout), np.ascontiguousarray(factors), rows, of_rows)[0]

    return run


@numba_funcify.register(_InParameters)
def _in_parameters_in_numba(op: _InParameters, node: Any, **kwargs: Any) -> Any:
    sites = numba.njit(op.laid_out())

    @numba.njit
    def run(layout: Array, matrices: Array, factors: Array, t: Array, cotangent: Array) -> Array:
        rows, of_rows = t.copy().reshape(1, -1), cotangent.copy().reshape(1, -1)
        return gradient_in_parameters(sites(layout), matrices, factors, rows, of_rows)

    return run


@_vectorize_node.register(_Factorise)
@_vectorize_node.register(_Forward)
def _vectorize(op: _OnSites, node: Apply, layout: Any, parameters: Any, *others: Any) -> Any:
    assert parameters.ndim == 1
    return op.make_node(layout, parameters, *others)
