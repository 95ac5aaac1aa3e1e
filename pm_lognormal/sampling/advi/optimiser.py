"""Stochastic ascent of the ELBO with PyMC's KLqp and Adam, in stages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.variational import KLqp
from pymc.variational.updates import adam

from ...arrays import Array
from ...problem import Problem
from ..build import assemble
from ..cache import borrowed
from ..compat import numpy_mode, without_compiler
from ..coordinates.gaussian import Coordinates
from ..ops import Slots
from .families import Batched, FullRank, MeanField, PointGroup
from .tilting import site_shifts, weighted_normals

_DRAWS = 128  # a step


@contextmanager
def optimiser_for(
    problem: Problem, coordinates: Coordinates, family: str, rng: np.random.Generator
) -> Iterator["Optimiser"]:
    slots = Slots()
    model = assemble(problem, coordinates, slots.hold)
    with borrowed(family, model, slots, lambda: Optimiser(model, slots, family)) as optimiser:
        optimiser.rng = rng
        optimiser.move_to(problem, coordinates)
        yield optimiser


class Optimiser:
    """The variables of `model` must be near standard normals: the rates count in their sds."""

    def __init__(self, model: pm.Model, slots: Slots, family: str) -> None:
        self.slots, self.family, self.rng = slots, family, np.random.default_rng(0)
        self.shifts: Array | None = None
        hyper = [variable for variable in model.free_RVs if variable.name != "modes"]
        with without_compiler():
            if family == "joint":
                self.groups = [FullRank(model.free_RVs, model=model)]
            else:
                gaussian = MeanField if family == "mean-field" else FullRank
                self.groups = [PointGroup(hyper, model=model)] if hyper else []
                self.groups.append(gaussian([model["modes"]], model=model))
            self.approximation = approximation = Batched(self.groups, model, _DRAWS)
            self.parameters, self.rate = approximation.params, pytensor.shared(0.0)
            self.memory: list[Any] = []
            self.step = KLqp(approximation).objective.step_function(
                obj_n_mc=_DRAWS,
                obj_optimizer=self._adam,
                score=True,
                compile_kwargs={"mode": numpy_mode()},
            )

    def _adam(self, gradients: list[Any], parameters: list[Any]) -> dict[Any, Any]:
        """With its large epsilon Adam tames large gradients, and leaves small ones as they are.

        In these coordinates a plain gradient step is close to a Newton step.
        """
        updates: dict[Any, Any] = {}
        for gradient, parameter in zip(gradients, parameters, strict=True):
            share = 1.0
            if parameter.name == "L_tril":  # the errors of a whole row add up in one variance
                share = min(0.5, _DRAWS / (2 * self.groups[-1].ddim))
            # The rate scales the gradient, so as it falls the taming, and its bias, fade away.
            scaled = 2 * self.rate * gradient
            updates |= adam([scaled], [parameter], share / 2, beta1=0.7, beta2=0.9, epsilon=1.0)
        self.memory = [variable for variable in updates if variable not in parameters]
        return updates

    def restart(self) -> None:
        """From a standard normal, and with Adam's moments forgotten."""
        for group in self.groups:
            for name, value in group.standard().items():
                group.params_dict[name].set_value(value)
        for variable in self.memory:
            variable.set_value(np.zeros_like(variable.get_value()))

    def move_to(self, problem: Problem, coordinates: Coordinates) -> None:
        """Restart in other coordinates."""
        slots = Slots()
        assemble(problem, coordinates, slots.hold)
        self.slots.vector.set_value(slots.numbers())
        tilted = self.family == "full-rank" and not problem.measurement.link.is_linear
        self.shifts = site_shifts(problem, coordinates) if tilted else None
        self.restart()

    def stage(self, steps: int, rate: float) -> float:
        """Take steps, end at the average of the last two thirds, and return their mean ELBO."""
        self.rate.set_value(rate)
        totals: list[Any] = [0.0] * len(self.parameters)
        losses: list[Array] = []
        shape = (_DRAWS, self.groups[-1].ddim)
        with np.errstate(all="ignore"):
            for step in range(steps):
                draws, weights = weighted_normals(shape, self.shifts, self.rng)
                self.approximation.draws.set_value(draws, borrow=True)
                self.approximation.weights.set_value(weights, borrow=True)
                loss = self.step() / weights.mean()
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
