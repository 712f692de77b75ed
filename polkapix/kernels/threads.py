"""Threads for kernels, which all release the interpreter's lock.

The count is numba's: NUMBA_NUM_THREADS, or `numba.set_num_threads`. Work is always cut in the same
parts and summed in the same order, so results do not depend on it.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from os import getpid
from threading import current_thread
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_NAME = "polkapix"
# Threads start late and run unevenly: with one share each, all would wait for the slowest.
_SHARES_A_THREAD = 8


def thread_count() -> int:
    if current_thread().name.startswith(_POOL_NAME):
        return 1  # A pool's thread that waited for the pool could wait for ever.
    parallel = numba.np.ufunc.parallel  # type: ignore[attr-defined]
    # Asking numba for its count would start a thread pool that we do not use.
    if parallel._is_initialized:
        return numba.get_num_threads()
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has a pool of its own."""
    return ThreadPoolExecutor(threads, _POOL_NAME)


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on threads, never far ahead of its consumer."""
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
    """Call `function(first, last)` on shares of range(size), taken as threads come free."""
    threads = min(thread_count(), size)
    if threads <= 1:
        function(0, size)
        return
    count = min(_SHARES_A_THREAD * threads, size)
    shares = iter([(size * i // count, size * (i + 1) // count) for i in range(count)])

    def work() -> None:
        for first, last in shares:
            function(first, last)

    helpers = [_pool(thread_count(), getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
