"""The Gaussian for other sites or hyperparameters: its mean solved, its variance modelled."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, rms
from ...hyperparameters import NOISE
from ...progress import silent
from ..conditional import Sites
from .likelihood import Curvature, Expectation
from .probes import Probing, mixtures, probe
from .relaxation import Relaxation, State
from .rounds import correct

_MOST_PROBINGS = 4
_MOST_DRIFT = 4.0  # from the filter's mean, in its sd


@dataclass(eq=False)
class Conditioner:
    """Starts from the filter's state, and keeps the newest probes for later calls."""

    relaxation: Relaxation
    state: State
    expected: Expectation
    probing: Probing
    probed_diagonal: Array
    probes: int
    seed: list[int]
    probings: int = 0

    def __post_init__(self) -> None:
        self.log_noise, self.latest = self.state.hyper[NOISE], self.state
        mean = self.relaxation.mean(self.state) - self.relaxation.field.offset
        self.first_mean = self.relaxation.measurement.sites.forward(mean)

    def __call__(self, sites: Sites, hyper: Array) -> "_Conditional | None":
        relaxation, measurement = self.relaxation, self.relaxation.measurement
        factor, base = np.exp(self.log_noise - hyper[NOISE]), self.expected.curvature
        gain = None if base.gain is None else np.sqrt(factor) * base.gain
        curvature = Curvature(sites.curvature, gain, factor * base.strength)
        expected = replace(self.expected, curvature=curvature, scoring=curvature)
        state = replace(self.state, coefficients=self.latest.coefficients, hyper=self.latest.hyper)
        relaxation.move_spectrum(state, hyper - state.hyper)
        system = relaxation.system(state, expected, curvature, relaxation.threads)
        for _ in range(2):
            mean = measurement.sites.forward(relaxation.mean(state) - relaxation.field.offset)
            force = sites.source - curvature.times(measurement, mean)
            downhill = relaxation.to_modes(state, force) - state.coefficients
            step, _, succeeded = system.solve(downhill[None], 0.05)
            if not succeeded:
                return None
            state.coefficients = state.coefficients + step[0]
        conditional = _Conditional(self, state, expected)
        # The modelled variance cannot see that a Gaussian is all but improper; its mean shows it.
        drift = (conditional.site_mean - self.first_mean) / np.sqrt(self.state.variance)
        if not rms(drift) < _MOST_DRIFT:
            return None
        self.latest = state
        return conditional


class _Conditional:
    log_evidence: float | None = None

    def __init__(self, owner: Conditioner, state: State, expected: Expectation) -> None:
        self.owner, self.state, self.expected = owner, state, expected
        self.relaxation = relaxation = owner.relaxation
        self.medium = relaxation.medium(state, expected)
        self.mean = relaxation.mean(state) - relaxation.field.offset
        self.site_mean = relaxation.measurement.sites.forward(self.mean)
        # What the medium gave when the probes ran; its change since then carries over.
        then = owner.probing.site_variance / state.variance_ratio
        self.trend = self.medium.site_variance / then
        self.site_variance = owner.probing.site_variance * self.trend
        if expected.curvature.gain is None:
            own, strength = expected.curvature.diagonal, expected.curvature.strength
            modelled = np.maximum(1 / self.medium.site_variance - strength, 1e-9 * strength)
            modelled_then = 1 / then - owner.expected.curvature.strength * np.exp(
                owner.log_noise - owner.state.hyper[NOISE]
            )
            measured = 1 / owner.probing.site_variance - owner.probed_diagonal
            cavity = modelled * (measured / np.maximum(modelled_then, 1e-9 * strength)).clip(
                0.1, 10
            )
            self.site_variance = 1 / np.maximum(cavity + own, cavity / 4)

    def pixels(self) -> tuple[Array, Array]:
        variance, layout = self.owner.probing.variance.copy(), self.relaxation.layout
        if not layout.interpolates:
            variance[layout.site_pixel] = self.site_variance
        return self.mean, variance

    def derivatives(self, chi_square: float) -> tuple[Array, Array]:
        expected = replace(self.expected, chi_square=chi_square)
        return self.relaxation.derivatives(self.state, expected, self.medium)

    def sharpen(self) -> bool:
        owner, relaxation, curvature = self.owner, self.relaxation, self.expected.curvature
        probing = probe(
            relaxation.system(self.state, self.expected, curvature, 1),
            relaxation.field.bands,
            owner.probes,
            owner.seed,
            relaxation.resolved(self.state, self.medium),
            site_variance=None,
            report=silent,
            strict=False,
        )
        change = rms(np.log(probing.site_variance / self.site_variance))
        owner.state = replace(self.state)
        correct(relaxation, owner.state, self.medium, probing, per_site=True)
        owner.probing, owner.probed_diagonal = probing, curvature.diagonal
        owner.probings += 1
        return change < 0.06 or owner.probings >= _MOST_PROBINGS

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return mixtures(self.owner.probing.fields, np.sqrt(self.pixels()[1]), count, rng)
