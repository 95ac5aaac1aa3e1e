"""The coordinates in which the posterior is close to a standard normal.

They are a change of variables with its Jacobian: a poor choice costs time, never accuracy.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...backend.ops import matmul
from ...hyperparameters import NOISE, SPECTRUM
from ...priors.field import FieldPrior
from ...problem import Problem
from .gauss_newton import noise_share
from .pixels import Pixels
from .pseudo_data import PseudoData
from .roots import ROUNDING, Dense, Diagonal, Root, matrix_power
from .shear import Shear

_WIDEST_START = 3.0  # sd of log P: at three of them the power is still a plausible field's
_FADE = 4.0  # correlations fade once a band's resolved share falls below about one over this


@dataclass(frozen=True, eq=False)
class HyperCoordinates:
    """A Gaussian guess at log P and at `log_noise`, the log of the noise sd over the problem's."""

    log_power: Any
    power_root: Dense
    log_noise: Any
    noise_sd: Any

    @staticmethod
    def parts(problem: Problem, hyper: Array, hyper_cov: Array) -> tuple[Array, Dense, Any, Any]:
        """`hyper` is log P of each band, then the log of the factor on the noise variance."""
        known = problem.field_prior.spectrum is None
        power_root = Dense.of_covariance(
            np.eye(hyper.size - 1) if known else hyper_cov[SPECTRUM, SPECTRUM]
        )
        noise_sd = np.sqrt(hyper_cov[NOISE, NOISE]) / 2 or 1.0
        return hyper[SPECTRUM], power_root, hyper[NOISE] / 2, noise_sd

    def for_chains(self) -> Self:
        """Chains start about a unit from the origin, and one that starts at an absurd power sticks
        there. So log P is narrowed, and the warm-up finds its true scale again."""
        root = self.power_root(np.eye(self.log_power.size))
        widest = np.linalg.norm(root, axis=0).max()
        return replace(self, power_root=Dense(root / max(1, widest / _WIDEST_START)))

    def of_finest(self, count: int) -> tuple[Array, Array]:
        """The origin and the root of the last `count` bands: a field may lack the monopole."""
        kept, root = slice(self.log_power.size - count, None), self.power_root
        if kept.start and count:
            root = Dense.of_covariance(root.squared().matrix[kept, kept])
        return self.log_power[kept], root.matrix[:count, :count]

    def decode_hyper(self, white: dict[str, Array]) -> tuple[Array, Array]:
        """log P and the log noise factor, from draws in these coordinates."""
        lead = white["modes"].shape[:-1]
        power = white.get("log_power", np.zeros((*lead, self.log_power.size)))
        log_noise = self.log_noise + self.noise_sd * white.get("log_noise", np.zeros(lead))
        return self.log_power + self.power_root(power), log_noise


