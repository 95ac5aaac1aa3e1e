"""The problem with exp(s) ~ e (1 + s - m), and that linear model's posterior and evidence.

The level e is the mean of exp(s), so log e = m + v / 2 at the solution, with v = diag(D).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...hyperparameters import SPECTRUM, hyper_vector
from ...problem import Problem
from .batches import in_batches
from .data_space import DataSpace, Factor
from .information import fisher_matrix
from .linear_model import LinearModel, Solve, Solver, Tolerance
from .mode_space import ModeSpace
from .moments import Moments, exact_moments, exact_variance_slopes, probed_moments
from .plan import Plan
from .regression import Regression
from .scoring import Scoring
from .sensitivity import Sensitivity

# Past this v, the mean of exp(s) comes from peaks so rare that no map has them.
_SATURATION = 2.0
# The variance's part in the gradient is half undone by the skew that a linear model lacks: to first
# order in v, this share makes the gradient vanish on average at the true spectrum.
_VARIANCE_SHARE = 0.5
_SLACK = 1.2  # for the error in a band's signal to noise


def excess(variance: Array) -> Array:
    """log e - m: half the variance, until that saturates."""
    return _SATURATION / 2 * np.tanh(variance / _SATURATION)


@dataclass(frozen=True, eq=False)
class Probes:
    """Draws of the prior's modes, and of the noise as a target."""

    prior: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Solutions:
    """Of one step's solves, from which the next step's start."""

    mean: Array  # of the modes, without covariates
    probes: Array  # centred posterior draws
    slopes: Array  # C B' weight B applied to those


@dataclass(frozen=True, eq=False)
class Posterior:
    """That of the linear model at one level and one set of hyperparameters."""

    log_level: Array
    hyper: Array
    model: LinearModel
    solve: Solve
    solutions: Solutions
    moments: Moments
    regression: Regression
    coefficients: Array
    change: Array  # m + v / 2 - log e
    chi_square: float  # of the linear model's mean
    trust: Array  # the weight of each hyperparameter's evidence
    gradient: Array  # of minus the log evidence, with those weights


