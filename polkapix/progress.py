"""Progress of long steps, on a terminal or in a job's log."""

import sys
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
_QUIET_S, _QUIET_IN_A_LOG_S = 3.0, 60.0


def progress(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items. On a terminal, show a bar once they have taken more than a few seconds.

    A log gets no bar, but a line after a minute, and more after ever longer times.
    """
    start, remaining, on_terminal = monotonic(), iter(items), sys.stderr.isatty()
    due = _QUIET_S if on_terminal else _QUIET_IN_A_LOG_S
    for done, item in enumerate(remaining, 1):
        yield item
        if (elapsed := monotonic() - start) <= due:
            continue
        if on_terminal:
            from tqdm import tqdm

            yield from tqdm(remaining, what, total, initial=done, mininterval=0.2, unit="")
        else:
            count = f"{done} of {total}" if total else done
            print(f"{what}: {count} after {elapsed:.0f} s", file=sys.stderr, flush=True)
            due = 2 * elapsed
