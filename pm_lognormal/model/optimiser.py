"""Stochastic ascent of the ELBO with PyMC's KLqp and Adam, in stages."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.variational import KLqp
from pymc.variational.updates import adam

from ..arrays import Array
from .compat import numpy_mode, without_compiler
from .families import Batched, FullRank, MeanField, PointGroup

_DRAWS = 64  # a step


class Optimiser:
    """The variables of `model` must be near standard normals: the rates count in their sds."""

    def __init__(self, model: pm.Model, family: str, seed: int) -> None:
        hyper = [variable for variable in model.free_RVs if variable.name != "modes"]
        with without_compiler():
            if family == "joint":
                self.groups = [FullRank(model.free_RVs, model=model)]
            else:
                gaussian = MeanField if family == "mean-field" else FullRank
                self.groups = [PointGroup(hyper, model=model)] if hyper else []
                self.groups.append(gaussian([model["modes"]], model=model))
        approximation = Batched(self.groups, model, seed)
        self.parameters = approximation.params
        self.location_rate, self.scale_rate = pytensor.shared(0.0), pytensor.shared(0.0)
        self.memory: list[Any] = []
        self.step = KLqp(approximation).objective.step_function(
            obj_n_mc=_DRAWS,
            obj_optimizer=self._adam,
            score=True,
            compile_kwargs={"mode": numpy_mode()},
        )
        self.restart()

    def _adam(self, gradients: list[Any], parameters: list[Any]) -> dict[Any, Any]:
        updates: dict[Any, Any] = {}
        for gradient, parameter in zip(gradients, parameters, strict=True):
            rate = self.location_rate if parameter.name == "mu" else self.scale_rate
            if parameter.name == "L_tril":  # the errors of a whole row add up in one variance
                rows, columns = self.groups[-1].tril_indices
                rate = rate * np.where(rows == columns, 1, min(1, 2 / rows[-1] ** 0.5))
            updates |= adam([gradient], [parameter], learning_rate=rate)
        self.memory = [variable for variable in updates if variable not in parameters]
        return updates

    def restart(self) -> None:
        """From a standard normal, and with Adam's moments forgotten."""
        for group in self.groups:
            for name, value in group.standard().items():
                group.params_dict[name].set_value(value)
        for variable in self.memory:
            variable.set_value(np.zeros_like(variable.get_value()))

    def stage(self, steps: int, rate: float) -> float:
        """Take steps, end at the average of the last two thirds, and return their mean ELBO."""
        self.location_rate.set_value(rate)
        self.scale_rate.set_value(min(rate, 0.04))
        totals: list[Any] = [0.0] * len(self.parameters)
        losses: list[Array] = []
        with np.errstate(all="ignore"):
            for step in range(steps):
                loss = self.step()
                if not np.isfinite(loss):
                    return np.nan
                if step >= steps // 3:
                    losses.append(loss)
                    for index, parameter in enumerate(self.parameters):
                        totals[index] += parameter.get_value(borrow=True)
        for parameter, total in zip(self.parameters, totals, strict=True):
            parameter.set_value(total / len(losses))
        finite = all(np.isfinite(total).all() for total in totals)
        return -float(np.mean(losses)) if finite else np.nan

    def by_variable(self, *flat: Array) -> dict[str, Array]:
        """Split one array for each group into the model's variables."""
        return {
            variable.name: values[..., where].reshape((*values.shape[:-1], *shape))
            for group, values in zip(self.groups, flat, strict=True)
            for variable, (_, where, shape, _) in zip(
                group.group, group.ordering.values(), strict=True
            )
        }
