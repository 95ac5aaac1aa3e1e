"""The cores and memory at hand."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from .errors import InputError

DRAW_BUDGET = 2**27  # bytes of stored field draws, unless the user asks for a number


def cores() -> int:
    """The cores that we may use: OMP_NUM_THREADS lowers the number."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(allowed or 1, int(wanted) if wanted.isdigit() else allowed or 1))


def one_blas_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy each bring a BLAS, and their idle threads spin against each other."""
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def memory_at_hand() -> int:
    """Bytes that this process can still take, given the machine, its container and any ulimit."""
    room = [psutil.virtual_memory().available]
    process = psutil.Process()
    used = process.memory_info()
    for limit_file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup", limit_file).read_text()) - used.rss)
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
