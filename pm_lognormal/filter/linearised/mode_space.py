"""Solves by conjugate gradients on C^-1 = 1 + J' J, without any matrix."""

from functools import partial

import numpy as np

from ...arrays import Array
from ...measurement.measurement import Measurement
from .batches import rows_for
from .linear_model import LinearModel, Solve, Solver, Tolerance, dot
from .preconditioner import Precondition, preconditioner
from .sensitivity import Sensitivity

_MOST_STEPS = 2000
_SINGLE_PRECISION_STIFFNESS = 1e7  # the largest eigenvalue of C^-1 that float32 can bear
_SINGLE_PRECISION_GAINS = 1e-12, 1e12  # their squares, and M, must not overflow it


class ModeSpace(Solver):
    """The targets are dirty images, W' data. So no step costs more for more visibilities."""

    def __init__(self, measurement: Measurement, sensitivity: Sensitivity) -> None:
        self.response = measurement.whitened @ measurement.sites
        self.normal = measurement.sites.T @ measurement.normal @ measurement.sites
        self.sensitivity, self.batch = sensitivity, rows_for(self.normal.shape[0])

    def target_of_data(self, white: Array) -> Array:
        return self.response.adjoint(white)

    def target_of_field(self, field: Array) -> Array:
        return self.normal.forward(field)

    def chi_square(self, field: Array) -> Array:
        return np.vecdot(field, self.normal.forward(field))

    def near(self, centre: LinearModel) -> Solve:
        least, most = _SINGLE_PRECISION_GAINS
        single = least < np.median(centre.gain) < most
        single &= self.sensitivity.signal_to_noise(centre).max() < _SINGLE_PRECISION_STIFFNESS
        dtype = np.float32 if single else np.float64
        return partial(self._solve, preconditioner(self.sensitivity, centre, dtype), dtype)

    def _solve(
        self,
        precondition_for: Precondition,
        dtype: type,
        model: LinearModel,
        prior: Array,
        target: Array,
        tolerance: Tolerance,
        start: Array | None,
    ) -> Array:
        start = prior if start is None else start
        misfit = target - self.normal.forward(model.gain * model.to_field(start))
        # The residual is a small difference, so only the step from `start` is in `dtype`.
        residual = (prior - start + model.to_modes(model.gain * misfit)).astype(dtype)
        model, step = model.astype(dtype), np.zeros_like(residual)
        precondition = precondition_for(model)
        direction = precondition(residual)
        error, progress = dot(residual, direction), []
        for _ in range(_MOST_STEPS):
            moved = model.to_field(direction)
            image = model.to_modes(model.gain * self.normal.forward(model.gain * moved))
            image += direction
            length = error / np.maximum(dot(direction, image), 1e-30)
            step += length * direction
            progress.append([length * error, length**2 * dot(moved, moved)])
            # The slower the solve, the more steps it takes to see how much is left.
            gained, travelled = np.sum(progress[-2 - len(progress) // 5 :], axis=0).max(axis=(1, 2))
            if gained <= tolerance.energy and travelled <= tolerance.pixels:
                return start + step
            residual -= length * image
            preconditioned = precondition(residual)
            previous, error = error, dot(residual, preconditioned)
            direction *= error / np.maximum(previous, 1e-30)
            direction += preconditioned
        self.unsolved += 1
        return start + step
