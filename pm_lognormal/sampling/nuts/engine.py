"""The NUTS engine: sample, judge the chains, and try harder if they fall short."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ...arrays import Array
from ...backend.chains import OwnSampler
from ...backend.compiling import engine_settings
from ...backend.samplers import STATS, Chain, Run, nutpie_chains, pymc_chains
from ...errors import InputError
from ...estimate import Estimate
from ...problem import Problem
from ...progress import Report
from ...resources import DRAW_BUDGET, memory_at_hand, require_memory
from ...settings import NutsSettings
from ...spaces.scattered import Scattered
from ..build import AnyCoordinates, assemble, engine_model
from ..draws import Draws
from ..points.coordinates import SiteCoordinates
from ..points.draws import SiteDraws
from .verdict import LEAST_DRAWS, MOST_DIVERGING, Verdict

_FIRST_DRAWS, _MOST_DRAWS = 1000, 64_000  # more would not mend bad coordinates
_MOST_ACCEPT = 0.99  # past it, smaller steps would not end the divergences
_MOST_WORK = 1e10  # leapfrog steps times modes in a longer run: ten or fifteen minutes
_MOST_KEPT = 2000  # draws of a longer run's chain: it mixes slowly, so more would add little


def plan(problem: Problem, settings: NutsSettings) -> Run:
    """The first run. What NUTS cannot do is refused here, before any work."""
    if (draws := settings.draws) is not None and draws < LEAST_DRAWS:
        raise InputError(f"NUTS needs at least {LEAST_DRAWS} draws a chain, not {draws}.")
    run = Run(
        settings.chains, settings.tune, draws or _FIRST_DRAWS, settings.target_accept, settings.seed
    )
    advice = 'ask for fewer draws, use fewer pixels, or use method="marginal"'
    require_memory(_memory(problem, run), f"NUTS with {run}", advice)
    return run


def nuts_estimate(
    problem: Problem, coordinates: AnyCoordinates, settings: NutsSettings, report: Report
) -> Estimate:
    sampler, retry = settings.sampler, settings.draws is None
    sample = _sampler(problem, coordinates, sampler)
    best, upcoming, runs = None, cast(Run | None, plan(problem, settings)), 0
    while upcoming is not None:
        run, runs = upcoming, runs + 1
        chains = _rectangle(sample(run, report))
        interrupted = not chains or chains["lp"].shape != (run.chains, run.draws // run.stride)
        if interrupted and (best or not chains):  # a finished run is worth more than a part
            break
        report("checking the chains")
        best = _Sample.of(problem, coordinates, chains, run)
        again = retry and not interrupted and best.verdict.shortfalls()
        upcoming = best.next_run(problem, sampler) if again else None
    if best is None:
        raise KeyboardInterrupt
    estimate = best.estimate(problem, keep_all=not retry)
    estimate.diagnostics |= {"sampler": sampler, "runs": runs, "interrupted": int(interrupted)}
    if interrupted:
        kept = "{:,} draws each from {} of the chains".format(*best.stats["lp"].shape[::-1])
        estimate.warnings.append(f"Sampling was interrupted: the result holds {kept}.")
    return estimate


def _sampler(
    problem: Problem, coordinates: AnyCoordinates, name: str
) -> Callable[[Run, Report], list[Chain]]:
    if name == "own":
        # Where a new spectrum costs Cholesky factors of the data, only jumps move it.
        held = isinstance(coordinates, SiteCoordinates) or coordinates.pseudo_data is not None
        held &= problem.measurement.is_local
        return OwnSampler(*engine_model(problem, coordinates), held)
    if name == "nutpie":
        # Built for each run: compiling can alter a model so that the cache does not know it.
        return lambda run, report: nutpie_chains(*engine_model(problem, coordinates), run, report)
    with engine_settings():
        return partial(pymc_chains, assemble(problem, coordinates))


def _memory(problem: Problem, run: Run) -> int:
    """The sampler's trace and our copy of it, and a block of draws in work."""
    per_draw = 8 * (problem.space.n_modes + math.prod(problem.space.domain_shape))
    return 2 * per_draw * (run.chains * run.draws // run.stride + run.tune) + 200 * per_draw


def _cost(problem: Problem, steps: float, sampler: str) -> float:
    """Of a draw, in steps times modes of a grid. Scattered places pay for Cholesky factors."""
    overhead = 1000 if sampler != "pymc" else 4000
    if isinstance(problem.space, Scattered):
        factors = 3 if sampler == "own" else steps
        return overhead * steps + factors * problem.measurement.data.size**3 / 200
    return (overhead + problem.space.n_modes) * steps


def _rectangle(chains: list[Chain]) -> Chain:
    """Chains of one length. Ctrl-C leaves them ragged: keep as many draws as possible."""
    lengths = sorted((len(chain["lp"]) for chain in chains), reverse=True)
    options = [(count * n, n) for count, n in enumerate(lengths, 1) if n >= LEAST_DRAWS]
    if not options:
        return {}
    length = max(options)[1]
    kept = [chain for chain in chains if len(chain["lp"]) >= length]
    return {name: np.array([chain.pop(name)[:length] for chain in kept]) for name in list(kept[0])}


@dataclass(frozen=True, eq=False)
class _Sample:
    """The draws of one run, and how they are judged."""

    run: Run
    draws: Draws
    stats: dict[str, Array]
    verdict: Verdict

    @classmethod
    def of(
        cls, problem: Problem, coordinates: AnyCoordinates, chains: Chain, run: Run
    ) -> "_Sample":
        if isinstance(coordinates, SiteCoordinates):
            draws: Draws = SiteDraws.of(coordinates, chains)
        else:
            draws = Draws.decode(problem, coordinates, chains)
        stats = {name: chains[name] for name in (*STATS, "jumps") if name in chains}
        return cls(run, draws, stats, Verdict.of(problem.space, draws, stats["diverging"]))

    def next_run(self, problem: Problem, sampler: str = "own") -> Run | None:
        """Against divergences, afresh with smaller steps; against slow mixing, more draws. None if
        that is too dear."""
        run, steps = self.run, self.stats["n_steps"].mean() / self.run.stride
        if self.verdict.diverging >= MOST_DIVERGING:
            if run.target_accept >= _MOST_ACCEPT:
                return None
            accept = 1 - (1 - run.target_accept) / 5  # a fifth of the rejections halves the step
            run, steps = replace(run, target_accept=accept, seed=run.seed + 2**32), 2 * steps
        if not self.verdict.has_mixed:
            # Our own chains go on where they stopped. The least of many ESS is noisy.
            growth = np.nan_to_num(1.5 * self.verdict.missing_ess, nan=4).clip(1.5, 4)
            growth = growth if sampler == "own" else 4
            affordable = _MOST_WORK / (run.chains * _cost(problem, steps, sampler)) - run.tune
            draws, stride = min(run.draws * growth, _MOST_DRAWS, affordable), run.stride
            while draws / stride > _MOST_KEPT:
                stride *= 2
            unit = math.lcm(100, stride)
            run = replace(run, draws=unit * int(draws / unit), stride=stride)
            if run.draws < 1.2 * self.run.draws:
                return None
        work = run.chains * (run.tune + run.draws) * _cost(problem, steps, sampler)
        return run if work <= _MOST_WORK and _memory(problem, run) < memory_at_hand() else None

    def estimate(self, problem: Problem, keep_all: bool) -> Estimate:
        length = self.stats["lp"].shape[1]
        size = 8 * self.stats["lp"].size * math.prod(problem.space.shape)
        thinning = 1 if keep_all else min(math.ceil(size / DRAW_BUDGET), length // LEAST_DRAWS)
        estimate = self.verdict.on(self.draws.estimate(problem, np.s_[:, ::thinning]))
        estimate.sample_stats = {name: x[:, ::thinning] for name, x in self.stats.items()}
        estimate.diagnostics |= {
            "draws_per_chain": length * self.run.stride,
            "target_accept": self.run.target_accept,
            "thinning": thinning * self.run.stride,
        }
        if thinning > 1:
            estimate.warnings.append(
                f"To save memory one draw in {thinning * self.run.stride} is stored. The summaries "
                "and diagnostics use more of them; give draws to store them all."
            )
        return estimate
