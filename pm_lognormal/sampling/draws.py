"""Joint draws of the field, the spectrum, the noise and the coefficients, and their summary."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..estimate import QUANTILES, Coefficients, Estimate
from ..problem import Problem
from ..spaces.space import Space
from .coordinates.gaussian import Coordinates

_BLOCK_DRAWS, _BLOCK_ENTRIES = 50, 2**21  # worked on at once, so that temporary arrays stay small


@dataclass(frozen=True, eq=False)
class Draws:
    """Each leads with (chain, draw)."""

    fields: Array
    log_power: Array
    log_noise: Array
    coefficients: Array  # standardised

    @classmethod
    def decode(cls, problem: Problem, coordinates: Coordinates, white: dict[str, Array]) -> "Draws":
        prior, space, lead = problem.field_prior, problem.space, white["modes"].shape[:2]
        fields = np.empty((*lead, math.prod(space.domain_shape)))
        log_power, log_noise = np.empty((*lead, len(prior.bands))), np.empty(lead)
        coefficients = coordinates.decode_coefficients(white)
        for first in range(0, lead[1], _BLOCK_DRAWS):
            part = np.s_[:, first : first + _BLOCK_DRAWS]
            block = {name: x[part] for name, x in white.items()}
            log_power[part], log_noise[part], modes = coordinates.decode(block, prior.bands.of_mode)
            fields[part] = prior.offset + space.synthesize(prior.amplitude(log_power[part]) * modes)
            fields[part] += coefficients[part] @ problem.covariates.maps
        return cls(fields, log_power, log_noise, coefficients)

    def watched(self, space: Space) -> Array:
        """The part of the fields whose mixing is judged."""
        return space.crop(self.fields).reshape(*self.log_noise.shape, -1)

    def estimate(self, problem: Problem, kept: Any) -> Estimate:
        """The summaries use every draw, though only those at the index `kept` are stored."""
        flat = self.fields.reshape(-1, self.fields.shape[-1])
        blocks = np.array_split(flat, math.ceil(flat.size / _BLOCK_ENTRIES), axis=1)
        summary = np.hstack([_summarise(problem, block) for block in blocks])
        powers = self.log_power.reshape(len(flat), -1)
        shifts = powers - powers[0]  # exactly zero if the spectrum is known
        inferred = problem.measurement.noise.inferred
        coefficients = None
        if problem.covariates:
            of_all = Coefficients.of_draws(self.coefficients, self.fields)
            coefficients = replace(of_all, draws=self.coefficients[kept])
        return Estimate(
            mean=summary[0],
            variance=summary[1],
            linked_moments=(summary[2], summary[3]),
            quantiles=summary[4:],
            log_power=powers[0] + shifts.mean(axis=0),
            log_power_cov=np.cov(shifts.T),
            field_draws=np.ascontiguousarray(self.fields[kept]),
            log_power_draws=self.log_power[kept],
            noise_factor=float(np.exp(np.median(self.log_noise))),
            noise_factor_draws=np.exp(self.log_noise[kept]) if inferred else None,
            coefficients=coefficients,
            converged=False,
        )


def _summarise(problem: Problem, draws: Array) -> Array:
    """Rows: the mean and variance of s, the mean and sd of the linked field, the quantiles of s."""
    linked = problem.measurement.link.mapped(draws)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = [draws.mean(0), draws.var(0, ddof=1), linked.mean(0), linked.std(0, ddof=1)]
    return np.vstack([*moments, np.quantile(draws, QUANTILES, axis=0)])
