"""Steps in the spectrum and the noise, taken in the quantity that the data measure: their sum.

The data fix each band's power plus the noise's. In log P and log noise that is a narrow, curved
valley, along which Newton steps crawl. In the log of the sum it is nearly a plain bowl. So the
data's part of G is modelled as quadratic there, and minimised together with the exact prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, hyper_vector
from ..hyper import HyperPrior, bounded_step, with_secants

_REACH = 3.0  # the most that one step changes any log P: the medium is only a local model
_STRIDE, _MOST_STRIDES = 1.0, 40  # within the model, where a stride costs no transform
_FAR = 10.0  # in the log of a band's surplus
_ARRIVED = 1e-4  # the gain in G that is left


@dataclass(frozen=True, eq=False)
class TotalPower:
    """Coordinates about `origin`: the log of each band's power plus noise, then the log noise."""

    origin: Array
    log_signal_to_noise: Array  # of each band, at the origin

    def __call__(self, hyper: Array) -> Array:
        change, odds = hyper - self.origin, self.log_signal_to_noise
        signal, noise = special.log_expit(odds), special.log_expit(-odds)
        total = np.logaddexp(signal + change[SPECTRUM], noise + change[NOISE])
        return hyper_vector(total, change[NOISE])

    def log_odds(self, hyper: Array) -> Array:
        change = hyper - self.origin
        return self.log_signal_to_noise + change[SPECTRUM] - change[NOISE]

    def jacobian(self, hyper: Array) -> Array:
        odds = self.log_odds(hyper)
        return _triangle(special.expit(odds), special.expit(-odds))

    def inverse_jacobian(self, hyper: Array) -> Array:
        noise_to_signal = np.exp(-self.log_odds(hyper))
        return _triangle(1 + noise_to_signal, -noise_to_signal)


@dataclass(frozen=True, eq=False)
class DataEnergy:
    """The data's part of G near one point of the hyperparameters."""

    total: TotalPower
    gradient: Array  # in the hyperparameters
    fisher: Array  # in the total powers
    surplus: Array  # of each band: the power that it holds, over what P expects

    def derivatives(self, prior: HyperPrior) -> tuple[Array, Array]:
        """The gradient and the Fisher matrix of all G, in the hyperparameters."""
        hyper = self.total.origin
        jacobian = self.total.jacobian(hyper)
        # Where a band is well measured, its Hessian is half the power that it actually holds.
        hessian = jacobian.T @ self._scaled(self.surplus.clip(1)) @ jacobian + prior.hessian(hyper)
        return self.gradient + prior.gradient(hyper), hessian

    def step(self, prior: HyperPrior, visited: Array, free: Array) -> Array:
        """Towards the least G. `visited` pairs points with gradients, the last of them ours."""
        total, origin = self.total, self.total.origin
        # The prior's term for the likelihood's normalisation is linear here, and the data's own.
        points = [(at, gradient + prior.normalisation) for at, gradient in visited]
        secants = [(total(at), gradient @ total.inverse_jacobian(at)) for at, gradient in points]
        # With the logarithmic mean, one step fits a band's total however far off it is.
        secant = self._scaled(special.exprel(np.log(self.surplus).clip(-_FAR, _FAR)))
        slope, bowl = secants[-1][1], with_secants(secant, secants)

        def energy(hyper: Array) -> float:
            at = total(hyper)
            own = prior.energy(hyper) - prior.normalisation @ hyper
            return float(slope @ at + at @ bowl @ at / 2 + own)

        hyper, least = origin, energy(origin)
        for _ in range(_MOST_STRIDES):
            jacobian, force = total.jacobian(hyper), slope + bowl @ total(hyper)
            gradient = force @ jacobian + prior.gradient(hyper) - prior.normalisation
            hessian = jacobian.T @ bowl @ jacobian + prior.hessian(hyper)
            # The coordinates' own bend, which sets the pace of a band on its way to zero.
            bend = (force * np.diag(jacobian) * jacobian[:, NOISE])[SPECTRUM].clip(0)
            apart = np.column_stack([np.eye(bend.size), -np.ones(bend.size)])
            hessian += (apart.T * bend) @ apart
            stride = np.zeros(free.size)
            stride[free] = bounded_step(hessian[np.ix_(free, free)], gradient[free], _STRIDE)
            last = -gradient @ stride < _ARRIVED
            while not (found := energy(hyper + stride)) <= least and np.abs(stride).max() > 1e-6:
                stride /= 2
            hyper, least = hyper + stride, found
            if last or np.abs(hyper - origin).max() > _REACH - _STRIDE:
                break
        return hyper - origin

    def _scaled(self, factors: Array) -> Array:
        scale = hyper_vector(np.sqrt(factors), 1.0)
        return self.fisher * np.outer(scale, scale)


def _triangle(diagonal: Array, last_column: Array) -> Array:
    matrix = np.diag(hyper_vector(diagonal, 1.0))
    matrix[SPECTRUM, NOISE] = last_column
    return matrix
