"""The Gaussian for other sites or hyperparameters: its mean solved, its variance modelled."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import TINY, Array, rms
from ...estimate import Cavities, Coefficients
from ...hyperparameters import SPECTRUM, hyper_vector, noise_factor
from ..conditional import SiteFactors
from ..variates import Variates
from .absorption import Absorption
from .cavities import local_cavities, mixed_cavities
from .internal_energy import Curvature, EnergyTerms
from .probes import ProbePlan, Probing, mixtures, probe
from .relaxation import Relaxation
from .rounds import corrected
from .state import State

_MOST_PROBINGS = 4  # each costs as much as the filter's last round
_SHARP = 0.06  # the rms change of the log variances, or 3% of an sd, that needs no more probing
_TOLERANCE = 0.05  # of each of two solves, the second of which mends the first
_SHORT, _ROUNDING = 1.0, 1e-16  # squared steps, in sd, that need no second solve, and none
_MOST_CORRECTION = (
    10.0  # of a cavity by the probes, whose estimate is a difference of large numbers
)
_MOST_DRIFT = 4.0  # from the filter's mean, in its sd or the new one


@dataclass(eq=False)
class WarmConditioner:
    """Starts from the filter's state, and keeps the newest probes for later calls."""

    relaxation: Relaxation
    state: State
    terms: EnergyTerms
    probing: Probing
    probed_model: Array  # the medium's site variances when the probes ran
    absorption: Absorption | None  # when the probes ran
    probed_diagonal: Array
    plan: ProbePlan
    probings: int = 0

    def __post_init__(self) -> None:
        self.first_hyper, self.latest = self.state.hyper, self.state
        mean = self.relaxation.fluctuation(self.state)
        self.first_mean = self.relaxation.at_sites(self.state, mean)

    def __call__(self, sites: SiteFactors, hyper: Array) -> "_Conditional | None":
        relaxation, measurement = self.relaxation, self.relaxation.measurement
        factor = relaxation.hyper_prior.reweighting(self.first_hyper, hyper)
        base = self.terms.curvature
        gain = None if base.gain is None else np.sqrt(factor) * base.gain
        curvature = Curvature(sites.curvature, gain, factor * base.strength)
        terms = replace(self.terms, curvature=curvature, fisher=curvature)
        moving = ("coefficients", "hyper", "of_covariates", "mimics")
        state = replace(self.state, **{name: getattr(self.latest, name) for name in moving})
        state = relaxation.hyper_step(state, hyper - state.hyper)
        system = relaxation.system(state, terms, curvature, relaxation.threads)
        absorption = relaxation.absorption(state, system, curvature)
        for _ in range(2):
            mean = relaxation.at_sites(state, relaxation.fluctuation(state))
            score = sites.source - curvature.apply(measurement, mean)
            step = relaxation.newton(state, system, absorption, score, _TOLERANCE)
            if abs(step.decrement) < _ROUNDING:  # a solve cannot tell that there was nothing to do
                break
            if not step.succeeded:
                return None
            state = step.taken(state)
            if step.decrement < _SHORT:
                break
        conditional = _Conditional(self, state, terms, absorption, sites)
        # The modelled variance cannot see that a Gaussian is all but improper; its mean shows it.
        # Without a negative curvature it cannot be so, and a far mean is another regime.
        variance = np.maximum(self.state.variance, conditional.site_variance)
        drift = (conditional.site_mean - self.first_mean) / np.sqrt(variance)
        if not rms(drift) < (_MOST_DRIFT if sites.curvature.min() < 0 else np.inf):
            return None
        self.latest = state
        return conditional

    def cavities(self, sites: SiteFactors) -> Cavities:
        """Of the filter's own Gaussian, whose mean they need far more precisely than it does."""
        state, parts = self.state, (self.terms, self.absorption, sites)
        return (self(sites, state.hyper) or _Conditional(self, state, *parts)).cavities()


