"""Find the level about which exp(s) is linearised, and the most probable hyperparameters.

Each step solves the linear model, and moves both towards what it gives. The noise starts high, so
that the first linear models, which are poor, fit only the broad features.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, rms
from ...hyperparameters import NOISE, SPECTRUM
from ..anderson import Anderson
from ..hyper import HyperPrior, bounded_step, positive_inverse
from .linear_model import Tolerance
from .linearisation import Linearisation, Posterior, Solutions

# In posterior sd, rms. The first is less than the chance in the draws that follow. The second is
# the matrix-free filter's, and serves once patience has run out: the evidence can be very flat.
_TOLERANCE, _LATE_TOLERANCE = 0.03, 0.1
_DAMPING = 0.6  # whole steps overshoot, since the level and the spectrum answer the same misfit
_PATIENCE = 25  # steps after which an iteration is taken to be circling, and is damped more
_MEMORY, _NEAR = 6, 0.5  # Anderson's steps, and the distance in sd at which they begin
_FIRST_MISFIT = 3.0  # rms, of the flat first level, in units of the raised noise
_POWER_FLOOR = 0.02  # log P is never asked to be sharper than this, however many modes a band has
_SOLVE_SHARE, _FINEST, _COARSEST = 0.15, 0.004, 0.1  # a solve's error, from the last step's length


@dataclass(frozen=True, eq=False)
class Iterate:
    """Everything that a later step depends on: plain arrays, ready for a checkpoint."""

    steps: Array
    log_level: Array  # log e over the domain
    hyper: Array
    temperature: Array  # a factor on the noise sd, which falls to 1
    distance: Array  # from the solution, in sd, as the last step found it
    mean: Array
    probes: Array
    slopes: Array
    resolved: Array  # the sums of the last moments, which set the scale of a solve's error
    variance: Array
    history: Array  # of Anderson's points, steps and residuals


def has_converged(iterate: Iterate) -> bool:
    return bool(iterate.distance < (_TOLERANCE if iterate.steps < _PATIENCE else _LATE_TOLERANCE))


def first_iterate(linearisation: Linearisation, warm: Array | None = None) -> Iterate:
    field, hyper = linearisation.field, HyperPrior(linearisation.problem).centre
    if field.spectrum:  # steeper than the prior's centre, since fine power makes solves long
        hyper[1:NOISE] -= 0.7 * np.log(field.bands.k[1:] / field.bands.k[1])
    hyper = HyperPrior(linearisation.problem).warm(warm, hyper)
    level = np.full(linearisation.response.shape[1], field.offset)
    misfit = rms(linearisation.white_data - linearisation.response.forward(np.exp(level)))
    zeros = np.zeros((linearisation.plan.step_probes, field.space.n_modes))
    return Iterate(
        steps=np.array(0),
        log_level=level,
        hyper=hyper,
        temperature=np.maximum(1.0, misfit / _FIRST_MISFIT),
        distance=np.array(1.0),
        mean=zeros[0],
        probes=zeros,
        slopes=zeros,
        resolved=np.array(10.0),
        variance=level.size * np.sum(field.amplitude(hyper[SPECTRUM])[1:] ** 2) / 10,
        history=np.zeros((0, 3, level.size + hyper.size)),
    )


def step(linearisation: Linearisation, now: Iterate) -> tuple[Posterior, Iterate]:
    """The linear model's posterior at `now`, and the next iterate."""
    share = float(np.clip(_SOLVE_SHARE * now.distance, _FINEST, _COARSEST))
    posterior = linearisation.posterior(
        now.log_level,
        now.hyper,
        float(now.temperature),
        Solutions(now.mean, now.probes, now.slopes),
        Tolerance.of(share, float(now.resolved), now.variance),
    )
    moments, solutions, cool = posterior.moments, posterior.solutions, now.temperature == 1
    move, scaled_move = _newton(linearisation, posterior, cool)
    # The floor keeps a few sharply measured pixels from setting the pace.
    scaled_change = posterior.change / np.sqrt(moments.variance + np.median(moments.variance) / 4)
    distance = max(rms(scaled_change), rms(scaled_move) / 2)

    damping = _DAMPING / (1 + now.steps // _PATIENCE)
    # The linear model has fitted e (1 + change), which only the logarithm keeps.
    stride = np.append(np.log1p((damping * posterior.change).clip(-0.6, 3)), damping * move)
    point = np.append(now.log_level, now.hyper)
    residual = np.concatenate([x / math.sqrt(x.size) for x in (scaled_change, scaled_move / 2)])
    history, following = np.array([[point, stride, residual]]), point + stride
    if cool and distance < min(_NEAR, 2 * float(now.distance)):
        history = np.concatenate([now.history[-_MEMORY:], history])
        extra = _acceleration(history, following)
        # Mixing seeks any stationary point: it must not lead back to a saddle of the evidence.
        if (stride + extra)[-move.size :] @ move >= 0:
            following += extra

    log_level, hyper = np.split(following, [now.log_level.size])
    rescaling = np.exp((now.hyper - hyper)[SPECTRUM] / 2)[linearisation.field.bands.of_mode]
    return posterior, Iterate(
        steps=now.steps + 1,
        log_level=log_level,
        hyper=hyper,
        temperature=np.maximum(1.0, now.temperature / (1 + 1 / np.clip(distance, 1, 4))),
        distance=np.array(distance if cool else max(distance, 1.0)),
        mean=solutions.mean * rescaling,
        probes=solutions.probes,
        slopes=solutions.slopes,
        resolved=moments.resolved.sum(),
        variance=moments.variance.sum(),
        history=history,
    )


def _newton(linearisation: Linearisation, posterior: Posterior, cool: bool) -> tuple[Array, Array]:
    """A scoring step in the hyperparameters, and the same in their sd."""
    prior = HyperPrior(linearisation.problem)
    free, (move, scaled) = prior.free.copy(), np.zeros((2, prior.free.size))
    free[NOISE] &= cool  # it would only undo the temperature
    if free.any():
        probes = linearisation.step_probes.prior, posterior.solutions.probes
        scale = np.ones(free.size)
        scale[NOISE] = np.sqrt(2 * linearisation.scoring.parameter_information)
        fisher = linearisation.fisher(posterior, *probes) * np.outer(scale, scale)
        hessian = (fisher + prior.hessian(posterior.hyper))[free][:, free]
        gradient = (posterior.gradient + prior.gradient(posterior.hyper))[free]
        # Far from the solution the gradient sets the scale.
        move[free] = bounded_step(hessian + np.diag(np.abs(gradient)), gradient, 1.5)
        scaled[free] = move[free] / (np.sqrt(np.diag(positive_inverse(hessian))) + _POWER_FLOOR)
    return move, scaled


def _acceleration(history: Array, plain: Array) -> Array:
    """What Anderson's mixing adds to the `plain` next point: at most 1 in any logarithm."""
    anderson = Anderson(_MEMORY)
    mixed = [
        anderson.extrapolate(point, stride, residual, 1.0) for point, stride, residual in history
    ]
    extra = 0 * plain if mixed[-1] is None else mixed[-1] - plain
    return extra / max(1, np.abs(extra).max())
