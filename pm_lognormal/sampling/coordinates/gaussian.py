"""The coordinates in which the posterior is close to a standard normal.

They are a change of variables with its Jacobian: a poor choice costs time, never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...hyperparameters import NOISE, SPECTRUM, noise_precision
from ...priors.field import FieldPrior
from ...problem import Problem
from .pseudo_data import PseudoData
from .roots import ROUNDING, Dense, Diagonal, Root, matrix_power
from .shear import Shear
from .whitening import DENSE_SIZE, whitening

_WIDEST_START = 3.0  # sd of log P: at three of them the power is still a plausible field's
_FADE = 4.0  # correlations fade once a band's resolved share falls below about one over this
_LEAST_CURVATURE = 0.25  # of Gauss-Newton's: the true one can be negative at a faint pixel


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A Gaussian guess at the posterior. Its parts may be arrays or tensors.

    `log_noise` is the log of the noise sd over the problem's own. `mean` and `root` describe the
    standardised modes xi at the guessed spectrum and noise, and `variance` is theirs by band.
    """

    log_power: Any
    power_root: Dense
    log_noise: Any
    noise_sd: Any
    mean: Any
    variance: Any
    root: Root
    # Of xi, as a map; None for independent modes. A dense one is summed by band, times the mean.
    covariance: Root | None = None
    pseudo_data: PseudoData | None = None  # if there are any, they take over the modes
    shear: Shear | None = None
    drift: Any = None  # rows: how `mean` moves with each of the user's effects, such as a slope

    @classmethod
    def of_prior(cls, field: FieldPrior) -> "Coordinates":
        """The plain non-centred model."""
        size, spectrum = field.space.n_modes, field.spectrum
        precision = spectrum.hessian(spectrum.centre) if spectrum else np.eye(len(field.bands))
        root = Dense.of_covariance(bounded_inverse(precision))
        variance, modes = np.ones(len(field.bands)), Diagonal(np.ones(size))
        return cls(field.log_power, root, 0.0, 1.0, np.zeros(size), variance, modes)

    @classmethod
    def around(
        cls,
        problem: Problem,
        hyper: Array,
        hyper_cov: Array,
        mean: Array,
        variance: Array,
        root: Root,
    ) -> "Coordinates":
        """`hyper` is log P of each band, then the log of the factor on the noise variance."""
        known = problem.field_prior.spectrum is None
        power_root = Dense.of_covariance(
            np.eye(hyper.size - 1) if known else hyper_cov[SPECTRUM, SPECTRUM]
        )
        noise_sd = np.sqrt(hyper_cov[NOISE, NOISE]) / 2 or 1.0
        bands = problem.field_prior.bands
        variance, covariance = (bands.sum(variance) / bands.modes).clip(ROUNDING, 1), root.squared()
        if isinstance(covariance, Dense):
            covariance = Dense(np.eye(len(bands))[:, bands.of_mode] * mean @ covariance.matrix)
        return cls(
            hyper[SPECTRUM],
            power_root,
            hyper[NOISE] / 2,
            noise_sd,
            mean,
            variance,
            root,
            covariance,
        )

    def for_chains(self) -> "Coordinates":
        """Chains start about a unit from the origin, and one that starts at an absurd power sticks
        there. So log P is narrowed, and the warm-up finds its true scale again."""
        root = self.power_root(np.eye(self.log_power.size))
        widest = np.linalg.norm(root, axis=0).max()
        return replace(self, power_root=Dense(root / max(1, widest / _WIDEST_START)))

    def conditional(
        self, log_power: Any, log_noise: Any, of_mode: Any, xp: Any = np, drift: Any = None
    ) -> tuple[Any, Any]:
        """The centre of xi, and each band's factor on its sd, at another spectrum and noise.

        Each mode follows its own Wiener filter. So a well-measured mode is centred and a silent
        one non-centred, and a band passes from one to the other as its power changes.
        """
        amplitude = xp.exp((log_power - self.log_power) / 2)
        precision = xp.exp(2 * (self.log_noise - log_noise))
        signal = amplitude**2 * precision  # to noise, relatively
        shrink = 1 / (self.variance + (1 - self.variance) * signal)
        gain, scale = amplitude * precision * shrink, xp.sqrt(shrink)
        centre = (self.mean if drift is None else self.mean + drift) * gain[..., of_mode]
        if self.covariance is None:
            return centre, scale
        # Modes that moved alone would drag a bright, precisely measured spot along with them.
        # Their correlations make up for that, and fade out where a band loses its power.
        excess = shrink * (signal - 1)
        fade = xp.sqrt((1 + _FADE) * precision * shrink / (1 + _FADE * signal * shrink))
        alone = self.mean * (self.variance * excess)[..., of_mode]
        if isinstance(self.covariance, Dense):
            together = self.covariance(excess)
        else:
            together = self.covariance(self.mean * excess[..., of_mode])
        return centre + fade[..., of_mode] * (together - alone), scale

    def decode(self, white: dict[str, Array], of_mode: Array) -> tuple[Array, Array, Array]:
        """log P, the log noise factor and xi, from draws in these coordinates."""
        lead = white["modes"].shape[:-1]
        power = white.get("log_power", np.zeros((*lead, self.log_power.size)))
        log_power = self.log_power + self.power_root(power)
        log_noise = self.log_noise + self.noise_sd * white.get("log_noise", np.zeros(lead))
        if self.pseudo_data is not None:
            modes = np.empty_like(white["modes"])
            for draw in np.ndindex(lead):
                wiener = self.pseudo_data.at(log_power[draw], log_noise[draw], of_mode)
                modes[draw] = wiener.modes(white["modes"][draw])
            return log_power, log_noise, modes
        centre, scale = self.conditional(log_power, log_noise[..., None], of_mode)
        modes = centre + scale[..., of_mode] * self.root(white["modes"])
        return log_power, log_noise, modes + self.sheared(modes, log_power, of_mode)

    def sheared(self, modes: Any, log_power: Any, of_mode: Any, xp: Any = np) -> Any:
        """What the shear adds to the modes."""
        if self.shear is None:
            return 0.0
        return self.shear.shift(modes, xp.exp((log_power - self.log_power) / 2)[..., of_mode], xp)


