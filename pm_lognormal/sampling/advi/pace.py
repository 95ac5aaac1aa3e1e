"""ADVI's schedule, and its test of convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...progress import Report
from .optimiser import Optimiser


@dataclass
class Pace:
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
        steps, rate, calm, self.converged = 30, 0.5, 0, False
        while self.taken < self.budget and not self.converged:
            count = min(steps, self.budget - self.taken)
            elbo, self.taken = optimiser.stage(count, rate), self.taken + count
            if math.isnan(elbo):  # an overflow
                optimiser.restart()
                rate /= 2
                continue
            self.elbo, self.moved = elbo, accept()
            self.report(f"step {self.taken:,}: ELBO {elbo:.6g}, moved {self.moved:.2g} sd")
            # A stage too short to have gone far proves nothing by standing still.
            calm = calm + 1 if self.moved < self.tolerance and count * rate > 10 else 0
            self.converged = calm == 2
            if self.moved < rate:
                steps, rate = round(1.5 * steps), rate / 1.4