@dataclass(frozen=True, eq=False)
class Coordinates(HyperCoordinates):
    """A Gaussian guess at the posterior. Its parts may be arrays or tensors.

    `mean` and `root` describe the standardised modes xi at the guessed spectrum, noise and
    coefficients, and `variance` is theirs by band.
    """

    mean: Any
    variance: Any
    root: Root
    # Of xi, as a map; None for independent modes. A dense one is summed by band, times the mean.
    covariance: Root | None = None
    pseudo_data: PseudoData | None = None  # if there are any, they take over the modes
    pixels: Pixels | None = None  # likewise
    shear: Shear | None = None
    drift: Any = None  # rows: how `mean` moves with each coefficient, or effect of the user's
    coefficients: Any = None  # standardised
    coefficient_root: Dense | None = None
    noise_share: Any = 1.0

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
        bands = problem.field_prior.bands
        variance, covariance = (bands.sum(variance) / bands.modes).clip(ROUNDING, 1), root.squared()
        if isinstance(covariance, Dense):
            covariance = Dense(np.eye(len(bands))[:, bands.of_mode] * mean @ covariance.matrix)
        return cls(
            *cls.parts(problem, hyper, hyper_cov),
            mean,
            variance,
            root,
            covariance,
            noise_share=noise_share(problem, hyper),
        )

    @property
    def latent(self) -> Array:
        """The mean of xi, and then of any coefficients."""
        return self.mean if self.coefficients is None else np.append(self.mean, self.coefficients)

    def conditional(
        self, log_power: Any, log_noise: Any, of_mode: Any, xp: Any = np, effects: Any = None
    ) -> tuple[Any, Any]:
        """The centre of xi, and each band's factor on its sd, at another spectrum and noise.

        Each mode follows its own Wiener filter. So a well-measured mode is centred and a silent
        one non-centred, and a band passes from one to the other as its power changes.
        """
        amplitude = xp.exp((log_power - self.log_power) / 2)
        precision = xp.exp(2 * self.noise_share * (self.log_noise - log_noise))
        signal = amplitude**2 * precision  # to noise, relatively
        shrink = 1 / (self.variance + (1 - self.variance) * signal)
        gain, scale = amplitude * precision * shrink, xp.sqrt(shrink)
        mean = self.mean if effects is None else self.mean + matmul(effects, self.drift)
        centre = mean * gain[..., of_mode]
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

    def mapping(self, log_power: Any, log_noise: Any, of_mode: Any, xp: Any, effects: Any) -> Any:
        """The pseudo-data's or the pixels', between z and xi. A `log_noise` of None is known."""
        if self.pseudo_data:
            log_noise = 0.0 if log_noise is None else log_noise
            return self.pseudo_data.at(log_power, log_noise, of_mode, xp, effects)
        assert self.pixels
        mean = self.mean if effects is None else self.mean + matmul(effects, self.drift)
        return self.pixels.at(log_power, log_noise, mean, xp)

    def decode(self, white: dict[str, Array], of_mode: Array) -> tuple[Array, Array, Array]:
        """log P, the log noise factor and xi, from draws in these coordinates."""
        lead, (log_power, log_noise) = white["modes"].shape[:-1], self.decode_hyper(white)
        effects = None
        if self.coefficients is not None:
            effects = self.decode_coefficients(white) - self.coefficients
        if self.pseudo_data or self.pixels:
            modes = np.empty_like(white["modes"])
            for draw in np.ndindex(lead):
                moved = None if effects is None else effects[draw]
                at = self.mapping(log_power[draw], log_noise[draw], of_mode, np, moved)
                modes[draw] = at.modes(white["modes"][draw])
            return log_power, log_noise, modes
        centre, scale = self.conditional(log_power, log_noise[..., None], of_mode, np, effects)
        modes = centre + scale[..., of_mode] * self.root(white["modes"])
        return log_power, log_noise, modes + self.sheared(modes, log_power, of_mode)

    def decode_coefficients(self, white: dict[str, Array]) -> Array:
        if self.coefficient_root is None:
            return np.zeros((*white["modes"].shape[:-1], 0))
        return self.coefficients + self.coefficient_root(white["standard_coefficients"])

    def deviations(self, white: Array, at: tuple[Array, Any, Array] | None = None) -> Array:
        """Of xi and the coefficients from their mean, for white ones in that order. `at` are the
        arguments of `conditional`. Pseudo-data and the shear are left aside."""
        z, slopes = np.split(white, [self.mean.size], axis=-1)
        modes = self.root(z) * (self.conditional(*at)[1][at[2]] if at else 1)
        if self.coefficient_root is None:
            return modes
        effects, drift = self.coefficient_root(slopes), self.drift
        if at:
            drift = self.conditional(*at, np, np.eye(len(drift)))[0] - self.conditional(*at)[0]
        return np.concatenate([modes + effects @ drift, effects], axis=-1)

    def sheared(self, modes: Any, log_power: Any, of_mode: Any, xp: Any = np) -> Any:
        """What the shear adds to the modes."""
        if self.shear is None:
            return 0.0
        return self.shear.shift(modes, xp.exp((log_power - self.log_power) / 2)[..., of_mode], xp)


def bounded_inverse(precision: Array, widest: float = 10.0) -> Array:
    """A covariance of hyperparameters, whose sd is `widest` where nothing else bounds it."""
    return matrix_power(matrix_power(precision, 1) + np.eye(len(precision)) / widest**2, -1)
