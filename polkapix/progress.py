"""Progress of long steps, on a terminal or in a job's log."""

import sys
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")
_QUIET_S = 3.0


def progress(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, and show a bar once they have taken more than a few seconds."""
    start, remaining = monotonic(), iter(items)
    for done, item in enumerate(remaining, 1):
        yield item
        if monotonic() - start > _QUIET_S:
            from tqdm import tqdm

            interval = 0.2 if sys.stderr.isatty() else 10
            yield from tqdm(remaining, what, total, initial=done, mininterval=interval, unit="")
