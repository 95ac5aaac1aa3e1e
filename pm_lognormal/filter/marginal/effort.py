"""How many spectra are visited. The more data, the dearer each is, and the less they differ."""

from typing import NamedTuple

import numpy as np

from ...problem import Problem
from ..dense.solve import work
from ..solution import Solution

_QUICK_WORK = 2e7  # of the exact solver: a sweep then takes milliseconds
_SCOUTED, _KRIGED = 2000, 1.4e7  # scouts times points; components times points times pixels


class Effort(NamedTuple):
    scouts: int  # in each round, to correct the model of the evidence
    components: int  # of the map's mixture
    sweeps: int = 8  # the most updates of the sites, at each of either

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Effort":
        pixels, sites = solution.mean.size, problem.measurement.n_sites
        solver = solution.diagnostics["solver"]
        if solver == "covariance":
            components = np.clip(_KRIGED // (pixels * sites), 8, 64)
            return cls(int(np.clip(_SCOUTED // sites, 3, 10)), int(components))
        if solver == "exact":
            return cls(12, 64) if work(problem) <= _QUICK_WORK else cls(8, 24)
        if pixels <= 2**12:
            return cls(8, 24)
        return cls(4, 8) if sites <= 2**12 else cls(0, 4, sweeps=0)
