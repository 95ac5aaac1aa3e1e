"""Draws of the field that fit the data: those of the linear model, bent back into the valley.

A linear draw fits the data as e (1 + s - m), but not as exp(s). Gauss-Newton steps move it to the
nearest field whose exp(s) gives the same data.
"""

import numpy as np

from ...arrays import Array
from .linear_model import LinearModel, Solve, Solver, Tolerance
from .linearisation import Linearisation, Posterior, Probes
from .occam import occam_force

_MOST_STEPS, _MOST_HALVINGS = 60, 12
_SOLVE_ERROR = 0.1  # in posterior sd
_SETTLED = 0.1  # the chi-square that a draw may keep for each resolved mode, which brings 1 itself
_FORCING = 0.02  # the share of the misfit that a solve may leave: the step's own error is as large
_LARGEST_LOG = 200.0  # keeps the square of a wild draw finite


def draw_coefficients(peak: Posterior, pairs: int, rng: np.random.Generator) -> Array:
    """Of the covariates: each draw, and then its opposite."""
    white = rng.standard_normal((pairs, peak.coefficients.size))
    return peak.coefficients + _with_opposites(white) @ peak.regression.root


def draw_pairs(
    linearisation: Linearisation, peak: Posterior, probes: Probes, hyper: Array, coefficients: Array
) -> tuple[Array, int]:
    """s for each probe and then its opposite, at that row of `hyper`; and how many did not fit."""
    moments, regression, hyper = peak.moments, peak.regression, np.repeat(hyper, 2, axis=0)
    model = linearisation.model(peak.log_level, hyper)
    scale = linearisation.scoring.noise_factor(hyper)[:, None]
    prior, noise = _with_opposites(probes.prior), _with_opposites(probes.noise)
    trend = coefficients @ regression.maps if coefficients.size else np.zeros((len(hyper), 1))
    constant = linearisation.constant(peak.log_level, moments.variance) + trend
    target = linearisation.target(peak.log_level, constant) / scale + noise
    tolerance = Tolerance.of(_SOLVE_ERROR, moments.resolved.sum(), moments.variance)
    # The peak's mean field, except in modes that have lost the power to carry it.
    amplitude = peak.model.amplitude
    rescaling = amplitude / np.maximum(model.amplitude, amplitude / 3 + 1e-300)
    start = (peak.solutions.mean - coefficients @ regression.mimics) * rescaling
    prior += model.to_modes(occam_force(linearisation, peak))
    linear = peak.solve(model, prior, target, tolerance, start)
    wanted = model.gain * (constant + model.to_field(linear))
    fixed = linearisation.field.offset + trend
    valley = _Valley(linearisation.solver, model, linear, wanted, fixed - np.log(scale))
    unsettled = valley.descend(peak.solve, tolerance, _SETTLED * (1 + moments.resolved.sum()))
    return fixed + model.to_field(valley.modes), unsettled


def _with_opposites(rows: Array) -> Array:
    return np.stack([rows, -rows], axis=1).reshape(2 * len(rows), rows.shape[1])


class _Valley:
    """Row by row, lowers |W (exp(s) / noise - wanted)|^2 + |xi - linear|^2."""

    def __init__(
        self, solver: Solver, model: LinearModel, linear: Array, wanted: Array, log_unit: Array
    ) -> None:
        self.solver, self.space, self.amplitude = solver, model.space, model.amplitude
        self.linear, self.wanted, self.log_unit = linear, wanted, log_unit
        self.modes = linear.copy()
        self.gain, self.misfit, self.energy = self._at(np.arange(len(linear)), linear)

    def descend(self, solve: Solve, tolerance: Tolerance, enough: float) -> int:
        """Until each misfit is under `enough`, or no longer falls. Returns how many still do."""
        rows = np.flatnonzero(self.misfit > enough)
        for _ in range(_MOST_STEPS):
            if not rows.size:
                break
            local = LinearModel(self.space, self.gain[rows], self.amplitude[rows])
            energy = max(tolerance.energy, _FORCING * np.median(self.misfit[rows]))
            target = self.solver.target_of_field(self.wanted[rows] - self.gain[rows])
            back, loose = (
                self.linear[rows] - self.modes[rows],
                Tolerance(energy, 4 * tolerance.pixels),
            )
            before = self.energy[rows]
            self._search(rows, solve(local, back, target, loose, 0 * back))
            rows = rows[(self.misfit[rows] > enough) & (before - self.energy[rows] > enough / 4)]
        return rows.size

    def _search(self, rows: Array, step: Array) -> None:
        for _ in range(_MOST_HALVINGS):
            trial = self.modes[rows] + step
            gain, misfit, energy = self._at(rows, trial)
            better = energy < self.energy[rows]
            won = rows[better]
            self.modes[won], self.gain[won] = trial[better], gain[better]
            self.misfit[won], self.energy[won] = misfit[better], energy[better]
            rows, step = rows[~better], step[~better] / 2
            if not rows.size:
                return

    def _at(self, rows: Array, modes: Array) -> tuple[Array, Array, Array]:
        log_gain = self.log_unit[rows] + self.space.synthesize(self.amplitude[rows] * modes)
        gain = np.exp(np.minimum(log_gain, _LARGEST_LOG))
        misfit = self.solver.chi_square(gain - self.wanted[rows])
        return gain, misfit, misfit + np.sum((modes - self.linear[rows]) ** 2, axis=1)
