"""The NUTS engine: sample, judge the chains, and try harder if they fall short."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimate import Estimate
from ...problem import Problem
from ...progress import Report
from ...resources import DRAW_BUDGET, memory_at_hand, require_memory
from ..coordinates.gaussian import Coordinates
from ..draws import Draws
from .diagnostics import rhat_and_ess
from .samplers import STATS, Chain, Run, nutpie_chains, pymc_chains

MOST_RHAT, LEAST_ESS, MOST_DIVERGING = 1.01, 400, 0.001
_MOST_RUNS, _MOST_DRAWS = 3, 8000
_MOST_WORK = 2e9  # leapfrog steps times modes in a repeated run: about ten minutes
_LEAST_DRAWS = 8  # per chain, for the diagnostics to exist


def plan(
    problem: Problem, seed: int, chains: int, tune: int, draws: int | None, target_accept: float
) -> Run:
    """The first run. What NUTS cannot do is refused here, before any work."""
    if draws is not None and draws < _LEAST_DRAWS:
        raise InputError(f"NUTS needs at least {_LEAST_DRAWS} draws a chain, not {draws}.")
    run = Run(chains, tune, draws or 1000, target_accept, seed)
    advice = 'ask for fewer draws, use fewer pixels, or use method="marginal"'
    require_memory(_memory(problem, run), f"NUTS with {run}", advice)
    return run


def nuts_estimate(
    problem: Problem, coordinates: Coordinates, run: Run, sampler: str, retry: bool, report: Report
) -> Estimate:
    sample = nutpie_chains if sampler == "nutpie" else pymc_chains
    best, upcoming, runs = None, cast(Run | None, run), 0
    while upcoming is not None:
        run, runs = upcoming, runs + 1
        chains = _rectangle(sample(problem, coordinates, run, report))
        interrupted = not chains or chains["lp"].shape != (run.chains, run.draws)
        if interrupted and (best or not chains):  # a finished run is worth more than a part
            break
        report("checking the chains")
        best = _Sample.of(problem, coordinates, chains, run)
        again = retry and not interrupted and runs < _MOST_RUNS and best.shortfalls()
        upcoming = best.next_run(problem) if again else None
    if best is None:
        raise KeyboardInterrupt
    estimate = best.estimate(problem, keep_all=not retry)
    estimate.diagnostics |= {"sampler": sampler, "runs": runs, "interrupted": int(interrupted)}
    if interrupted:
        kept = "{:,} draws each from {} of the chains".format(*best.stats["lp"].shape[::-1])
        estimate.warnings.append(f"Sampling was interrupted: the result holds {kept}.")
    return estimate


def _memory(problem: Problem, run: Run) -> int:
    per_draw = 8 * (problem.space.n_modes + math.prod(problem.space.domain_shape))
    return 2 * per_draw * (run.chains * run.draws + run.tune) + 200 * per_draw


def _rectangle(chains: list[Chain]) -> Chain:
    """Chains of one length. Ctrl-C leaves them ragged: keep as many draws as possible."""
    lengths = sorted((len(chain["lp"]) for chain in chains), reverse=True)
    options = [(count * n, n) for count, n in enumerate(lengths, 1) if n >= _LEAST_DRAWS]
    if not options:
        return {}
    length = max(options)[1]
    kept = [chain for chain in chains if len(chain["lp"]) >= length]
    return {name: np.array([chain.pop(name)[:length] for chain in kept]) for name in list(kept[0])}


@dataclass(frozen=True, eq=False)
class _Sample:
    """The draws of one run, with their worst diagnostics over pixels, bands and the noise."""

    run: Run
    draws: Draws
    stats: dict[str, Array]
    rhat: float
    ess: float

    @classmethod
    def of(cls, problem: Problem, coordinates: Coordinates, chains: Chain, run: Run) -> "_Sample":
        draws = Draws.decode(problem, coordinates, chains)
        watched = [problem.space.crop(draws.fields).reshape(*chains["lp"].shape, -1)]
        watched += [draws.log_power] * (problem.field_prior.spectrum is not None)
        watched += [draws.log_noise[..., None]] * problem.measurement.noise.inferred
        rhat, bulk, tail = np.hstack([rhat_and_ess(x) for x in watched])
        stats = {name: chains[name] for name in STATS}
        ess = float(np.minimum(bulk, tail).min())
        return cls(run, draws, stats, float(rhat.max()), ess)

    @property
    def diverging(self) -> float:
        return float(self.stats["diverging"].mean())

    def shortfalls(self) -> list[str]:
        checks = {
            f"R-hat reaches {self.rhat:.3f} (limit {MOST_RHAT})": self.rhat <= MOST_RHAT,
            f"the ESS falls to {self.ess:.0f} (limit {LEAST_ESS})": self.ess >= LEAST_ESS,
            f"{self.diverging:.2%} of the draws diverged (limit {MOST_DIVERGING:.1%})": (
                self.diverging < MOST_DIVERGING
            ),
        }
        return [text for text, passed in checks.items() if not passed]

    def next_run(self, problem: Problem) -> Run | None:
        """Smaller steps against divergences, more draws against slow mixing; None if too dear."""
        run, steps = replace(self.run, seed=self.run.seed + 2**32), self.stats["n_steps"].mean()
        if self.diverging >= MOST_DIVERGING / 2:
            run, steps = replace(run, target_accept=1 - (1 - run.target_accept) / 5), 2 * steps
        if not (self.rhat <= MOST_RHAT and self.ess >= LEAST_ESS):
            growth = np.nan_to_num(3 * LEAST_ESS / self.ess, nan=4).clip(2, 4)
            run = replace(run, draws=min(_MOST_DRAWS, 500 * round(run.draws * growth / 500)))
        work = run.chains * (run.tune + run.draws) * steps * problem.space.n_modes
        return run if work <= _MOST_WORK and _memory(problem, run) < memory_at_hand() else None

    def estimate(self, problem: Problem, keep_all: bool) -> Estimate:
        length = self.stats["lp"].shape[1]
        size = 8 * self.stats["lp"].size * math.prod(problem.space.shape)
        thinning = 1 if keep_all else min(math.ceil(size / DRAW_BUDGET), length // _LEAST_DRAWS)
        estimate = self.draws.estimate(problem, np.s_[:, ::thinning])
        estimate.sample_stats = {name: x[:, ::thinning] for name, x in self.stats.items()}
        estimate.converged = not self.shortfalls()
        estimate.failure = ", ".join(self.shortfalls()) + "; raise draws or target_accept"
        estimate.diagnostics = {
            "max_rhat": self.rhat,
            "min_ess": self.ess,
            "divergences": int(self.stats["diverging"].sum()),
            "draws_per_chain": length,
            "target_accept": self.run.target_accept,
            "thinning": thinning,
        }
        if thinning > 1:
            estimate.warnings.append(
                f"To save memory one draw in {thinning} is stored. The summaries and diagnostics "
                "use them all; give draws to store them all."
            )
        return estimate
