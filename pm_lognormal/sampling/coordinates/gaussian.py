"""The coordinates in which the posterior is close to a standard normal.

They are a change of variables with its Jacobian: a poor choice costs time, never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...priors.field import FieldPrior
from ...problem import Problem
from .bend import Bend
from .roots import Dense, Diagonal, Root, matrix_power
from .sites import SiteFilter
from .whitening import DENSE_SIZE, whitening

_WIDEST_START = 3.0  # sd of log P


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A Gaussian guess at the posterior. Its parts may be arrays or tensors.

    `log_noise` is the log of the noise sd over the problem's own. `mean` and `root` describe the
    standardised modes xi at the guessed spectrum and noise, and `variance` is theirs by band.
    """

    log_power: Any
    power_root: Root
    log_noise: Any
    noise_sd: Any
    mean: Any
    variance: Any
    root: Root
    # Of xi, as a map; None for independent modes. A dense one is summed by band, times the mean.
    covariance: Root | None = None
    sites: SiteFilter | None = None  # if there is one, it takes over the modes
    bend: Bend | None = None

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
        power_root = Dense.of_covariance(np.eye(hyper.size - 1) if known else hyper_cov[:-1, :-1])
        noise_sd = np.sqrt(hyper_cov[-1, -1]) / 2 or 1.0
        bands = problem.field_prior.bands
        variance, covariance = (bands.sum(variance) / bands.modes).clip(1e-14, 1), root.squared()
        if isinstance(covariance, Dense):
            covariance = Dense(np.eye(len(bands))[:, bands.of_mode] * mean @ covariance.matrix)
        return cls(
            hyper[:-1], power_root, hyper[-1] / 2, noise_sd, mean, variance, root, covariance
        )

    def for_chains(self) -> "Coordinates":
        """Chains start about a unit from the origin, and one that starts at an absurd power sticks
        there. So log P is narrowed, and the warm-up finds its true scale again."""
        root = self.power_root(np.eye(self.log_power.size))
        widest = np.linalg.norm(root, axis=0).max()
        return replace(self, power_root=Dense(root / max(1, widest / _WIDEST_START)))

    def conditional(
        self, log_power: Any, log_noise: Any, of_mode: Any, xp: Any = np
    ) -> tuple[Any, Any]:
        """The centre of xi, and each band's factor on its spread, at another spectrum and noise.

        Each mode follows its own Wiener filter. So a well-measured mode is centred and a silent
        one non-centred, and a band passes from one to the other as its power changes.
        """
        amplitude = xp.exp((log_power - self.log_power) / 2)
        precision = xp.exp(2 * (self.log_noise - log_noise))
        signal = amplitude**2 * precision  # to noise, relatively
        shrink = 1 / (self.variance + (1 - self.variance) * signal)
        gain, spread = amplitude * precision * shrink, xp.sqrt(shrink)
        if self.covariance is None:
            return self.mean * gain[..., of_mode], spread
        # Modes that moved alone would drag a bright, precisely measured spot along with them.
        # Their correlations make up for that, and fade out where a band loses its power.
        pull = shrink * (signal - 1)
        fade = xp.sqrt(5 * precision * shrink / (1 + 4 * signal * shrink))
        alone = self.mean * (gain - fade * self.variance * pull)[..., of_mode]
        if isinstance(self.covariance, Dense):
            together = self.covariance(pull)
        else:
            together = self.covariance(self.mean * pull[..., of_mode])
        return alone + fade[..., of_mode] * together, spread

    def decode(self, white: dict[str, Array], of_mode: Array) -> tuple[Array, Array, Array]:
        """log P, the log noise factor and xi, from draws in these coordinates."""
        lead = white["modes"].shape[:-1]
        power = white.get("log_power", np.zeros((*lead, self.log_power.size)))
        log_power = self.log_power + self.power_root(power)
        log_noise = self.log_noise + self.noise_sd * white.get("log_noise", np.zeros(lead))
        if self.sites is not None:
            modes = np.empty_like(white["modes"])
            for draw in np.ndindex(lead):
                wiener = self.sites.at(log_power[draw], log_noise[draw], of_mode)
                modes[draw] = wiener.modes(white["modes"][draw])
            return log_power, log_noise, modes
        centre, spread = self.conditional(log_power, log_noise[..., None], of_mode)
        modes = centre + spread[..., of_mode] * self.root(white["modes"])
        return log_power, log_noise, modes + self.bent(modes, log_power, of_mode)

    def bent(self, modes: Any, log_power: Any, of_mode: Any, xp: Any = np) -> Any:
        """What the bend adds to the modes."""
        if self.bend is None:
            return 0.0
        return self.bend.shift(modes, xp.exp((log_power - self.log_power) / 2)[..., of_mode], xp)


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
    bands, linear = problem.field_prior.bands, Linearised(problem, hyper)
    variance = (1 - resolved / bands.modes).clip(1e-14, 1)[bands.of_mode]
    if curvature is None:
        weight = linear.gauss_newton(mean)
    else:
        weight = curvature.__rmul__ if curvature.ndim == 1 else curvature.__rmatmul__
    root = whitening(partial(linear.precision, weight), variance)
    coordinates = Coordinates.around(problem, hyper, hyper_cov, mean, variance, root)
    if not SiteFilter.suits(problem):
        return replace(coordinates, bend=linear.bend(mean))
    ones = np.ones(problem.measurement.n_sites)
    positive = np.maximum(weight(ones), linear.gauss_newton(mean)(ones) / 4)
    return replace(coordinates, sites=SiteFilter.through(problem, hyper, mean, positive))


class Linearised:
    """The map from xi to the sites, and the likelihood about a point, at given hyperparameters."""

    def __init__(self, problem: Problem, hyper: Array) -> None:
        self.problem, self.measurement = problem, problem.measurement
        self.amplitude, self.weight = problem.field_prior.amplitude(hyper[:-1]), np.exp(-hyper[-1])

    def to_sites(self, modes: Array) -> Array:
        return self.measurement.sites.forward(self.problem.space.synthesize(self.amplitude * modes))

    def to_modes(self, sites: Array) -> Array:
        return self.amplitude * self.problem.space.adjoint(self.measurement.sites.adjoint(sites))

    def linked(self, modes: Array) -> tuple[Array, Array | float]:
        """The linked field at the sites, and its derivative in s."""
        field = self.measurement.link(self.problem.offset + self.to_sites(modes))
        return field, 1.0 if self.measurement.link.is_linear else field

    def gauss_newton(self, modes: Array) -> Callable[[Array], Array]:
        slope, white = self.linked(modes)[1], self.measurement.whitened
        return lambda s: self.weight * slope * white.adjoint(white.forward(slope * s))

    def bend(self, modes: Array) -> Bend | None:
        measurement = self.measurement
        small = max(modes.size, measurement.n_sites, measurement.data.size) <= DENSE_SIZE
        if not (small and not measurement.link.is_linear and measurement.instrument):
            return None
        field = measurement.link(self.problem.offset + self.to_sites(modes))
        return Bend.about(measurement, modes, self.to_sites(np.eye(modes.size)), field, self.weight)

    def precision(self, curvature: Callable[[Array], Array], modes: Array) -> Array:
        return modes + self.to_modes(curvature(self.to_sites(modes)))
