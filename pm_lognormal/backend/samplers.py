"""Run chains on the model with nutpie, or with PyMC's NUTS and our jumps."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
from numpy.random import default_rng
from packaging.version import Version

from ..arrays import Array
from ..progress import Report
from ..resources import cores
from .cache import borrowed
from .compiling import engine_settings
from .jump_step import SpectrumJump, jump_notes
from .lifting import Slots

# ArviZ's name: nutpie's
STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
}

Chain = dict[str, Array]  # the free variables in their coordinates, and the statistics


@dataclass(frozen=True)
class Run:
    chains: int
    tune: int
    draws: int
    target_accept: float
    seed: int
    stride: int = 1  # one draw in this many is kept

    def __str__(self) -> str:
        return f"{self.chains} chains of {self.draws:,} draws"


def nutpie_options() -> dict[str, Any]:
    """Newer nutpies integrate the Gaussian part of a trajectory exactly."""
    newer = Version(version("nutpie")) >= Version("0.16.11")
    return {"exact_normal_trajectory": True} if newer else {}


def nutpie_chains(model: pm.Model, slots: Slots, run: Run, report: Report) -> list[Chain]:
    """After Ctrl-C the chains may be fewer, and shorter, than asked for."""
    with borrowed("nutpie", model, slots, lambda: _compile(model, report)) as template:
        compiled = template.with_data(slots=slots.numbers())
    seeds = np.random.SeedSequence(run.seed).generate_state(run.chains).tolist()
    options: dict[str, Any] = {"draws": run.draws, "tune": run.tune, "chains": 1, "cores": 1}
    options |= {"target_accept": run.target_accept, "progress_bar": False, "blocking": False}
    options |= nutpie_options()
    # One sampler for each chain: that shows progress, and frees each warm-up as it ends.
    waiting = list(enumerate(seeds))
    running: dict[int, Any] = {}
    done: dict[int, Chain] = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores():
                index, seed = waiting.pop(0)
                running[index] = nutpie.sample(
                    compiled, seed=seed, return_raw_trace=True, **options
                )
            report(f"sampling {run}: {len(done)} done")
            time.sleep(0.02)  # nutpie's own timed wait keeps a core busy
            for index, sampler in list(running.items()):
                with suppress(TimeoutError):
                    trace = sampler.wait(timeout=1e-4)
                    del running[index]
                    done[index] = _read(trace, model, run.stride)
    except KeyboardInterrupt:
        while running:
            index, sampler = running.popitem()
            done[index] = _read(sampler.abort(), model, run.stride)
    finally:
        for sampler in running.values():
            sampler.cancel()
    return [done[index] for index in sorted(done) if done[index]]


def _compile(model: pm.Model, report: Report) -> Any:
    report("compiling the model")
    compiled = nutpie.compile_pymc_model(model, var_names=[])
    size = compiled.n_dim
    return replace(compiled, initial_point_func=lambda seed: default_rng(seed).normal(size=size))


def _read(trace: Any, model: pm.Model, stride: int) -> Chain:
    values, stats = trace.get_arrow_trace()
    if not values:
        return {}
    values, stats = pyarrow.record_batch(values[0]), pyarrow.record_batch(stats[0])
    kept = ~stats["tuning"].to_numpy(zero_copy_only=False)
    chain = {ours: stats[its].to_numpy(zero_copy_only=False)[kept] for ours, its in STATS.items()}
    for variable in model.free_RVs:
        column = values[model.rvs_to_values[variable].name]
        flat = (column.flatten() if variable.ndim else column).to_numpy(zero_copy_only=False)
        chain[variable.name] = flat.reshape(kept.size, *variable.type.shape)[kept]
    return {name: x[::stride] for name, x in chain.items()}


def pymc_chains(model: pm.Model, run: Run, report: Report) -> list[Chain]:
    def progress(trace: Any, draw: Any) -> None:
        report(f"sampling {run}: chain {draw.chain + 1}, step {draw.draw_idx + 1:,}")

    options = {"model": model, "compile_kwargs": {"mode": "NUMBA"}}  # C would need a compiler
    with engine_settings(), _quiet_pymc():
        steps = [pm.NUTS(target_accept=run.target_accept, **options)]
        steps += [SpectrumJump(**options)] if jump_notes(model) else []
        trace = pm.sample(
            run.draws,
            tune=run.tune,
            chains=run.chains,
            cores=min(cores(), run.chains),
            step=steps,
            random_seed=run.seed,
            nuts_sampler="pymc",
            callback=progress,
            progressbar=False,
            compute_convergence_checks=False,
            idata_kwargs={"include_transformed": True},
            model=model,
        )
    arrays = {rv.name: trace["posterior"][model.rvs_to_values[rv].name] for rv in model.free_RVs}
    arrays |= {name: trace["sample_stats"][name] for name in STATS}
    chains = range(len(arrays["lp"]))
    return [{name: x.values[i, :: run.stride] for name, x in arrays.items()} for i in chains]


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
