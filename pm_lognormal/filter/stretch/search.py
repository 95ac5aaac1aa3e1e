"""Fit no stretch, one stretch, and one that changes with scale; keep what the data ask for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...progress import Report
from ...spaces.stretch import N_PARAMETERS, LearnedStretch, pixel_parameters, undoing
from .conditionals import Conditionals, Evaluation
from .family import Family
from .sample import Sample

# On the gain in log density that another step promises: at least, and for each prediction.
_TOLERANCE, _TOLERANCE_EACH = 0.05, 3e-5
_MOST_STEPS, _LONGEST_STEP, _LONGEST_TURN = 40, 3.0, 0.7
_FAR = math.log(2)  # from this ratio on, a stretch needs its own start and neighbours
_ELLIPSE_STEP = 1.0  # in log k
_FEWEST_FOR_CHANGE = 1000  # predictions
_SIGNIFICANT = 2.0  # standard errors of the held-out gain


@dataclass(frozen=True, eq=False)
class _Fit:
    family: Family
    parameters: Array
    terms: Evaluation

    @property
    def pull(self) -> Array:
        return np.asarray(self.family.precision @ (self.parameters - self.family.start))

    @property
    def objective(self) -> float:
        return float(
            self.terms.log_density.sum() - self.pull @ (self.parameters - self.family.start) / 2
        )

    @property
    def inverse_hessian(self) -> Array:
        return np.linalg.inv(self.terms.fisher + self.family.precision)

    @property
    def stretches(self) -> Array:
        return self.family.stretches(self.parameters)

    @property
    def held_out(self) -> Array:
        """Each block's log density had it been left out of the fit, to first order."""
        score = self.terms.score
        return np.asarray(self.terms.log_density - np.vecdot(score @ self.inverse_hessian, score))

    @property
    def overdispersion(self) -> float:
        """The stretch's variance by Godambe's sandwich over the blocks, in units of Fisher's.

        It exceeds 1 where predictions share their errors, or the field is not Gaussian.
        """
        inverse, n = self.inverse_hessian, N_PARAMETERS
        moves = (self.terms.score - self.terms.score.mean(axis=0)) @ inverse[:, :n]
        expected = inverse[:n] @ self.terms.fisher @ inverse[:, :n]
        ratio = np.trace(np.linalg.pinv(inverse[:n, :n]) @ moves.T @ moves)
        return max(1.0, ratio / max(np.trace(np.linalg.pinv(inverse[:n, :n]) @ expected), 1e-12))


def search(sample: Sample, report: Report) -> LearnedStretch:
    grid, none = sample.grid, np.zeros(N_PARAMETERS)
    places = sample.cells * grid.spacing
    # Where the axes differ in kind, the pixels' shape says more than their units do.
    by_pixels = pixel_parameters(grid.spacing)
    conditionals = Conditionals(sample, places @ undoing(by_pixels, grid.ndim))
    isotropic = _maximum(conditionals, Family.about(sample, none), None, report)
    starts = [isotropic]
    if np.linalg.norm(by_pixels) > _FAR:
        starts.append(_maximum(conditionals, Family.about(sample, by_pixels), None, report))
    fits = [_with_ellipses(conditionals, start, np.zeros(1), report) for start in starts]
    fit = max(fits, key=lambda fit: fit.objective)
    learned = _learned(fit, isotropic)
    if learned.kept and np.linalg.norm(learned.parameters - by_pixels) > _FAR:
        conditionals = Conditionals(sample, places @ undoing(learned.parameters, grid.ndim))
        family = replace(Family.about(sample, learned.parameters), ellipses=np.zeros(1))
        log_power = np.interp(family.knots, fit.family.knots, fit.parameters[N_PARAMETERS:-1])
        guess = np.concatenate([learned.parameters, log_power, fit.parameters[-1:]])
        fit = _maximum(conditionals, family, guess, report)
        learned = replace(_learned(fit, fit), gain=learned.gain)
    if conditionals.size < _FEWEST_FOR_CHANGE:
        return learned
    return _changing(conditionals, fit, learned, report)


def _learned(fit: _Fit, isotropic: _Fit) -> LearnedStretch:
    n, excess = N_PARAMETERS, fit.overdispersion
    gain = max(fit.objective - isotropic.objective, 0.0) / excess
    covariance = excess * fit.inverse_hessian[:n, :n]
    return LearnedStretch(fit.family.sample.grid.ndim, fit.stretches[0], covariance, gain)


def _changing(
    conditionals: Conditionals, constant: _Fit, learned: LearnedStretch, report: Report
) -> LearnedStretch:
    knots = constant.family.knots
    ellipses = np.arange(knots[-1] - _ELLIPSE_STEP / 2, knots[0] + _ELLIPSE_STEP, -_ELLIPSE_STEP)
    if ellipses.size < 2:
        return learned
    fit = _with_ellipses(conditionals, constant, ellipses[::-1], report)
    gains = fit.held_out - constant.held_out
    if gains.sum() <= _SIGNIFICANT * gains.std(ddof=1) * math.sqrt(gains.size):
        return learned
    n = N_PARAMETERS
    covariance = constant.overdispersion * fit.inverse_hessian
    by_scale = {
        math.exp(log_k): replace(
            learned, parameters=stretch, covariance=covariance[i * n : i * n + n, i * n : i * n + n]
        )
        for i, (log_k, stretch) in enumerate(zip(ellipses[::-1], fit.stretches, strict=True))
    }
    return replace(learned, by_scale=by_scale)


def _with_ellipses(conditionals: Conditionals, fit: _Fit, ellipses: Array, report: Report) -> _Fit:
    rest = fit.parameters[fit.family.n_stretch :]
    guess = np.concatenate([np.tile(fit.stretches[0], ellipses.size), rest])
    return _maximum(conditionals, replace(fit.family, ellipses=ellipses), guess, report)


def _maximum(
    conditionals: Conditionals, family: Family, guess: Array | None, report: Report
) -> _Fit:
    """By Fisher scoring. A step that overshoots is cut to the top of a parabola."""

    def at(parameters: Array) -> _Fit:
        report("learning the stretch")
        covariance = family.covariance(parameters, conditionals.lags)
        return _Fit(family, parameters, conditionals.evaluate(*covariance))

    fit, share = at(family.start if guess is None else guess), 1.0
    longest = np.where(
        np.arange(family.start.size) < family.n_stretch, _LONGEST_TURN, _LONGEST_STEP
    )
    for _ in range(_MOST_STEPS):
        gradient = fit.terms.score.sum(axis=0) - fit.pull
        step = _bounded_step(fit.terms.fisher + family.precision, gradient, longest) * share
        if (promise := gradient @ step) < 2 * max(_TOLERANCE, _TOLERANCE_EACH * conditionals.size):
            break
        trial = at(fit.parameters + step)
        gain = trial.objective - fit.objective
        if gain > 0:
            fit = trial
        best = promise / (2 * (promise - gain)) if gain < promise * 3 / 4 else 2.0
        share = min(1.0, share * max(best, 0.2))
    return fit


def _bounded_step(hessian: Array, gradient: Array, longest: Array) -> Array:
    """Levenberg's: damped until no parameter moves too far, which spares the well-known ones."""
    damping = 1e-3
    step = np.linalg.solve(hessian, gradient)
    while (np.abs(step) > longest).any():
        step = np.linalg.solve(hessian + np.diag(damping / longest**2), gradient)
        damping *= 2
    return step
