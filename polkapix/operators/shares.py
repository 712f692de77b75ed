"""What each rank holds.

It reads a run of the rings, and keeps the short baselines of those. Sorted entries go to the rank
that owns their pixel. All that goes by ring, by detector or by pixel of a map is on every rank.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.operators import ranks
from polkapix.rings.ringset import RingList, Share

Value = TypeVar("Value")


class RankShare(Share):
    @property
    def is_first(self) -> bool:
        return ranks.index() == 0

    def rows(self, ring_list: RingList) -> slice:
        """They depend on the times alone, so that any part of the data has the same ones."""
        count, index, size = ranks.count(), ranks.index(), len(ring_list)
        if count == 1:
            return slice(0, size)
        if size < count:
            raise PolkapixError(f"cluster.ranks: {size} rings cannot fill {count} ranks: use fewer")
        work = ring_list.segment_bounds if ring_list.baseline_s else np.arange(size + 1)
        steps = np.arange(count + 1)
        cuts = np.searchsorted(work, steps * work[-1] // count) - steps
        cuts = np.maximum.accumulate(cuts).clip(max=size - count) + steps
        return slice(int(cuts[index]), int(cuts[index + 1]))

    def each(self, function: Callable[[int], Value], count: int) -> list[Value]:
        stride = ranks.count()
        found = ranks.of_each([function(k) for k in range(ranks.index(), count, stride)])
        return [found[k % stride][k // stride] for k in range(count)]

    def summed(self, sums: np.ndarray) -> np.ndarray:
        return ranks.summed(sums)

    def joined(self, values: np.ndarray) -> np.ndarray:
        parts = ranks.of_each(np.ascontiguousarray(values))
        return np.concatenate(parts) if len(parts) > 1 else values

    def place(self, size: int) -> tuple[slice, int]:
        sizes = ranks.of_each(size)
        before = sum(sizes[: ranks.index()])
        return slice(before, before + size), sum(sizes)


OWN = RankShare()


def own_baselines(ring_list: RingList) -> slice:
    rows, bounds = OWN.rows(ring_list), ring_list.segment_bounds
    return slice(int(bounds[rows.start]), int(bounds[rows.stop]))


def own_bounds(ring_list: RingList) -> np.ndarray:
    """As `segment_bounds`, among this rank's baselines. The other ranks' rings have none."""
    own = own_baselines(ring_list)
    return ring_list.segment_bounds.clip(own.start, own.stop) - own.start


def to_store(record: Value, axis: str) -> Value:
    """The fields whose metadata say that they run `along` that axis become parts of one array."""
    return _changed(record, axis, ranks.Part)


def from_store(record: Value, axis: str, own: slice) -> Value:
    return _changed(record, axis, lambda whole: whole[own])


def _changed(record: Any, axis: str, change: Callable[[np.ndarray], Any]) -> Any:
    if ranks.count() == 1:
        return record
    changes = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if field.metadata.get("along") == axis and value is not None:
            changes[field.name] = change(value)
        elif is_dataclass(value) and (new := _changed(value, axis, change)) is not value:
            changes[field.name] = new
    return replace(record, **changes) if changes else record