class Linearisation:
    """What stays fixed while the level and the hyperparameters move, if the noise is Gaussian."""

    def __init__(self, problem: Problem, plan: Plan, seed: int, scoring: Scoring) -> None:
        self.problem, self.plan, self.seed, self.scoring = problem, plan, seed, scoring
        self.field, measurement = problem.field_prior, scoring.measurement
        self.sensitivity = Sensitivity(self.field, measurement)
        self.solver: Solver
        if plan.solver == "matrix-free":
            self.solver = ModeSpace(measurement, self.sensitivity)
        else:
            self.solver = DataSpace(measurement, plan.compress)
        self.response = measurement.whitened @ measurement.sites
        self.white_data = measurement.noise.whiten(measurement.data)
        self._target = self.solver.target_of_data(self.white_data)

    def about(self, log_level: Array, hyper: Array, temperature: float) -> "Linearisation":
        """With the likelihood taken as Gaussian noise there."""
        if self.problem.measurement.has_gaussian_noise:
            return self
        scoring = Scoring.about(self.problem.measurement, log_level, hyper, temperature)
        return Linearisation(self.problem, self.plan, self.seed, scoring)

    def probes(self, rows: slice) -> Probes:
        prior, noise = self.white(rows)
        return Probes(prior, self.solver.target_of_data(noise))

    def white(self, rows: slice) -> tuple[Array, Array]:
        """Modes and noise. Each row has a random stream of its own, so batches do not matter."""
        streams = [np.random.default_rng([self.seed, row]) for row in range(rows.start, rows.stop)]
        prior = np.array([rng.standard_normal(self.field.space.n_modes) for rng in streams])
        return prior, np.array([rng.standard_normal(self.white_data.size) for rng in streams])

    @cached_property
    def step_probes(self) -> Probes:
        return self.probes(slice(0, self.plan.step_probes))

    def model(self, log_level: Array, hyper: Array, temperature: float = 1.0) -> LinearModel:
        gain = np.exp(log_level) / (temperature * self.scoring.noise_factor(hyper)[..., None])
        return LinearModel(self.field.space, gain, self.field.amplitude(hyper[..., SPECTRUM]))

    def constant(self, log_level: Array, variance: Array) -> Array:
        """The linear model's field is e (this + covariates + B xi)."""
        return 1 + self.field.offset + excess(variance) - log_level

    def target(self, log_level: Array, constant: Array) -> Array:
        """That of the data which are left for the rest of that, at the problem's own noise."""
        return self._target - self.solver.target_of_field(np.exp(log_level) * constant)

    def posterior(
        self,
        log_level: Array,
        hyper: Array,
        temperature: float,
        start: Solutions,
        tolerance: Tolerance,
    ) -> Posterior:
        """`temperature` is a further factor on the noise sd."""
        bands, model = self.field.bands, self.model(log_level, hyper, temperature)
        solve, scale = self.solver.near(model), temperature * self.scoring.noise_factor(hyper)
        factor = solve if self.plan.solver == "exact" and isinstance(solve, Factor) else None
        probes, maps = self.step_probes, self.problem.covariates.maps

        def solved(prior: Array, target: Array, guess: Array) -> Array:
            def work(rows: slice) -> Array:
                return solve(model, prior[rows], target[rows], tolerance, guess[rows])

            return np.vstack(list(in_batches(work, len(prior), self.solver.batch)))

        def misfit(relative: Array) -> Array:
            return self.white_data / scale - self.response.forward(model.gain * relative)

        mimics = np.zeros((len(maps), start.mean.size))
        if len(maps):
            mimics = solved(mimics, self.solver.target_of_field(model.gain * maps), mimics)
        regression = Regression.of(model, self.response, maps, mimics)
        draws = solved(probes.prior, probes.noise, start.probes)
        if factor:
            moments = exact_moments(factor, bands)
        else:
            moments = probed_moments(model, bands, probes.prior, draws)
        moments = regression.widen(moments, model, bands)
        constant = self.constant(log_level, moments.variance)
        target = self.target(log_level, constant)[None] / scale
        alone = solved(0 * start.mean[None], target, start.mean[None])[0]
        coefficients = regression.coefficients(alone, misfit(constant + model.to_field(alone)))
        mean = alone - coefficients @ mimics
        relative = constant + coefficients @ maps + model.to_field(mean)
        residual = misfit(relative)

        # The spectrum also moves e, through v, and the likelihood's gradient in m weighs that.
        if isinstance(solve, Factor):
            weight = model.gain * self.response.adjoint(residual)
        else:  # S^-1 m is the same, and does not magnify the error of an iterative solve
            weight = model.space.synthesize(mean / np.maximum(model.amplitude, 1e-150))
            weight /= weight.size
        weighted, slopes = start.slopes, np.zeros(len(bands))
        if self.field.spectrum and factor:
            slopes = exact_variance_slopes(factor, bands, weight, self.scoring.surplus)
        elif self.field.spectrum:
            weighted = solved(*self._curved(model, weight, draws), weighted)
            slopes = bands.sum(np.mean(draws * weighted, axis=0))

        chi_square, trust = float(residual @ residual), self._trust(model, moments)
        of_spectrum = (moments.resolved - bands.sum(mean**2) - _VARIANCE_SHARE * slopes) / 2
        of_noise = self.scoring.noise_gradient(chi_square, moments.resolved.sum())
        return Posterior(
            log_level,
            hyper,
            model,
            solve,
            Solutions(alone, draws, weighted),
            moments,
            regression,
            coefficients,
            relative - 1,
            chi_square * temperature**2,
            trust,
            trust * hyper_vector(of_spectrum, of_noise),
        )

    def fisher(self, posterior: Posterior, prior: Array, draws: Array) -> Array:
        """For Gaussian noise, from probes' `prior` modes and their centred posterior `draws`."""
        resolved, root = posterior.moments.resolved, np.sqrt(posterior.trust)
        fisher = fisher_matrix(self.field.bands, resolved, self.white_data.size, prior, draws)
        return fisher * np.outer(root, root)

    def _curved(self, model: LinearModel, weight: Array, draws: Array) -> tuple[Array, Array]:
        """The curvature that the linear model lacks, times `draws`: as a prior and a target."""
        fields, surplus = model.to_field(draws), self.scoring.surplus
        target = np.zeros_like(self.step_probes.noise)
        if surplus is not None:
            data = self.response.forward(model.gain * fields)
            target = self.solver.target_of_data(surplus * data)
        return model.to_modes(weight * fields), target

    def _trust(self, model: LinearModel, moments: Moments) -> Array:
        """The share of each band's evidence that the instrument gives directly.

        The rest comes through the level's own structure, which scatters unseen modes into seen
        ones. That is of second order in s, like the terms that the linear model drops.
        """
        ratio = self.sensitivity.signal_to_noise(model)
        direct = self.field.bands.sum(ratio / (1 + ratio)) * self.sensitivity.coverage.mean()
        return hyper_vector(np.minimum(1, _SLACK * direct / (moments.resolved + 1e-300)), 1.0)
