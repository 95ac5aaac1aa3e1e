"""A status line on standard error, for work that takes a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Report = Callable[[str], None]

_QUIET_START, _LOG_INTERVAL = 1.0, 5.0


def silent(message: str) -> None:
    """The report that goes nowhere."""


@contextmanager
def reporter(progress: bool | None) -> Iterator[Report]:
    """With None, show progress only to a person at a terminal or in a notebook."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (progress if progress is not None else terminal or "ipykernel" in sys.modules):
        yield silent
        return
    start = time.monotonic()
    due, status = start + (_QUIET_START if terminal else _LOG_INTERVAL), None

    def report(message: str) -> None:
        nonlocal due, status
        if (now := time.monotonic()) < due:
            return
        line = f"{now - start:4.0f} s  {message}"
        if not terminal:
            print(line, file=sys.stderr, flush=True)
            due = now + _LOG_INTERVAL
            return
        from rich.console import Console

        status = status or stack.enter_context(Console(stderr=True).status(line))
        status.update(line)

    with ExitStack() as stack:
        yield report
