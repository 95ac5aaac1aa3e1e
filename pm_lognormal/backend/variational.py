"""PyMC's KLqp, adapted: a point estimate, low-variance gradients, and batches of draws."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.variational import Approximation, Group, KLqp
from pymc.variational.approximations import FullRankGroup, MeanFieldGroup
from pymc.variational.opvi import node_property
from pymc.variational.updates import adam
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from ..arrays import Array
from .compiling import numpy_mode

_UNIT = np.log(np.expm1(1))  # PyMC passes scales through softplus, which takes this to 1


class Ascent:
    """Adam on the ELBO, for a model whose variables are near standard normals.

    The variables `points` get a point estimate, and the others one Gaussian, with the modes first.
    """

    def __init__(self, model: Any, points: list[str], full_rank: bool, draws: int) -> None:
        fixed = [rv for rv in model.free_RVs if rv.name in points]
        free = [rv for rv in model.free_RVs if rv.name not in points]
        free.sort(key=lambda rv: rv.name != "modes")
        self._groups = [_Point(fixed, model=model)] if fixed else []
        self._groups.append((_FullRank if full_rank else _MeanField)(free, model=model))
        self.shape = draws, int(self._groups[-1].ddim)  # of the white draws of a step
        self._approximation = _Batched(self._groups, model, draws)
        self._parameters, self._rate = self._approximation.params, pytensor.shared(0.0)
        self._moments: list[Any] = []
        self._step = KLqp(self._approximation).objective.step_function(
            obj_n_mc=draws,
            obj_optimizer=self._adam,
            score=True,
            compile_kwargs={"mode": numpy_mode()},
        )

    def step(self, draws: Array, weights: Array, rate: float) -> float:
        """Move, and return the ELBO before the move."""
        self._rate.set_value(rate)
        self._approximation.draws.set_value(draws, borrow=True)
        self._approximation.weights.set_value(weights, borrow=True)
        return -float(self._step() / weights.mean())

    def restart(self) -> None:
        """From a standard normal, and with Adam's moments forgotten."""
        for group in self._groups:
            for name, value in group.standard().items():
                group.params_dict[name].set_value(value)
        for variable in self._moments:
            variable.set_value(np.zeros_like(variable.get_value()))

    @property
    def parameters(self) -> list[Array]:
        return [parameter.get_value(borrow=True) for parameter in self._parameters]

    @parameters.setter
    def parameters(self, values: list[Array]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.set_value(value)

    def gaussians(self) -> list[tuple[Array, Array]]:
        """The mean and a root, which may be a diagonal: of any points, then of the Gaussian."""
        return [group.gaussian() for group in self._groups]

    def by_variable(self, *flat: Array) -> dict[str, Array]:
        """Split one array for each of `gaussians` into the model's variables."""
        return {
            variable.name: values[..., where].reshape((*values.shape[:-1], *shape))
            for group, values in zip(self._groups, flat, strict=True)
            for variable, (_, where, shape, _) in zip(
                group.group, group.ordering.values(), strict=True
            )
        }

    def _adam(self, gradients: list[Any], parameters: list[Any]) -> dict[Any, Any]:
        """With its large epsilon Adam tames large gradients, and leaves small ones as they are.

        In these coordinates a plain gradient step is close to a Newton step. Stages are tens of
        steps long, so the moments must forget within ten.
        """
        updates: dict[Any, Any] = {}
        for gradient, parameter in zip(gradients, parameters, strict=True):
            share = 1.0
            if parameter.name == "L_tril":  # the errors of a whole row add up in one variance
                share = min(0.5, self.shape[0] / (2 * self.shape[1]))
            # The rate scales the gradient, so as it falls the taming, and its bias, fade away.
            scaled = 2 * self._rate * gradient
            updates |= adam([scaled], [parameter], share / 2, beta1=0.7, beta2=0.9, epsilon=1.0)
        self._moments = [variable for variable in updates if variable not in parameters]
        return updates


class _Point(Group):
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

    def gaussian(self) -> tuple[Array, Array]:
        return self.params_dict["mu"].get_value(), np.zeros(self.ddim)


class _FullRank(FullRankGroup):
    @node_property
    def symbolic_logq_not_scaled(self) -> TensorVariable:
        score = -pt.linalg.solve_triangular(self.L.T, self.symbolic_initial.T, lower=False).T
        return _landing(self, score, pt.diagonal(self.L))

    def standard(self) -> dict[str, Array]:
        """The parameters of a standard normal."""
        return {"mu": np.zeros(self.ddim), "L_tril": _UNIT * np.eye(self.ddim)[self.tril_indices]}

    def gaussian(self) -> tuple[Array, Array]:
        factor = np.zeros((self.ddim, self.ddim))
        factor[self.tril_indices] = self.params_dict["L_tril"].get_value()
        np.fill_diagonal(factor, np.logaddexp(0, np.diag(factor)))
        return self.params_dict["mu"].get_value(), factor.T


class _MeanField(MeanFieldGroup):
    @node_property
    def symbolic_logq_not_scaled(self) -> TensorVariable:
        return _landing(self, -self.symbolic_initial / self.std, self.std)

    def standard(self) -> dict[str, Array]:
        return {"mu": np.zeros(self.ddim), "rho": np.full(self.ddim, _UNIT)}

    def gaussian(self) -> tuple[Array, Array]:
        sd = np.logaddexp(0, self.params_dict["rho"].get_value())
        return self.params_dict["mu"].get_value(), sd


def _landing(group: Group, score: TensorVariable, scales: TensorVariable) -> TensorVariable:
    """log q, with a gradient that flows through the draws alone ("sticking the landing").

    It has the same expectation, and its noise vanishes as q approaches the posterior.
    """
    white, draws = group.symbolic_initial, group.symbolic_random
    value = -pt.sum(white**2 + np.log(2 * np.pi), axis=1) / 2 - pt.log(scales).sum()
    path = pt.sum(disconnected_grad(score) * (draws - disconnected_grad(draws)), axis=1)
    return disconnected_grad(value) + path


class _Batched(Approximation):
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
            group.input: group.symbolic_random[0 if isinstance(group, _Point) else slice(None)]
            for group in self.groups
        }
        return [self.weights * x for x in vectorize_graph(self.to_flat_input(node), batches)]

    @node_property
    def logq(self) -> TensorVariable:
        return pt.mean(self.weights * self.groups[-1].symbolic_logq)

    def make_size_and_deterministic_replacements(self, *arguments: Any) -> dict[Any, Any]:
        return {self.groups[-1].symbolic_initial: self.draws}