def bounded_inverse(precision: Array, widest: float = 10.0) -> Array:
    """A covariance of hyperparameters, whose sd is `widest` where nothing else bounds it."""
    return matrix_power(matrix_power(precision, 1) + np.eye(len(precision)) / widest**2, -1)


def from_gaussian(
    problem: Problem,
    hyper: Array,
    hyper_cov: Array,
    mean: Array,
    resolved: Array,
    curvature: Array | None,
) -> Coordinates:
    """From the mean of xi, each band's number of resolved modes and the likelihood's curvature."""
    bands, linear = problem.field_prior.bands, GaussNewton(problem, hyper)
    variance = (1 - resolved / bands.modes).clip(ROUNDING, 1)[bands.of_mode]
    if curvature is None:
        weight = linear.curvature(mean)
    else:
        weight = curvature.__rmul__ if curvature.ndim == 1 else curvature.__rmatmul__
    root = whitening(partial(linear.precision, weight), variance)
    coordinates = Coordinates.around(problem, hyper, hyper_cov, mean, variance, root)
    if not PseudoData.suits(problem):
        return replace(coordinates, shear=linear.shear(mean))
    ones = np.ones(problem.measurement.n_sites)
    positive = np.maximum(weight(ones), linear.curvature(mean)(ones) * _LEAST_CURVATURE)
    return replace(coordinates, pseudo_data=PseudoData.through(problem, hyper, mean, positive))


class GaussNewton:
    """The map from xi to the sites, and the likelihood about a point, at given hyperparameters."""

    def __init__(self, problem: Problem, hyper: Array) -> None:
        self.problem, self.measurement = problem, problem.measurement
        self.amplitude, self.weight = (
            problem.field_prior.amplitude(hyper[SPECTRUM]),
            noise_precision(hyper),
        )

    def to_sites(self, modes: Array) -> Array:
        return self.measurement.sites.forward(self.problem.space.synthesize(self.amplitude * modes))

    def to_modes(self, sites: Array) -> Array:
        return self.amplitude * self.problem.space.adjoint(self.measurement.sites.adjoint(sites))

    def linked(self, modes: Array) -> tuple[Array, Array]:
        """The linked field at the sites, and its derivative in s."""
        link, s = self.measurement.link, self.problem.offset + self.to_sites(modes)
        return link(s), link.slope(s)

    def curvature(self, modes: Array) -> Callable[[Array], Array]:
        slope, white = self.linked(modes)[1], self.measurement.whitened
        return lambda s: self.weight * slope * white.adjoint(white.forward(slope * s))

    def shear(self, modes: Array) -> Shear | None:
        measurement = self.measurement
        small = max(modes.size, measurement.n_sites, measurement.data.size) <= DENSE_SIZE
        if not (small and measurement.mixes_nonlinearly):
            return None
        field = self.linked(modes)[0]
        return Shear.about(
            measurement, modes, self.to_sites(np.eye(modes.size)), field, self.weight
        )

    def precision(self, curvature: Callable[[Array], Array], modes: Array) -> Array:
        return modes + self.to_modes(curvature(self.to_sites(modes)))
