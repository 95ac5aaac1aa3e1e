"""PyMC transforms: the model keeps its natural variables, and samplers see white ones."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from ..arrays import Array
from .coordinates.gaussian import Coordinates
from .coordinates.roots import Root
from .coordinates.sites import SiteFilter, Wiener
from .ops import Hold, held


class Whitened(Transform):
    """x = origin + root(z), where the origin is the last parameter of x."""

    name = "white"
    ndim_supp = 1

    def __init__(self, root: Root, hold: Hold, name: str) -> None:
        self.root, self.inverse = held(root, hold, name), root.inverse()
        self.log_det = hold(f"{name}_log_det", root.log_det())

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        return inputs[-1] + self.root(z)

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        return self.inverse(x - inputs[-1])

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return self.log_det


class Banded(Transform):
    """The modes, scaled band by band. Their last parameter is log P, then the log noise."""

    name = "white"
    ndim_supp = 1

    def __init__(
        self, coordinates: Coordinates, hold: Hold, of_mode: TensorVariable, counts: Array
    ) -> None:
        self.guess, self.of_mode = held(coordinates, hold, "guess"), of_mode
        self.inverse = coordinates.root.inverse()
        self.log_det = hold("modes_log_det", coordinates.root.log_det())
        self.counts = hold("modes_in_band", counts.astype(float))

    def backward(self, z: Any, *inputs: Any) -> TensorVariable:
        centre, spread = self._conditional(inputs[-1])
        modes = centre + spread[self.of_mode] * self.guess.root(z)
        return modes + self.guess.bent(modes, inputs[-1][:-1], self.of_mode, pt)

    def forward(self, x: Any, *inputs: Any) -> TensorVariable:
        centre, spread = self._conditional(inputs[-1])
        straight = x - self.guess.bent(x, inputs[-1][:-1], self.of_mode, pt)
        return self.inverse((straight - centre) / spread[self.of_mode])

    def log_jac_det(self, z: Any, *inputs: Any) -> TensorVariable:
        return pt.sum(self.counts * pt.log(self._conditional(inputs[-1])[1])) + self.log_det

    def _conditional(self, hyper: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        return self.guess.conditional(hyper[:-1], hyper[-1], self.of_mode, pt)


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
