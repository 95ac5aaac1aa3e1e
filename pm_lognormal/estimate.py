"""What every engine hands over to become a result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array

QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Of the covariates, standardised: see `Covariates`."""

    mean: Array
    covariance: Array
    draws: Array  # (chain, draw, covariate), each joint with that draw of the field
    with_field: Array  # the covariance of each with the map of s, over the domain

    @classmethod
    def of_draws(cls, draws: Array, field_draws: Array) -> "Coefficients":
        flat = draws.reshape(-1, draws.shape[-1])
        centred, fields = flat - flat.mean(axis=0), field_draws.reshape(len(flat), -1)
        weights = centred.T / max(1, len(flat) - 1)
        return cls(flat.mean(axis=0), weights @ centred, draws, weights @ fields)


@dataclass(frozen=True, eq=False)
class Cavities:
    """For each observed datum, the Gaussian of s at its site given all the other data.

    It includes the offset and the covariates. held_out/cavities.py has ways to make one.
    """

    mean: Array
    variance: Array
    noise_factor: Array | float = 1.0
    # Where data mix sites, it is of the signal instead, and of the noise that the others foretell.
    of_signal: bool = False
    doubt: str = ""  # why it cannot be trusted, as a clause


@dataclass(frozen=True, eq=False)
class SiteMixture:
    """The posterior of scattered places, as weighted Gaussians: one row for each.

    Each is its spectrum's prior times exp(source . s - curvature . s^2 / 2), in s less the offset.
    """

    weights: Array
    log_power: Array
    curvature: Array
    source: Array
    root: Array | None = None  # of a covariance at the sites, which adds to each one's own


@dataclass(eq=False)
class Estimate:
    """Fields are flat over the space's domain, and include the offset and the covariates that are
    maps. Draws lead with (chain, draw)."""

    mean: Array
    variance: Array
    log_power: Array  # per band
    log_power_cov: Array
    field_draws: Array
    log_power_draws: Array
    converged: bool
    noise_factor: float = 1.0  # see `Likelihood`; 1 unless it is inferred
    noise_factor_draws: Array | None = None
    joint_draws: bool = True  # False: the noise was drawn apart from the field
    # An engine whose marginals are not Gaussian gives these two.
    quantiles: Array | None = None  # of s, at QUANTILES
    linked_moments: tuple[Array, Array] | None = None  # mean and sd of the linked field
    cloud: Array | None = None  # many rows of hyperparameters, for their quantiles
    coefficients: Coefficients | None = None  # if there are covariates
    cavities: Cavities | None = None  # they give the group held_out
    mixture: SiteMixture | None = None  # for scattered places, whose predictions need no map
    collapsed: Array | None = None  # bands whose power ran to zero
    sample_stats: dict[str, Array] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)  # numbers and text, for the root
    failure: str = ""  # if not converged: what fell short, and what to try
    warnings: list[str] = field(default_factory=list)
