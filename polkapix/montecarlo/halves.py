"""Rings that keep the entries of their two halves apart, for a `half_ring` split.

A ring may have several entries in a pixel, so these serve as the whole rings too. The halves'
noise is then the very noise that the gains and offsets are fitted to.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.rings.middles import ring_middles
from polkapix.rings.rings import Rings, bounds_of, concatenate, joined_tables
from polkapix.rings.ringset import Block, RingList, RingSet

# The column that is 1 in the second half. No name that a user may give has a space.
_LATE = "second half"


def joined_halves(whole: RingSet, first: RingSet, second: RingSet) -> RingSet:
    """With the whole rings' table, and the halves' entries."""
    table, halves = joined_tables([whole.ring_list.table]), (first, second)
    if not all(np.array_equal(each.ring_list.ring, table["number"]) for each in halves):
        raise PolkapixError(
            "monte_carlo.splits: some rings lack one of their halves: leave half_ring out"
        )
    table["hits"] = np.where(table["hits"], sum(h.ring_list.table["hits"] for h in halves), 0)

    def blocks() -> Iterator[Block]:
        later = (block for _, block in second.blocks())
        pending: list[Rings] = []
        for start, early in first.blocks():
            while sum(map(len, pending)) < len(early):
                pending.append(next(later))
            late, rows = concatenate(pending), table[start : start + len(early)]
            pending = [late.part(len(early), len(late))] if len(late) > len(early) else []
            yield start, _joined(rows, early, late.part(0, len(early))).only(rows["hits"] > 0)

    return replace(whole, ring_list=replace(whole.ring_list, table=table), blocks=blocks)


def _joined(table: np.ndarray, early: Rings, late: Rings) -> Rings:
    both, sizes = concatenate([early, late]), np.diff(early.bounds) + np.diff(late.bounds)
    row = np.repeat(np.arange(len(both)), np.diff(both.bounds))
    ring = row % table.size
    signal = both.entries.signal + (both.table["level"][row] - table["level"][ring])
    both = replace(
        both,
        entries=both.entries._replace(signal=signal.astype(np.float32)),
        columns={**both.columns, _LATE: (row >= table.size).astype(np.float32)},
    )
    order = np.argsort(ring << 32 | both.entries.pixel, kind="stable")
    return both.taking(order, table, bounds_of(sizes))


def in_half(rings: Rings, half: int) -> np.ndarray:
    """By entry."""
    return rings.columns[_LATE] == half


def only_half(rings: Rings, half: int) -> Rings:
    chosen = in_half(rings, half)
    return rings.taking(chosen, rings.table, bounds_of(chosen)[rings.bounds])


def halved_list(ring_list: RingList) -> RingList:
    """Each half as a ring of its own, for its noise. Those of ring n are 2n and 2n + 1."""
    table = np.repeat(ring_list.table, 2)
    middle = ring_middles(ring_list)[ring_list.rank]
    middle = np.clip(middle, ring_list.table["start"], ring_list.table["stop"])
    early, late = table[::2], table[1::2]
    late["start"] = middle
    early["stop"] = np.maximum(middle - early["sample_interval"], early["start"])
    early["number"], late["number"] = 2 * ring_list.ring, 2 * ring_list.ring + 1
    for name in ("hits", "flagged", "not_finite", "gaps"):
        early[name] //= 2
        late[name] -= early[name]
    return replace(ring_list, bounds=2 * ring_list.bounds, table=table)


def halved(rings: Rings, table: np.ndarray) -> tuple[Rings, np.ndarray]:
    """The rings of `halved_list`, whose rows these are; and where their entries were."""
    row = np.repeat(2 * np.arange(len(rings)), np.diff(rings.bounds)) + in_half(rings, 1)
    order = np.argsort(row, kind="stable")
    return rings.taking(order, table, bounds_of(np.bincount(row, minlength=table.size))), order


def turns_before(turns: np.ndarray) -> np.ndarray:
    """By row of `halved_list`, from each one's own: those that its ring has made when it starts."""
    return np.column_stack([0 * turns[::2], turns[::2]]).ravel()
