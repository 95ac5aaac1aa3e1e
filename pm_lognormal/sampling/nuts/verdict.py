"""Whether chains have converged."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...estimate import Estimate
from ...spaces.space import Space
from ..draws import Draws
from .diagnostics import rhat_and_ess

MOST_RHAT, LEAST_ESS = 1.01, 400  # as Vehtari et al. (2021) advise for four chains
MOST_DIVERGING = 0.001  # a region visited so rarely does not move a 95% interval
LEAST_DRAWS = 8  # per chain, for the diagnostics to exist


@dataclass(frozen=True)
class Verdict:
    """The worst diagnostics over the pixels, the bands, the noise and the coefficients."""

    rhat: float
    ess: float
    divergences: int
    diverging: float  # their share of the draws

    @classmethod
    def of(cls, space: Space, draws: Draws, diverging: Array) -> "Verdict":
        pixels = draws.watched(space)
        hyper = np.dstack([draws.log_power, draws.log_noise, draws.coefficients])
        inferred = hyper[..., np.ptp(hyper, axis=(0, 1)) != 0]
        rhat, bulk, tail = np.hstack([rhat_and_ess(x) for x in (pixels, inferred) if x.size])
        ess = float(np.minimum(bulk, tail).min())
        return cls(float(rhat.max()), ess, int(diverging.sum()), float(diverging.mean()))

    @property
    def has_mixed(self) -> bool:
        return self.rhat <= MOST_RHAT and self.ess >= LEAST_ESS

    @property
    def missing_ess(self) -> float:
        """The factor by which the ESS falls short."""
        return LEAST_ESS / self.ess

    def shortfalls(self) -> list[str]:
        checks = {
            f"R-hat reaches {self.rhat:.3f} (limit {MOST_RHAT})": self.rhat <= MOST_RHAT,
            f"the ESS falls to {self.ess:.0f} (limit {LEAST_ESS})": self.ess >= LEAST_ESS,
            f"{self.diverging:.2%} of the draws diverged (limit {MOST_DIVERGING:.1%})": (
                self.diverging < MOST_DIVERGING
            ),
        }
        return [text for text, passed in checks.items() if not passed]

    def on(self, estimate: Estimate) -> Estimate:
        return replace(
            estimate,
            converged=not self.shortfalls(),
            failure=", ".join(self.shortfalls()) + "; raise draws or target_accept",
            diagnostics={
                "max_rhat": self.rhat,
                "min_ess": self.ess,
                "divergences": self.divergences,
            },
        )
