"""Stochastic ascent of the ELBO, in stages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

from ...arrays import Array
from ...backend.cache import borrowed
from ...backend.compiling import without_compiler
from ...backend.lifting import Slots
from ...backend.variational import Ascent
from ...problem import Problem
from ..build import AnyCoordinates, engine_model
from ..coordinates.roots import Dense, Diagonal
from .importance import site_shifts, weighted_normals

_DRAWS = 128  # a step: up to here, NumPy's overhead costs more than the draws do


@contextmanager
def optimiser_for(
    problem: Problem, coordinates: AnyCoordinates, family: str, rng: np.random.Generator
) -> Iterator["Optimiser"]:
    model, slots = engine_model(problem, coordinates)
    with borrowed(family, model, slots, lambda: Optimiser(model, slots, family)) as optimiser:
        optimiser.rng = rng
        optimiser.move_to(problem, coordinates)
        yield optimiser


class Optimiser:
    """The variables of `model` must be near standard normals: the rates count in their sds."""

    def __init__(self, model: pm.Model, slots: Slots, family: str) -> None:
        self.slots, self.family, self.rng = slots, family, np.random.default_rng(0)
        self.shifts: Array | None = None
        points = [] if family == "joint" else ["log_power", "log_noise"]
        with without_compiler():
            self.ascent = Ascent(model, points, family != "mean-field", _DRAWS)

    def move_to(self, problem: Problem, coordinates: AnyCoordinates) -> None:
        """Restart in other coordinates."""
        self.slots.vector.set_value(engine_model(problem, coordinates)[1].numbers())
        shifted = self.family == "full-rank" and not problem.measurement.link.is_linear
        self.shifts = site_shifts(problem, coordinates) if shifted else None
        self.ascent.restart()

    def stage(self, steps: int, rate: float) -> float:
        """Take steps, end at the average of the last two thirds, and return their mean ELBO."""
        totals: list[Any] = [0.0] * len(self.ascent.parameters)
        elbos = []
        with np.errstate(all="ignore"):
            for step in range(steps):
                draws, weights = weighted_normals(self.ascent.shape, self.shifts, self.rng)
                elbo = self.ascent.step(draws, weights, rate)
                if not np.isfinite(elbo):
                    return np.nan
                if step >= steps // 3:
                    elbos.append(elbo)
                    for index, parameter in enumerate(self.ascent.parameters):
                        totals[index] += parameter
        self.ascent.parameters = [total / len(elbos) for total in totals]
        finite = all(np.isfinite(total).all() for total in totals)
        return float(np.mean(elbos)) if finite else np.nan

    def gaussians(self) -> list[tuple[Array, Dense | Diagonal]]:
        """Means and roots: of any point estimates, then of the Gaussian."""
        pairs = self.ascent.gaussians()
        return [(mean, Dense(root) if root.ndim == 2 else Diagonal(root)) for mean, root in pairs]
