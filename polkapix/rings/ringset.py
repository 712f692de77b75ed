"""The rings of all detectors, read block by block so that they are never all in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.limits import MAX_DETECTORS, MAX_RINGS
from polkapix.rings.cuts.suspects import dropped_pixels, without
from polkapix.rings.degrade import degrade
from polkapix.rings.joins import whole_rings
from polkapix.rings.rings import JUMPS, Rings, bounds_of, joined_tables, ring_ranges, upgraded_table
from polkapix.rings.stretches import baseline_counts, grid_index
from polkapix.timelines.detector import Detector, horn_of

# A block of one detector's rings, after the index of its first baseline.
Block = tuple[int, Rings]
Value = TypeVar("Value")
# Entries under short baselines are copied more often on their way, so their blocks are smaller.
_BLOCK_ENTRIES, _SHORT_BLOCK_ENTRIES = 1 << 22, 1 << 18
_SCRAPS = 0.01


@dataclass(frozen=True)
class RingList:
    """One row per detector and ring: the things that have an offset.

    Detector d has the rows table[bounds[d]:bounds[d + 1]], in time order.
    baseline_s: the length of the short baselines that the rings are cut in, or 0 for none.
    """

    names: tuple[str, ...]
    bounds: np.ndarray
    table: np.ndarray = field(repr=False)
    baseline_s: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", upgraded_table(self.table))

    def __len__(self) -> int:
        return self.table.size

    @property
    def ring(self) -> np.ndarray:
        return self.table["number"]

    @cached_property
    def detector(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.names)), np.diff(self.bounds))

    @cached_property
    def ring_numbers(self) -> np.ndarray:
        """The rings that any detector has."""
        return np.unique(self.ring)

    @cached_property
    def rank(self) -> np.ndarray:
        """Each ring's place in `ring_numbers`."""
        return np.searchsorted(self.ring_numbers, self.ring)

    @cached_property
    def segment_bounds(self) -> np.ndarray:
        """Row i has the short baselines segment_bounds[i]:segment_bounds[i + 1]."""
        return bounds_of(baseline_counts(self.table, self.baseline_s))

    @cached_property
    def jump_segments(self) -> np.ndarray:
        """The short baselines that follow a jump, in order. No prior ties them to the last one."""
        row, place = np.nonzero(np.arange(JUMPS) < self.table["jumps"][:, None])
        times = self.table["start"][row], self.table["jump_time"][row, place]
        start, jump = (grid_index(time, self.baseline_s) for time in times)
        return np.unique(self.segment_bounds[row] + jump - start)

    def of(self, detector: int) -> slice:
        return slice(int(self.bounds[detector]), int(self.bounds[detector + 1]))

    def by_detector(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.detector, values, len(self.names))

    def describe(self, chosen: np.ndarray) -> str:
        """Name the chosen baselines in a message."""
        detectors = np.unique(self.detector[chosen])
        return "; ".join(
            f"{self.names[d]} rings {listing(self.ring[chosen & (self.detector == d)], 6)}"
            for d in detectors[:4]
        ) + f"; and rings of {detectors.size - 4} more detectors" * (detectors.size > 4)


class Share:
    """The part of the data that this process holds. Here that is all; see `operators.shares`."""

    def rows(self, ring_list: RingList) -> slice:
        """The rings that it reads."""
        return slice(0, len(ring_list))

    def each(self, function: Callable[[int], Value], count: int) -> list[Value]:
        """The function of each number below `count`, wherever that is computed."""
        return [function(k) for k in range(count)]

    def summed(self, sums: np.ndarray) -> np.ndarray:
        """Sums over all the data, from those over this part, which it may overwrite."""
        return sums

    def joined(self, values: np.ndarray) -> np.ndarray:
        """The rows of all parts, in order."""
        return values

    def place(self, size: int) -> tuple[slice, int]:
        """Where so many rows of this part lie among those of all, and how many those are."""
        return slice(0, size), size


WHOLE = Share()


