"""Show samplers a variable in other coordinates, once its model is built."""

from typing import Any, Protocol

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape


class Bijection(Protocol):
    """Between a variable x and its white coordinates z, given the values of other tensors."""

    def natural(self, z: Any, *args: Any, **given: Any) -> Any: ...

    def white(self, x: Any, *args: Any, **given: Any) -> Any: ...

    def log_det(self, *args: Any, **given: Any) -> Any:
        """Of dx / dz."""


def change_coordinates(
    variable: TensorVariable, bijection: Bijection, start: Any = None, **given: Any
) -> None:
    """Only the variables of `distributions` take a `start`, and tensors that are `given`.

    A transform sees nothing but its variable's inputs, and only those follow the model through
    `pm.do`. But the distribution does not depend on what is given. So its input is the *shape* of a
    node that lists those tensors, which PyMC rightly does not count as a dependence.
    """
    inputs = variable.owner.inputs
    if start is not None:
        inputs[-2] = start
    if given := {name: x for name, x in given.items() if x is not None}:
        inputs[-1] = Shape()(_Given(tuple(given))(*given.values()))
    model: Any = pm.modelcontext(None)
    owner, replaced = model, model.rvs_to_values[variable]
    while owner is not None:
        owner.values_to_rvs.pop(replaced)
        owner = owner.parent
    transform = _White(bijection, variable.ndim, bool(given))
    model.create_value_var(variable, default_transform=None, transform=transform)


class _White(Transform):
    name = "white"

    def __init__(self, bijection: Bijection, ndim: int, has_given: bool) -> None:
        self.bijection, self.ndim_supp, self.has_given = bijection, ndim, has_given

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        return self.bijection.natural(z, **self._given(inputs)).astype(z.dtype)

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        z = self.bijection.white(x, **self._given(inputs)).astype(x.dtype)
        return pt.specify_shape(z, x.type.shape) if x.ndim else z

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return self.bijection.log_det(**self._given(inputs))

    def _given(self, inputs: Any) -> dict[str, TensorVariable]:
        if not self.has_given:
            return {}
        nodes = (x.owner for x in ancestors([inputs[-1]]) if x.owner)
        node = next(node for node in nodes if isinstance(node.op, _Given))
        return dict(zip(node.op.names, node.inputs, strict=True))


class _Given(Op):
    """An empty vector. It does not tell its shape, so that no rewrite drops its inputs."""

    __props__ = ("names",)

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dvector()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.zeros(0)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@numba.njit
def _empty(*inputs: Any) -> Any:
    return np.zeros(0)


@register_funcify_default_op_cache_key(_Given)
def _given_in_numba(op: _Given, node: Any, **kwargs: Any) -> Any:
    return _empty
