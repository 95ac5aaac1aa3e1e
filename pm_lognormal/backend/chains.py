"""Our own chains: they warm up together, and a longer run goes on where the last one stopped."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pymc as pm

from ..arrays import Array
from ..progress import Report, TimeLeft
from ..resources import cores
from .cache import borrowed
from .density import Density
from .jump_step import jump_notes
from .jumps import NO_JUMPS, Jumps, corrected
from .lifting import Slots
from .metric import Metric
from .samplers import Chain, Run
from .transitions import COUNTS, STATISTICS, Pace, Target, advance, log_density

# Jumps before each trajectory, and cheap steps in each: where they help NUTS, and where they alone
# move the spectrum.
_HELPING, _ALONE = (1, 12), (4, 256)
_WINDOWS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.0)  # shares of the warm-up; the last tunes only the step
_FIRST_STEP = 0.25
_MOST_FALL, _MOST_RETREATS = 10.0, 20  # of a start's log density, for each entry: a half is usual
_ROUND = 2.0  # seconds, between two reports
_TRIALS_PER_PARAMETER = 40  # that the jumps learn from, at most

_Block = tuple[Array, ...]  # what `advance` returns


@dataclass(eq=False)
class _Chain:
    rng: np.random.Generator
    target: Target
    position: Array
    step: float = _FIRST_STEP
    kept: list[_Block] = field(default_factory=list)  # entries and statistics

    @classmethod
    def near(cls, origin: Target, rng: np.random.Generator) -> "_Chain":
        """At a standard normal draw, or closer in if that is absurd: a chain would stick there."""
        held, position = (rng.standard_normal(x.size) for x in (origin.held, origin.metric.scale))
        least = log_density(origin, 0 * position) - _MOST_FALL * (held.size + position.size)
        target = origin._replace(held=held, prepared=origin.prepared.copy())
        for _ in range(_MOST_RETREATS):
            if log_density(target, position) > least:
                break
            held /= 2
            position /= 2
        return cls(rng, target, position)

    def advance(self, pace: Pace, jumps: Jumps, gains: Array) -> _Block:
        found = advance(self.target, self.position, pace, jumps, self.step, gains, self.rng)
        self.step = found[2][-1, -1]
        return found

    def adopt(self, metric: Metric) -> None:
        self.position = metric.position(self.target.metric.entries(self.position))
        self.target = self.target._replace(metric=metric)


class OwnSampler:
    """Call it for chains. After Ctrl-C they may be shorter than asked for.

    If the spectrum and the noise are to be `held`, trajectories leave them to the jumps.
    """

    def __init__(self, model: pm.Model, slots: Slots, held: bool) -> None:
        self.model, self.slots, self.notes = model, slots, jump_notes(model)
        self.held = held and bool(self.notes)
        self.chains: list[_Chain] = []
        self.run: Run | None = None

    def __call__(self, run: Run, report: Report) -> list[Chain]:
        last, self.run, self.report = self.run, run, report
        with suppress(KeyboardInterrupt):
            if last and last == replace(run, draws=last.draws, stride=last.stride):
                for chain in self.chains:
                    chain.kept = [_thinned(chain.kept, run.stride // last.stride)]
            else:
                self.chains = []
                self._start(run)
                self._warm_up(run)
            self._sample(run)
        return [self._labelled(*_joined(chain.kept)) for chain in self.chains if chain.kept]

    def _start(self, run: Run) -> None:
        def compile() -> Density:
            self.report("compiling the model")
            first = list(self.notes[0].names) if self.notes else []
            return Density.of(self.model, self.slots, first, self.held)

        with borrowed(f"own {self.held}", self.model, self.slots, compile) as self.density:
            numbers, density = self.slots.numbers(), self.density
        self.jumps = self.notes[0].make() if self.notes else NO_JUMPS
        effort = _ALONE if self.held else _HELPING if self.notes else (0, 0)
        self.pace = Pace(run.target_accept, *effort, stride=1)
        prepare = density.prepare.address if density.prepare else 0
        held, prepared = np.zeros(density.n_held), np.zeros(density.n_prepared)
        metric = Metric.plain(density.n_moving)
        origin = Target(prepare, density.evaluate.address, numbers, held, prepared, metric)
        rngs = np.random.default_rng(run.seed).spawn(run.chains)
        self.chains = [_Chain.near(origin, rng) for rng in rngs]
        self.chains[0].advance(self.pace, self.jumps, np.zeros(1))  # compiles, so is not timed
        self.time_left, self.count = TimeLeft(), 1

    def _warm_up(self, run: Run) -> None:
        """Each window ends with new scales, and with the jumps fitted to how they have fared."""
        start, untuned, trials = 0, self.jumps, np.zeros((0, 2 * self.jumps.origin.size + 1))
        for end in sorted({math.ceil(share * run.tune) for share in _WINDOWS}):
            gains, ahead = 2 / np.arange(4, 4 + end - start) ** 0.6, run.tune - end + run.draws
            rounds = list(self._rounds(gains, ahead, "warming up"))
            chains = [_joined(blocks) for blocks in zip(*rounds, strict=True)]
            settled = [[x[len(x) // 3 :] for x in chain] for chain in chains]
            (entries, slopes, statistics, tried), start = _joined(settled), end
            for chain in self.chains:
                chain.step = np.exp(np.log(statistics[:, -1]).mean())
            if end == run.tune:
                return
            metric = Metric.of(entries[:, self.density.n_held :], slopes)
            for chain in self.chains:
                chain.adopt(metric)
            if self.notes:
                tried = self.chains[0].rng.permutation(tried.reshape(-1, trials.shape[1]))
                trials = np.vstack([tried, trials])[: _TRIALS_PER_PARAMETER * trials.shape[1]]
                self.jumps = corrected(untuned, trials)

    def _sample(self, run: Run) -> None:
        self.pace = self.pace._replace(stride=run.stride)
        self.time_left.did("checks")
        missing = run.draws // run.stride - sum(len(block[0]) for block in self.chains[0].kept)
        for blocks in self._rounds(np.zeros(missing), 0, f"sampling {run}"):
            for chain, (entries, _, statistics, _) in zip(self.chains, blocks, strict=True):
                chain.kept.append((entries, statistics))

    def _rounds(self, gains: Array, ahead: int, doing: str) -> Iterator[list[_Block]]:
        """Each chain's next few draws. Their number goes by the clock, but their values do not."""
        with ThreadPoolExecutor(cores()) as pool:
            while gains.size:
                start, (now, gains) = time.monotonic(), np.split(gains, [self.count])
                work = partial(_Chain.advance, pace=self.pace, jumps=self.jumps, gains=now)
                yield list(pool.map(work, self.chains))
                self.count = math.ceil(
                    now.size * min(8, _ROUND / (time.monotonic() - start + 1e-6))
                )
                self.time_left.did("draws", now.size * self.pace.stride)
                to_go = gains.size * self.pace.stride + ahead
                self.report(f"{doing}, {to_go:,} to go{self.time_left.of(draws=to_go)}")

    def _labelled(self, entries: Array, statistics: Array) -> Chain:
        chain = dict(zip(STATISTICS, statistics.T, strict=True))
        chain |= {name: chain[name].astype(int) for name in (*COUNTS, "tree_depth")}
        chain["diverging"] = chain["diverging"] > 0
        for name, shape in self.density.shapes.items():
            own, entries = np.split(entries, [math.prod(shape)], axis=1)
            chain[name] = own.reshape(-1, *shape)
        return chain


def _joined(blocks: list | tuple) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]


def _thinned(blocks: list[_Block], stride: int) -> _Block:
    """The counts of the draws that are dropped add to those that are kept, divergences too."""
    entries, statistics = _joined(blocks)
    groups = statistics[: len(statistics) // stride * stride].reshape(-1, stride, len(STATISTICS))
    statistics = np.where(np.isin(STATISTICS, COUNTS), groups.sum(axis=1), groups[:, -1])
    return entries[stride - 1 :: stride].copy(), statistics
