"""Steps that lower the exact free energy: accelerated where that works, careful where not."""

from collections.abc import Callable

import numpy as np

from ...arrays import TINY, Array
from ...errors import InputError
from ...hyperparameters import SPECTRUM
from ...problem import Problem
from ..anderson import Anderson
from ..equations import apply, information_source
from ..hyper import bounded_step
from ..start import MOST_FIRST_STEP, first_measurement, linearisation_point
from .free_energy import FreeEnergy, Iterate

_TOLERANCE = 1e-8  # on the filter equations, in posterior standard deviations
_MOST_FIRST_VARIANCE = 4.0  # of s; the likelihood has exp(2 D_xx) in it
_MEMORY = 12  # Anderson's; older residuals are no longer independent
_MIXING = 0.7  # the share of a plain step that it takes, since whole ones oscillate
_NEAR = 3.0  # in sd from the solution; further out the iteration is too far from linear for it
_LINEAR = 1e-3  # in sd; from here on its memory stays good after a failed step
_LEAST_SHARE = 0.01  # at which a backtracking starts, so that it can recover
_REACH = 3.0  # the most that one step changes any log P


class Descent:
    def __init__(self, free_energy: FreeEnergy) -> None:
        self.free_energy, self.free = free_energy, free_energy.hyper_prior.free
        self.damping, self.stride, self.anderson = 1.0, 1.0, Anderson(_MEMORY)
        signal = float(np.linalg.norm(free_energy.white_data))
        # Both are rounding errors, which grow with the data's number and signal to noise.
        self.rounding = 1e-13 * free_energy.white_data.size + 1e-14 * signal
        if free_energy.measurement.likelihood.is_discrete:  # their log densities have large terms
            self.rounding += 1e-15 * free_energy.measurement.data.sum()
        self.tolerance = _TOLERANCE + 1e-13 * signal

    def start(self, problem: Problem, warm: Array | None = None) -> Iterate:
        """The Wiener filter of the linearised data, under the spectrum at the prior's centre."""
        free_energy, measurement = self.free_energy, first_measurement(problem)
        guess, prior = linearisation_point(problem, measurement), free_energy.hyper_prior
        hyper = prior.warm(warm, prior.centre)
        is_linear = measurement.link.is_linear

        def diagonal(values: Array) -> Array:
            return values if measurement.is_local else np.diag(values)

        expected = free_energy.expected(measurement, guess, diagonal(np.zeros(guess.size)))
        score, curvature = expected.score, expected.fisher
        if not is_linear:
            longest = np.abs(score / diagonal(curvature).clip(TINY)).max()
            score = score / max(1.0, longest / MOST_FIRST_STEP)
        source = information_source(score, curvature, guess)
        for extra in 10.0 ** np.arange(20) - 1:  # narrow a prior too wide for exp(s)
            stiffer = curvature + diagonal(np.full(guess.size, extra))
            state = free_energy.state(stiffer, source + extra * guess, hyper)
            if state and (is_linear or state.gaussian.variance.max() <= _MOST_FIRST_VARIANCE):
                return state
        raise InputError("The free energy overflows: check the scale of the offset and the prior.")

    def snapshot(self, state: Iterate) -> dict[str, Array]:
        sites = {"curvature": state.gaussian.curvature, "source": state.gaussian.source}
        return {**sites, "hyper": state.hyper, "shares": np.array([self.damping, self.stride])}

    def restore(self, saved: dict[str, Array]) -> Iterate:
        self.damping, self.stride = saved["shares"]
        self.anderson.forget(keep=0)
        state = self.free_energy.state(saved["curvature"], saved["source"], saved["hyper"])
        assert state is not None
        return state

    def step(self, state: Iterate) -> tuple[Iterate, float]:
        """The next state, and how far this one is from solving the equations."""
        misfit = _field_misfit(state)
        move, scaled_move, slope = self._newton(state)
        error = max(float(np.linalg.norm(misfit)), slope)
        if error < self.tolerance:
            return state, error
        gaussian = state.gaussian
        weight = self.free_energy.hyper_prior.reweighting(state.hyper, state.hyper + move)
        point = np.concatenate([gaussian.source, state.hyper, gaussian.curvature.ravel()])
        sites = [weight * state.source, state.hyper + move, weight * state.curvature.ravel()]
        residual = np.append(misfit, scaled_move)
        mixed = self.anderson.extrapolate(point, np.concatenate(sites) - point, residual, _MIXING)
        if mixed is not None and error < _NEAR:
            source, hyper, curvature = np.split(mixed, np.cumsum([x.size for x in sites[:2]]))
            prior = None if self.free[SPECTRUM].any() else gaussian.prior
            trial = self.free_energy.state(
                curvature.reshape(state.curvature.shape), source, hyper, prior
            )
            if trial and trial.energy <= state.energy + self.rounding:
                return trial, error
        self.anderson.forget(keep=4 if error > _LINEAR else _MEMORY)
        return self._spectrum_step(self._field_step(state)), error

    def _newton(self, state: Iterate) -> tuple[Array, Array, float]:
        """A step in the hyperparameters, the same in their sd, and the size of their gradient."""
        move = np.zeros(self.free.size)
        if not self.free.any():
            return move, move, 0.0
        derivatives = self.free_energy.hyper_derivatives(
            state.gaussian, state.hyper, state.chi_square
        )
        gradient = derivatives.gradient[self.free]
        # Far from the solution, and for a band on its way to zero, the gradient sets the scale.
        hessian = derivatives.fisher[self.free][:, self.free] + np.diag(np.abs(gradient))
        hessian = self.corrected(hessian, state.hyper[self.free], gradient)
        move[self.free] = bounded_step(hessian, gradient, _REACH)
        stiffness = np.sqrt(np.abs(np.diag(hessian)))
        slope = self.distance(gradient, move[self.free], stiffness)
        return move, move[self.free] * np.minimum(stiffness, 1), slope

    def corrected(self, hessian: Array, hyper: Array, gradient: Array) -> Array:
        """The matrix of Newton's step, for a subclass to improve."""
        return hessian

    def distance(self, gradient: Array, move: Array, stiffness: Array) -> float:
        """Of the hyperparameters from their best values, in sd."""
        return float(np.abs(gradient / np.maximum(stiffness, 1)).max())

    def _field_step(self, state: Iterate) -> Iterate:
        """Move the curvature and the source towards what the filter equations ask for."""
        gaussian, source = state.gaussian, state.source

        def towards(share: float) -> Iterate | None:
            curvature = gaussian.curvature + share * (state.curvature - gaussian.curvature)
            mixed = gaussian.source + share * (source - gaussian.source)
            return self.free_energy.state(curvature, mixed, state.hyper, gaussian.prior)

        better, share = self._backtrack(state, towards, self.damping, tries=20)
        self.damping = min(1.0, max(_LEAST_SHARE, 1.5 * share))
        return better

    def _spectrum_step(self, state: Iterate) -> Iterate:
        if not self.free.any():
            return state
        move, gaussian = self._newton(state)[0], state.gaussian

        def along(share: float) -> Iterate | None:
            hyper = state.hyper + share * move
            weight = self.free_energy.hyper_prior.reweighting(state.hyper, hyper)
            trial = self.free_energy.state(
                weight * gaussian.curvature, weight * gaussian.source, hyper
            )
            # A good spectrum can look bad only because the field has not followed it yet.
            lagging = trial and trial.energy > state.energy + self.rounding
            return self._field_step(trial) if trial and lagging else trial

        better, share = self._backtrack(state, along, self.stride, tries=4)
        self.stride = min(1.0, 1.5 * share) if share else max(_LEAST_SHARE, self.stride / 4)
        return better

    def _backtrack(
        self, state: Iterate, move: Callable[[float], Iterate | None], share: float, tries: int
    ) -> tuple[Iterate, float]:
        for _ in range(tries):
            trial = move(share)
            if trial and trial.energy <= state.energy + self.rounding:
                return trial, share
            share /= 2
        return state, 0.0


def _field_misfit(state: Iterate) -> Array:
    """The residuals of the equations for m and D, in units of the posterior's own sd."""
    gaussian, sd = state.gaussian, np.sqrt(state.gaussian.variance)
    score = state.score - gaussian.source + apply(gaussian.curvature, gaussian.mean)
    curvature = state.curvature - gaussian.curvature
    if curvature.ndim == 1:
        return np.append(score * sd, curvature * sd**2)
    whitened = gaussian.site_root.T @ curvature @ gaussian.site_root
    return np.append(gaussian.site_root.T @ score, whitened)