@dataclass(frozen=True)
class RingSet:
    """`blocks` gives the rings of its `share`, and `ring_list` has all."""

    detectors: tuple[Detector, ...]
    ring_list: RingList
    nside: int
    frame: str
    has_dipole: bool
    units: tuple[str, ...]
    blocks: Callable[[], Iterator[Block]] = field(repr=False)
    share: Share = field(default=WHOLE, repr=False)
    subpixel: bool = False

    @classmethod
    def of(cls, rings: Rings | Iterable[Rings]) -> "RingSet":
        """From rings in memory, one `Rings` per detector."""
        given = [rings] if isinstance(rings, Rings) else list(rings)
        return cls.streamed([r.detector for r in given], lambda d: [given[d]])

    @classmethod
    def streamed(
        cls,
        detectors: Sequence[Detector],
        parts: Callable[[int], Iterable[Rings]],
        share: Share = WHOLE,
    ) -> "RingSet":
        """`parts(d)` yields detector d's rings in time order, anew at each call."""
        names = tuple(detector.name for detector in detectors)
        if not 0 < len(set(names)) == len(names) <= MAX_DETECTORS:
            raise PolkapixError(
                f"give the rings of 1 to {MAX_DETECTORS} detectors, each with a name of its own, "
                f"not [{listing(names)}]"
            )

        def summary(d: int) -> tuple[np.ndarray, set[tuple[int, str, bool, float, bool]], str]:
            rows, kinds, unit = [], set(), ""
            for block in whole_rings(parts(d)):
                rows.append(joined_tables([block.table]))  # A view would keep its file open.
                kind = block.nside, block.frame, block.has_dipole, block.baseline_s, block.subpixel
                kinds.add(kind)
                unit = block.unit
            if sum(map(len, rows)) > MAX_RINGS:
                raise PolkapixError(f"{names[d]} has more than {MAX_RINGS} rings: use longer ones")
            return joined_tables(rows), kinds, unit

        tables, found, units = zip(*share.each(summary, len(names)), strict=True)
        kinds = set().union(*found)
        lone_spikes = dropped_pixels(tables, [horn_of(detector) for detector in detectors])
        table = joined_tables(tables)
        _require_samples(table)
        if len(kinds) > 1:
            raise PolkapixError(
                "all rings must share (nside, frame, dipole, baseline_s, subpixel), but they have "
                f"{listing(kinds)}"
            )
        nside, frame, has_dipole, baseline_s, subpixel = kinds.pop()
        bounds = bounds_of(np.array([t.size for t in tables]))
        ring_list = RingList(names, bounds, table, baseline_s)
        own = share.rows(ring_list)

        def blocks() -> Iterator[Block]:
            for d in range(ring_list.detector[own.start], ring_list.detector[own.stop - 1] + 1):
                first = int(ring_list.bounds[d])
                for whole in whole_rings(parts(d)):
                    whole = replace(whole, detector=detectors[d])
                    for row, block in _bounded(whole, own.start - first, own.stop - first):
                        before = first + row - ring_list.bounds[d]
                        yield first + row, without(block, lone_spikes[d] - [before, 0])
                    if (first := first + len(whole)) >= own.stop:
                        return

        made = cls(tuple(detectors), ring_list, nside, frame, has_dipole, units, blocks, share)
        return replace(made, subpixel=subpixel)._less_dead()

    def _less_dead(self) -> "RingSet":
        table, dead = self.ring_list.table, _dead_rings(self.ring_list, self.has_dipole)
        table["stuck"] = table["hits"] * dead
        alive = self.only(~dead) if dead.any() else self
        _require_samples(alive.ring_list.table)
        return alive

    @property
    def polarized(self) -> bool:
        hits = self.ring_list.by_detector(self.ring_list.table["hits"])
        return any(d.efficiency > 0 for d, seen in zip(self.detectors, hits, strict=True) if seen)

    def mapped(self, change: Callable[[int, Rings], Rings]) -> "RingSet":
        """The same baselines, with each block passed through `change` as it is read."""
        return replace(self, blocks=lambda: ((i, change(i, block)) for i, block in self.blocks()))

    def degraded(self, nside: int) -> "RingSet":
        return replace(self.mapped(lambda _, block: degrade(block, nside)), nside=nside)

    def only(self, chosen: np.ndarray) -> "RingSet":
        """With no entries in the baselines that are not chosen."""
        table = joined_tables([self.ring_list.table])
        table["hits"] *= chosen
        subset = self.mapped(lambda first, block: block.only(chosen[first : first + len(block)]))
        return replace(subset, ring_list=replace(self.ring_list, table=table))

    def in_memory(self) -> "RingSet":
        held = list(self.blocks())
        return replace(self, blocks=lambda: iter(held))


def _dead_rings(ring_list: RingList, has_dipole: bool) -> np.ndarray:
    """A constant signal is a dead read-out, unless the data hold nothing that could vary."""
    hits, stuck_hits = ring_list.table["hits"], ring_list.table["stuck"]
    constant = stuck_hits > 0
    # A few scraps of rings, too short to tell, do not make a detector alive.
    varying_hits = ring_list.by_detector(hits * ~constant)
    dead_detector = varying_hits < _SCRAPS * ring_list.by_detector(stuck_hits)
    dead = constant | dead_detector[ring_list.detector]
    nothing_varies = not has_dipole and not hits[~dead].any()
    return np.zeros_like(dead) if nothing_varies else dead


def _require_samples(table: np.ndarray) -> None:
    if not table["hits"].any():
        raise PolkapixError("no usable sample: check the flags, ring numbers and signal")


def _bounded(rings: Rings, low: int, high: int) -> Iterator[Block]:
    """Of the rows from `low` up to `high`."""
    size = _SHORT_BLOCK_ENTRIES if rings.baseline_s else _BLOCK_ENTRIES
    for first, last in ring_ranges(rings.bounds, size):
        if (first := max(first, low)) < (last := min(last, high)):
            yield first, rings.part(first, last)
