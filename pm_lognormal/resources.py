"""The cores and memory at hand."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from . import cgroups
from .errors import InputError

Result = TypeVar("Result")

DRAW_BUDGET = 2**27  # bytes of stored field draws, unless the user asks for a number


def cores() -> int:
    """The cores that we may use: by affinity, cgroup, Slurm's grant, and OMP_NUM_THREADS."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE")
    limits = allowed or 1, _quota_cores(), granted, _setting("OMP_NUM_THREADS")
    return min(filter(None, limits))


@cache
def _quota_cores() -> int | None:
    quota = cgroups.cpu_quota()
    return None if quota is None else math.ceil(quota)


def _setting(name: str) -> int | None:
    """A count from the environment. OpenMP's may be a list, whose first entry is the outermost."""
    first = os.environ.get(name, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else None


def in_threads(work: Callable[[Any], Result], parts: Sequence[Any]) -> list[Result]:
    """For work in NumPy, which lets other threads run. Few parts are not worth starting them."""
    if len(parts) < 8 or cores() == 1:
        return list(map(work, parts))
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, parts))


def one_blas_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy each bring a BLAS, and their idle threads spin against each other."""
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def memory_at_hand() -> int:
    """Bytes that this process can still take, given the machine, its job and any ulimit."""
    room = [psutil.virtual_memory().available]
    process = psutil.Process()
    used = process.memory_info()
    if (left := cgroups.memory_left()) is not None:
        room.append(left)
    # Slurm may enforce its grant without a cgroup.
    per_core, on_node = _setting("SLURM_MEM_PER_CPU") or 0, _setting("SLURM_CPUS_ON_NODE") or 0
    if megabytes := _setting("SLURM_MEM_PER_NODE") or per_core * on_node:
        room.append(megabytes * 2**20 - used.rss)
    if psutil.LINUX:
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return max(0, min(room))


def require_memory(needed: float, task: str, advice: str) -> None:
    """Refuse `task` before it starts if its `needed` bytes are not at hand."""
    if needed > 2**24 and needed > (room := memory_at_hand()):
        raise InputError(
            f"{task} needs about {needed / 1e9:.3g} GB of memory, "
            f"but {room / 1e9:.3g} GB are at hand: {advice}."
        )
