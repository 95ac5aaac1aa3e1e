"""Work on the rows of a large array, a few at a time and on every core."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ...resources import cores

T = TypeVar("T")

_ENTRIES = 2**15  # a batch of this size stays in the cache, and still outweighs Python's overhead


def rows_for(size: int) -> int:
    """How many rows of `size` entries make a batch."""
    return max(1, _ENTRIES // size)


def in_batches(work: Callable[[slice], T], count: int, step: int, first: int = 0) -> Iterator[T]:
    """For rows `first` to `count`, in order. The batches do not depend on the number of cores."""
    batches = [slice(start, min(start + step, count)) for start in range(first, count, step)]
    if len(batches) == 1 or cores() == 1:
        yield from map(work, batches)
        return
    pool = ThreadPoolExecutor(cores())
    try:
        yield from pool.map(work, batches)
    finally:
        pool.shutdown(cancel_futures=True)
