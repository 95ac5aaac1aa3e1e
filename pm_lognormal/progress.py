"""A status line on standard error, for work that takes a while."""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Report = Callable[[str], None]

_QUIET_START, _LOG_INTERVAL = 1.0, 5.0


def silent(message: str) -> None:
    """The report that goes nowhere."""


class TimeLeft:
    """A forecast from the time that each kind of work has taken so far."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._amount: dict[str, float] = defaultdict(float)
        self._since = time.monotonic()

    def did(self, kind: str, amount: float = 1) -> None:
        """All the time since the last call went into this."""
        now = time.monotonic()
        self._seconds[kind] += now - self._since
        self._amount[kind] += amount
        self._since = now

    def of(self, **to_do: float) -> str:
        """A clause for a status line. Work of a kind not yet timed makes it a lower bound."""
        to_do = {kind: amount for kind, amount in to_do.items() if amount > 0}
        timed = [kind for kind in to_do if self._amount[kind] > 0]
        if not timed:
            return ""
        seconds = sum(to_do[kind] * self._seconds[kind] / self._amount[kind] for kind in timed)
        left = f"{math.ceil(seconds)} s" if seconds < 100 else f"{seconds / 60:.0f} min"
        return f"; {'about' if len(timed) == len(to_do) else 'over'} {left} left"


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
