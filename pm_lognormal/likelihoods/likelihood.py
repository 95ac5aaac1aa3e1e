"""What the engines, predictions and checks ask of a likelihood."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Array
from .expectation import ExpectedLikelihood, by_quadrature
from .links import Link
from .noise import Noise

# Puts a named array, or a LinearMap, into a PyTensor graph.
Lift = Callable[[str, Any], Any]
Factor = Array | float


class Likelihood(ABC):
    """How the observed data scatter round the signal.

    It has at most one `parameter` that may be inferred. The engines then hold it as a `factor` on
    the width of the scatter, as h = 2 log(factor), or as the `precision` exp(-h). Arrays may have
    a batch of axes before that of the data.
    """

    name: ClassVar[str]
    parameter: ClassVar[str] = ""  # the attribute that `factor` scales
    misfit_name: ClassVar[str] = "reduced chi-square"
    is_discrete: ClassVar[bool] = False
    needs_positive_signal: ClassVar[bool] = False
    has_outliers: ClassVar[bool] = False
    nodes: ClassVar[int] = 48  # of the quadrature over a Gaussian s

    # The scatter as Gaussian noise on `as_signal(data)`, which serves first guesses and scales.
    noise: Noise

    # For the data of a problem.

    def bound(self, data: Array, observed: Array, unit: str) -> tuple["Likelihood", Array]:
        """Checked against `data`, with one entry for each datum that it keeps of those `observed`;
        and which those are. A parameter that is to be inferred becomes its prior's median."""
        return self, observed

    def for_data(self, data: Array) -> "Likelihood":
        """The likelihood that other data of the same measurement would have."""
        return self

    def centred_on(self, measured: Array) -> Self:
        """With the prior of an inferred parameter set by these data alone."""
        return self

    def take(self, rows: Array | slice) -> Self:
        """That of some of the data."""
        own = {name: x[rows] for name, x in vars(self).items() if np.ndim(x)}
        return self._with(**own, noise=self.noise.take(rows))

    def as_signal(self, data: Array) -> Array:
        """The signal that each datum suggests by itself."""
        return data

    def value(self, factor: Factor = 1.0) -> Any:
        """Of the `parameter`."""
        return getattr(self, self.parameter) * factor

    def describe(self) -> dict[str, Any]:
        return {"name": self.name}

    # The distribution of a datum.

    @abstractmethod
    def log_density(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """Of each datum, given the signal and all other data."""

    @abstractmethod
    def log_tail(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        """The log of the chance of at most the datum (side -1), or of at least it (side +1)."""

    def cdf(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        return np.exp(self.log_tail(data, signal, -1, factor))

    @abstractmethod
    def quantile(self, probability: Any, signal: Array, factor: Factor = 1.0) -> Array: ...

    def mean(self, signal: Array) -> Array:
        return signal

    @abstractmethod
    def draw(self, signal: Array, rng: np.random.Generator, factor: Factor = 1.0) -> Array: ...

    @abstractmethod
    def misfit(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """Each datum's part in the measure of fit. Its mean is 1 at the true signal."""

    # Derivatives of the log density of independent data.

    @abstractmethod
    def score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """In the signal."""

    @abstractmethod
    def tail_score(self, data: Array, signal: Array, side: Any, factor: Factor = 1.0) -> Array:
        """Of `log_tail`, in the signal."""

    @abstractmethod
    def information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """Fisher's, in the signal. Of the data it matters only which are censored."""

    def credence(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """A factor on each datum's information, of mean 1, that is small for an outlier."""
        return np.ones_like(signal)

    def parameter_score(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """In h."""
        return np.zeros_like(signal)

    def parameter_information(self, data: Array, signal: Array, factor: Factor = 1.0) -> Array:
        """Fisher's, in h: a half for Gaussian noise."""
        return np.zeros_like(signal)

    # For the filter.

    def deviance(self, data: Array, signal: Array, precision: float = 1.0) -> Array:
        """-2 log density - h, up to a constant: for Gaussian noise, each datum's chi-square."""
        return math.log(precision) - 2 * self.log_density(data, signal, precision**-0.5)

    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """For independent data whose signal is link(s), with s Gaussian."""
        return by_quadrature(self, data, link, mean, variance, precision)

    def expected_deviance(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> float:
        """The deviance of `expected` alone."""
        return self.expected(data, link, mean, variance, precision).deviance

    def reweighting(self, data: Array, start: float, end: float) -> Factor:
        """About the factor by which each datum's weight changes as h goes from `start` to `end`."""
        return math.exp(start - end)

    # For PyMC.

    @abstractmethod
    def distribution(self, signal: Any, lift: Lift, log_factor: Any) -> tuple[Any, dict[str, Any]]:
        """The PyMC distribution of independent data, and its parameters."""

    def observe(
        self, name: str, signal: Any, data: Array, lift: Lift, log_factor: Any = None, **kwargs: Any
    ) -> Any:
        """Add the data to the PyMC model in context. `log_factor` is a tensor, where inferred."""
        kind, parameters = self.distribution(signal, lift, log_factor)
        return kind(name, **parameters, observed=lift("observed", data), **kwargs)

    def _parameter_tensor(self, lift: Lift, log_factor: Any) -> Any:
        import pymc as pm

        if log_factor is None:
            return lift(f"known_{self.parameter}", self.value())
        median = lift("noise_median", np.ravel(self.value())[0])
        return pm.Deterministic(f"noise_{self.parameter}", median * log_factor.exp())

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin
