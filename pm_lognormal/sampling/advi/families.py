"""PyMC's variational groups, adapted: a point estimate, and low-variance gradients."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.variational import Approximation, Group
from pymc.variational.approximations import FullRankGroup, MeanFieldGroup
from pymc.variational.opvi import node_property
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from ...arrays import Array
from ..coordinates.roots import Dense, Diagonal

_UNIT = np.log(np.expm1(1))  # PyMC passes scales through softplus, which takes this to 1


class PointGroup(Group):
    """A location without spread or entropy: the MAP estimate, in the variable's own density."""

    __param_spec__ = {"mu": ("d",)}

    def __init_group__(self, group: Any) -> None:
        super().__init_group__(group)
        self.shared_params = {"mu": pytensor.shared(np.zeros(self.ddim), "mu")}
        self._finalize_init()

    @node_property
    def symbolic_random(self) -> TensorVariable:
        return self.params_dict["mu"][None]

    @node_property
    def symbolic_logq_not_scaled(self) -> TensorVariable:
        return pt.zeros(1)

    def standard(self) -> dict[str, Array]:
        return {"mu": np.zeros(self.ddim)}

    def gaussian(self) -> tuple[Array, Diagonal]:
        return self.params_dict["mu"].get_value(), Diagonal(np.zeros(self.ddim))


class FullRank(FullRankGroup):
    @node_property
    def symbolic_logq_not_scaled(self) -> TensorVariable:
        score = -pt.linalg.solve_triangular(self.L.T, self.symbolic_initial.T, lower=False).T
        return _landing(self, score, pt.diagonal(self.L))

    def standard(self) -> dict[str, Array]:
        """The parameters of a standard normal."""
        return {"mu": np.zeros(self.ddim), "L_tril": _UNIT * np.eye(self.ddim)[self.tril_indices]}

    def gaussian(self) -> tuple[Array, Dense]:
        factor = np.zeros((self.ddim, self.ddim))
        factor[self.tril_indices] = self.params_dict["L_tril"].get_value()
        np.fill_diagonal(factor, np.logaddexp(0, np.diag(factor)))
        return self.params_dict["mu"].get_value(), Dense(factor.T)


class MeanField(MeanFieldGroup):
    @node_property
    def symbolic_logq_not_scaled(self) -> TensorVariable:
        return _landing(self, -self.symbolic_initial / self.std, self.std)

    def standard(self) -> dict[str, Array]:
        return {"mu": np.zeros(self.ddim), "rho": np.full(self.ddim, _UNIT)}

    def gaussian(self) -> tuple[Array, Diagonal]:
        sd = np.logaddexp(0, self.params_dict["rho"].get_value())
        return self.params_dict["mu"].get_value(), Diagonal(sd)


def _landing(group: Group, score: TensorVariable, scales: TensorVariable) -> TensorVariable:
    """log q, with a gradient that flows through the draws alone ("sticking the landing").

    It has the same expectation, and its noise vanishes as q approaches the posterior.
    """
    white, draws = group.symbolic_initial, group.symbolic_random
    value = -pt.sum(white**2 + np.log(2 * np.pi), axis=1) / 2 - pt.log(scales).sum()
    path = pt.sum(disconnected_grad(score) * (draws - disconnected_grad(draws)), axis=1)
    return disconnected_grad(value) + path


class Batched(Approximation):
    """Evaluates the model on all the draws of a step at once, where PyMC would loop over them.

    The last group is the Gaussian one. The caller fills in its white `draws` and their `weights`.
    """

    def __init__(self, groups: list[Group], model: Any, count: int) -> None:
        super().__init__(groups, model=model)
        shape = (count, groups[-1].ddim)
        self.draws = pytensor.shared(np.zeros(shape), shape=groups[-1].symbolic_initial.type.shape)
        self.weights = pytensor.shared(np.ones(count))
        self.rng = np.random.RandomState(0)  # PyMC leaves it unset if there are several groups

    def symbolic_sample_over_posterior(self, node: Any, more_replacements: Any = None) -> Any:
        batches = {
            group.input: group.symbolic_random[0 if isinstance(group, PointGroup) else slice(None)]
            for group in self.groups
        }
        return [self.weights * x for x in vectorize_graph(self.to_flat_input(node), batches)]

    @node_property
    def logq(self) -> TensorVariable:
        return pt.mean(self.weights * self.groups[-1].symbolic_logq)

    def make_size_and_deterministic_replacements(self, *arguments: Any) -> dict[Any, Any]:
        return {self.groups[-1].symbolic_initial: self.draws}