class _Conditional:
    log_evidence: float | None = None

    def __init__(
        self,
        owner: WarmConditioner,
        state: State,
        terms: EnergyTerms,
        absorption: Absorption | None,
        sites: SiteFactors,
    ) -> None:
        self.sites = sites
        self.owner, self.state, self.terms, self.absorption = owner, state, terms, absorption
        self.relaxation = relaxation = owner.relaxation
        self.medium = relaxation.medium(state, terms)
        self.mean = relaxation.fluctuation(state)
        self.site_mean = relaxation.at_sites(state, self.mean)
        # What the medium gave when the probes ran; its change since then carries over.
        then = owner.probed_model
        self.trend = self.medium.site_variance / then
        self.site_variance = owner.probing.site_variance * self.trend
        if terms.curvature.gain is None:
            self.site_variance = self._from_cavities(then)

    def _from_cavities(self, then: Array) -> Array:
        """A site's own precision is known exactly, so only what the others add is modelled."""
        owner, curvature = self.owner, self.terms.curvature
        least = 1e-9 * curvature.strength  # a smaller difference of precisions is rounding
        factor = self.relaxation.hyper_prior.reweighting(owner.first_hyper, owner.state.hyper)
        modelled = np.maximum(1 / self.medium.site_variance - curvature.strength, least)
        modelled_then = np.maximum(1 / then - owner.terms.curvature.strength * factor, least)
        measured = 1 / owner.probing.site_variance - owner.probed_diagonal
        cavity = modelled * (measured / modelled_then).clip(1 / _MOST_CORRECTION, _MOST_CORRECTION)
        # A negative curvature may widen a site's sd at most twofold.
        return 1 / np.maximum(cavity + curvature.diagonal, cavity / 4)

    def pixels(self) -> tuple[Array, Array]:
        variance, footprint = self.owner.probing.variance.copy(), self.relaxation.footprint
        if (now := self.absorption) and (then := self.owner.absorption):
            variance += now.variance(now.pixels) - then.variance(then.pixels)
        if not footprint.interpolates:
            variance[footprint.site_pixel] = self.site_variance
        return self.mean, variance

    def coefficients(self) -> Coefficients | None:
        return self.absorption.coefficients(self.state.of_covariates) if self.absorption else None

    def cavities(self, hyper_cov: Array | None = None) -> Cavities:
        owner, measurement = self.owner, self.relaxation.measurement
        mean, gain = self.relaxation.site_offset + self.site_mean, self.terms.curvature.gain
        probed, factor = (owner.probing, owner.absorption), float(noise_factor(self.state.hyper))
        if gain is None:
            score = self.sites.source - self.sites.curvature * self.site_mean
            return local_cavities(*probed, owner.probed_diagonal, mean, score, factor)
        field = measurement.link.moments(mean, owner.state.variance)[0]
        return mixed_cavities(measurement, *probed, gain * factor, field, factor)

    def resolved(self) -> float:
        relaxation = self.relaxation
        if relaxation.measurement.is_local:
            return float(self.sites.curvature @ self.site_variance)
        in_bands = relaxation.resolved(self.state, self.medium).sum()
        return float(in_bands + len(relaxation.problem.covariates))

    def variates(self) -> Variates:
        found = self.relaxation.resolved(self.state, self.medium)
        scale = hyper_vector(np.sqrt(found / (self.medium.resolved + TINY)), 1.0)
        even = Variates.of_information(self.medium.fisher * np.outer(scale, scale))
        return even.uneven(self.terms.curvature.strength)

    def gradient(self, chi_square: float) -> Array:
        curvature = self.terms.curvature
        score = self.sites.source - curvature.apply(self.relaxation.measurement, self.site_mean)
        terms = replace(self.terms, chi_square=chi_square, score=score)
        state = replace(self.state, variance=self.site_variance)
        return self.relaxation.derivatives(state, terms, self.medium)[0]

    def sharpen(self) -> bool:
        owner, relaxation, curvature = self.owner, self.relaxation, self.terms.curvature
        probing = probe(
            relaxation.system(self.state, self.terms, curvature, 1),
            relaxation.field.bands,
            owner.plan,
            relaxation.resolved(self.state, self.medium),
        )
        if self.absorption:
            probing = self.absorption.added_to(probing, relaxation.field.bands.sum)
        owner.absorption = self.absorption
        change = rms(np.log(probing.site_variance / self.site_variance))
        owner.state = corrected(relaxation, self.state, self.terms, self.medium, probing, True)
        owner.probed_model = self.medium.site_variance
        owner.probing, owner.probed_diagonal = probing, curvature.diagonal
        owner.probings += 1
        return change < _SHARP or owner.probings >= _MOST_PROBINGS

    def seeds(self, hypers: Array, rng: np.random.Generator) -> Array:
        return hypers

    def drawn(self, seeds: Array, rng: np.random.Generator) -> Array:
        """Sums of the probes, with the spectrum and the variance of this Gaussian."""
        owner, space, sd = self.owner, self.relaxation.problem.space, np.sqrt(self.pixels()[1])
        draw = self.absorption.draw if self.absorption else mixtures
        draws = draw(owner.probing.fields, sd, len(seeds), rng)
        ratio = self._even_spectrum(self.state.hyper) / self._even_spectrum(owner.state.hyper)
        # Only the shape matters, and a sphere's remainder goes with the finest band.
        gain = np.append(np.sqrt(ratio / ratio[-1]) - 1, 0)[self.relaxation.field.bands.of_mode]
        for row in draws[:, : sd.size]:
            old = row / sd
            new = old + space.synthesize(gain / sd.size * space.adjoint(old))
            row[:] = sd * new * (rms(old) / rms(new))
        return draws

    def _even_spectrum(self, hyper: Array) -> Array:
        """That of the posterior, were the data's precision the same everywhere."""
        relaxation, field = self.relaxation, self.relaxation.field
        factor = relaxation.hyper_prior.reweighting(self.state.hyper, hyper)
        precision = np.sum(factor * self.terms.curvature.strength) / field.space.volume
        seen = precision * relaxation.band_transfer[: field.bands.n_harmonic]
        return np.asarray(1 / (np.exp(-field.bands.total_log_power(hyper[SPECTRUM])) + seen))
