"""ADVI's schedule, and its test of convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...progress import Report
from .optimiser import Optimiser

_FIRST_STEPS, _FIRST_RATE = 30, 0.5  # half a Newton step is stable in rough coordinates
_LONGER, _FINER = 1.5, 1.4  # about equal, so that every stage can travel about as far
_LEAST_REACH = 10  # steps times rate, in sds


@dataclass
class Schedule:
    """Short, bold stages while the fit travels, then ever longer and finer ones."""

    budget: int  # of steps
    tolerance: float  # on the sds moved, in each of two stages running
    report: Report
    taken: int = 0
    moved: float = math.inf
    elbo: float = math.nan
    converged: bool = False

    def run(self, optimiser: Optimiser, accept: Callable[[], float]) -> None:
        """`accept` takes over the result of a stage, and says how far that has moved."""
        steps, rate, calm, self.converged = _FIRST_STEPS, _FIRST_RATE, 0, False
        while self.taken < self.budget and not self.converged:
            count = min(steps, self.budget - self.taken)
            elbo, self.taken = optimiser.stage(count, rate), self.taken + count
            if math.isnan(elbo):  # an overflow
                optimiser.ascent.restart()
                rate /= 2
                continue
            self.elbo, self.moved = elbo, accept()
            self.report(f"step {self.taken:,}: ELBO {elbo:.6g}, moved {self.moved:.2g} sd")
            # A stage too short to have gone far proves nothing by standing still.
            calm = calm + 1 if self.moved < self.tolerance and count * rate > _LEAST_REACH else 0
            self.converged = calm == 2
            if self.moved < rate:
                steps, rate = round(_LONGER * steps), rate / _FINER
