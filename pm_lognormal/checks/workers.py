"""Run numbered tasks on local processes or on Dask, and yield each result as it arrives."""

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack, closing, suppress
from typing import Any

import joblib

from ..arrays import whole_number
from ..errors import InputError
from ..fitting import fit
from ..progress import Report
from ..resources import cores
from .ledger import Ledger, Record

_CONNECT_TIMEOUT = 10  # seconds
_FIT_OPTIONS = sorted(set(fit.__kwdefaults__ or ()) - {"seed", "progress", "checkpoint", "resume"})
# A Dask worker may have several threads, but compiling and timing belong to the whole process.
ONE_AT_A_TIME = threading.Lock()

Task = Callable[[int], Any]


class Workers:
    """`count` local processes, by default one for each core; or those of a Dask `scheduler`."""

    def __init__(self, count: int | None, scheduler: Any) -> None:
        if scheduler is not None and count is not None:
            raise InputError(
                "Give workers or a scheduler, not both: a scheduler has its own workers."
            )
        self.count = cores() if count is None else whole_number(count, "The number of workers")
        self.scheduler = scheduler

    def complete(
        self, prepare: Callable[[], Task], total: int, ledger: Ledger, noun: str, report: Report
    ) -> list[Record]:
        """The records of all tasks. `prepare` is called only if the ledger lacks some."""
        done = {number: record for number in range(total) if (record := ledger.read(number))}
        if waiting := [number for number in range(total) if number not in done]:
            if self.scheduler is None:
                arrivals = on_processes(prepare(), waiting, min(self.count, len(waiting)))
            else:
                arrivals = on_dask(prepare(), waiting, self.scheduler)
            try:
                with closing(arrivals):
                    for record in arrivals:
                        ledger.write(record)
                        done[record["run"]] = record
                        report(f"{len(done):,} of {total:,} {noun}")
            except _SchedulerLost as error:
                kept = f"they are kept in {ledger.folder}, so run it again to go on from them"
                raise InputError(
                    f"The Dask scheduler was lost after {len(done):,} of {total:,} {noun}: "
                    f"{kept if ledger.folder else 'give a folder to keep those that finish'}."
                ) from error
        return [done[number] for number in range(total)]


class _SchedulerLost(Exception):
    pass


def check_options(names: Iterable[str]) -> None:
    for name in sorted(set(names) - set(_FIT_OPTIONS)):
        raise InputError(f"There is no option {name!r}: the fits take {', '.join(_FIT_OPTIONS)}.")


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
        try:
            # Scattered data would die with their worker; the result of a task is made again.
            shared = client.submit(cloudpickle.loads, cloudpickle.dumps(task), pure=False)
            futures = client.map(_call, numbers, task=shared, key="pm-lognormal", pure=False)
            stack.callback(_cancel, client, futures)
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()  # else Dask would compute it again if its worker died
        except distributed.KilledWorker as error:
            raise InputError("One run killed several workers: give them more memory.") from error
        except Exception as error:  # Dask has many ways to say that its scheduler has gone
            gone = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if gone or client.status != "running":
                raise _SchedulerLost from error
            raise


def _cancel(client: Any, futures: list[Any]) -> None:
    if client.status == "running":
        with suppress(OSError):
            client.cancel(futures)


def _call(number: int, task: Task) -> Any:
    return task(number)
