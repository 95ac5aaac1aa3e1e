"""The jumps as a PyMC step."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from ..arrays import Array
from ..errors import InputError
from .graphs import annotated
from .jumps import JumpNote, corrected, propose

_TRIES, _MOST_STEPS = 4, 64  # jumps between two trajectories, and cheap steps in each
_FIRST_LESSON = 25  # the tuning step at which the jumps first learn; then at each doubling


def jump_notes(model: pm.Model) -> list[JumpNote]:
    """Those whose variables are still free: `pm.do` may have fixed some."""
    free = {variable.name for variable in model.free_RVs}
    return [note for _, note in annotated(model.free_RVs, JumpNote) if free >= set(note.names)]


class SpectrumJump(BlockedStep):
    """A PyMC step that jumps in the spectrum, for `pm.sample(step=pml.SpectrumJump())`.

    It takes every spectrum that `build_model` or `gaussian_field` put into the model, and the noise
    level of `build_model`. PyMC still gives all variables to NUTS, and the two take turns. The
    jumps are exact Metropolis moves. They cross between a regime where fine-scale power explains
    the scatter and one where noise does, in which NUTS alone would stick.

    model: by default the one in context.
    compile_kwargs: for the model's log density, as in PyMC's own steps.
    """

    name = "spectrum_jump"
    stats_dtypes_shapes: dict[str, Any] = {"jumps": (np.int64, [])}

    def __init__(self, *, model: pm.Model | None = None, compile_kwargs: Any = None) -> None:
        model = pm.modelcontext(model)
        if not (notes := jump_notes(model)):
            raise InputError(
                "SpectrumJump found nothing to move: the model needs a field of build_model or "
                "gaussian_field whose spectrum is inferred, under a proper prior."
            )
        self.vars: list[Any] = []  # so that PyMC leaves none of them out of NUTS
        self.rng = np.random.default_rng()  # pm.sample puts the chain's own in its place
        self._logp = model.compile_logp(**(compile_kwargs or {}))
        self._names = [[model.rvs_to_values[model[x]].name for x in note.names] for note in notes]
        self._untuned = [note.make() for note in notes]
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self.tune, self._steps, self._jumps = True, 0, list(self._untuned)
        self._trials: list[list[Array]] = [[] for _ in self._names]

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        logp, taken = self._logp(point), 0
        for names, jumps, trials in zip(self._names, self._jumps, self._trials, strict=True):
            for _ in range(_TRIES):
                old = np.hstack([point[name] for name in names], dtype=float)
                new, log_ratio = propose(jumps, old, _MOST_STEPS, self.rng)
                if np.isnan(log_ratio):
                    continue
                parts = zip(names, np.split(new, [point[names[0]].size]), strict=False)
                trial = point | {name: _like(point[name], values) for name, values in parts}
                gain = self._logp(trial) - logp
                if self.tune:
                    trials.append(np.hstack([old, new, gain]))
                if np.log(self.rng.random()) < gain + log_ratio:
                    point, logp, taken = trial, logp + gain, taken + 1
        self._steps += 1
        if self.tune and self._steps % _FIRST_LESSON == 0:
            self._learn()
        return point, [{"jumps": taken}]

    def _learn(self) -> None:
        if (self._steps // _FIRST_LESSON).bit_count() == 1:
            pairs = zip(self._untuned, self._trials, strict=True)
            self._jumps = [
                corrected(jumps, np.array(x, ndmin=2)) if x else jumps for jumps, x in pairs
            ]


def _like(old: Array, values: Array) -> Array:
    return values.reshape(old.shape).astype(old.dtype)
