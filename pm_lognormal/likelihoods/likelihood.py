"""What the engines ask of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .links import Link, LinkMoments
from .noise import Noise

# Puts a named array, or a LinearMap, into a PyTensor graph.
Lift = Callable[[str, Any], Any]


@dataclass(frozen=True, eq=False)
class ExpectedLikelihood:
    """The log likelihood, averaged over a Gaussian s. For data that each see one site, the
    curvatures are diagonals."""

    deviance: float  # minus twice its sum, less what s does not change: <chi^2> for Gaussian noise
    score: Array  # its gradient in the mean of s
    curvature: Array  # minus its second derivative in the mean, or twice that in the variance
    fisher: Array  # the curvature's average over data, which is never negative


class Likelihood(ABC):
    """How the observed data scatter round the signal.

    It has one parameter that may be inferred: a `factor` on its own noise sd, or the `precision`,
    which is that factor to the power -2. Arrays may have a batch of axes before that of the data.
    """

    noise: Noise  # the scatter as Gaussian noise, which also serves first guesses and scales

    def for_data(self, data: Array) -> "Likelihood":
        """The likelihood that other data of the same measurement would have."""
        return self

    @abstractmethod
    def log_density(self, data: Array, signal: Array, factor: Array | float = 1.0) -> Array:
        """Of each datum, given the signal and all other data."""

    @abstractmethod
    def deviance(self, data: Array, signal: Array, rows: Array | slice) -> Array:
        """Of the independent data `rows`, each at a row of signals. See `ExpectedLikelihood`."""

    @abstractmethod
    def expected_deviance(self, data: Array, field: LinkMoments) -> float:
        """The deviance of `expected` alone, at the likelihood's own noise."""

    @abstractmethod
    def expected(
        self, data: Array, link: Link, mean: Array, variance: Array, precision: float = 1.0
    ) -> ExpectedLikelihood:
        """For independent data whose signal is link(s), with s Gaussian."""

    @abstractmethod
    def draw(self, signal: Array, rng: np.random.Generator, factor: Array | float = 1.0) -> Array:
        """Data, from their signal."""

    @abstractmethod
    def observe(
        self, name: str, signal: Any, data: Array, lift: Lift, log_factor: Any = None, **kwargs: Any
    ) -> Any:
        """Add the data to the PyMC model in context. `log_factor` is a tensor, where inferred."""
