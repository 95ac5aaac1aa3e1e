"""Run numbered tasks on local processes or on Dask, and yield each result as it arrives."""

from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from typing import Any

import joblib

from ..errors import InputError

_CONNECT_TIMEOUT = 10  # seconds

Task = Callable[[int], Any]


def on_processes(task: Task, numbers: list[int], workers: int) -> Generator[Any, None, None]:
    """One worker is this process. More stay alive, so each compiles a model only once."""
    # Loky neither forks nor imports the main module, so scripts need no main guard.
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            workers, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
    try:
        yield from pool(joblib.delayed(task)(number) for number in numbers)
    except BrokenExecutor as error:
        raise InputError("A worker was killed, perhaps for its memory: use fewer.") from error


def on_dask(task: Task, numbers: list[int], scheduler: Any) -> Generator[Any, None, None]:
    """`scheduler` is an address or a client. Dask hands a dead worker's runs to the others."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'pm-lognormal[dask]'.") from None
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}.") from error
            stack.enter_context(client)
        elif not isinstance(scheduler, distributed.Client):
            raise InputError("The scheduler must be an address or a dask.distributed.Client.")
        # Scattered data would die with their worker; the result of a task is made again.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(task), pure=False)
        futures = client.map(_call, numbers, task=shared, key="calibrate", pure=False)
        stack.callback(client.cancel, futures)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()  # else Dask would compute it again if its worker died
        except distributed.KilledWorker as error:
            raise InputError("One run killed several workers: give them more memory.") from error


def _call(number: int, task: Task) -> Any:
    return task(number)
