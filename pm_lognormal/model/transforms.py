"""PyMC transforms: the model keeps its natural variables, and samplers see white ones."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .ops import Hold, held
from .roots import Root
from .sites import SiteFilter, Wiener


class Whitened(Transform):
    """x = origin + stretch * root(z), where origin and stretch are the last two parameters of x."""

    name = "white"
    ndim_supp = 1

    def __init__(self, root: Root, hold: Hold, name: str) -> None:
        self.root, self.inverse = held(root, hold, name), root.inverse()
        self.log_det = hold(f"{name}_log_det", root.log_det())

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        return inputs[-2] + inputs[-1] * self.root(z)

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        return self.inverse((x - inputs[-2]) / inputs[-1])

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return pt.log(inputs[-1]).sum() + self.log_det


class Filtered(Transform):
    """The modes about their Wiener filter. Their last parameter is log P, then the log noise."""

    name = "white"
    ndim_supp = 1

    def __init__(self, sites: SiteFilter, of_mode: TensorVariable) -> None:
        self.sites, self.of_mode = sites, of_mode

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        return self._wiener(inputs[-1]).modes(z)

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        return self._wiener(inputs[-1]).white(x)

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return -pt.log(pt.diagonal(self._wiener(inputs[-1]).factor)).sum()

    def _wiener(self, hyper: TensorVariable) -> Wiener:
        return self.sites.at(hyper[:-1], hyper[-1], self.of_mode, pt)


class Standardised(Transform):
    """x = origin + stretch * z, for one number."""

    name = "white"
    ndim_supp = 0

    def __init__(self, origin: TensorVariable, stretch: TensorVariable) -> None:
        self.origin, self.stretch = origin, stretch

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        return self.origin + self.stretch * z

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        return (x - self.origin) / self.stretch

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return pt.log(self.stretch)
