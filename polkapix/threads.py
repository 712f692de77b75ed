"""Threads for kernels, which all release the interpreter's lock.

The count is numba's: NUMBA_NUM_THREADS, or `numba.set_num_threads`. Work is always cut in the same
parts and summed in the same order, so results do not depend on it.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from os import getpid
from typing import TypeVar

import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    parallel = numba.np.ufunc.parallel  # type: ignore[attr-defined]
    # Asking numba for its count would start a thread pool that we do not use.
    if parallel._is_initialized:
        return numba.get_num_threads()
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has a pool of its own."""
    return ThreadPoolExecutor(threads, "polkapix")


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on threads, never far ahead of its consumer. `function` must not use threads."""
    threads = thread_count()
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(_pool(threads, getpid()).submit(function, item))
        if len(pending) > 2 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def over_ranges(function: Callable[[int, int], object], size: int) -> None:
    """Call `function(first, last)` on one share of range(size) in each thread."""
    shares = max(min(thread_count(), size), 1)
    if shares == 1:
        function(0, size)
        return
    cuts = np.linspace(0, size, shares + 1).astype(int).tolist()
    for _ in ordered_map(lambda i: function(cuts[i], cuts[i + 1]), range(shares)):
        pass
