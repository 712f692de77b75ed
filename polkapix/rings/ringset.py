"""The rings of all detectors, read block by block so that they are never all in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.limits import MAX_DETECTORS, MAX_RINGS
from polkapix.rings.cuts.suspects import dropped_pixels, without
from polkapix.rings.degrade import degrade
from polkapix.rings.joins import whole_rings
from polkapix.rings.rings import JUMPS, Rings, bounds_of, joined_tables, ring_ranges, upgraded_table
from polkapix.rings.stretches import baseline_counts, check_baseline_count, grid_index
from polkapix.timelines.detector import Detector, horn_of

# A block of one detector's rings, after the index of its first baseline.
Block = tuple[int, Rings]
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


@dataclass(frozen=True)
class RingSet:
    detectors: tuple[Detector, ...]
    ring_list: RingList
    nside: int
    frame: str
    has_dipole: bool
    units: tuple[str, ...]
    blocks: Callable[[], Iterator[Block]] = field(repr=False)

    @classmethod
    def of(cls, rings: Rings | Iterable[Rings]) -> "RingSet":
        """From rings in memory, one `Rings` per detector."""
        given = [rings] if isinstance(rings, Rings) else list(rings)
        return cls.streamed([r.detector for r in given], lambda d: [given[d]])

    @classmethod
    def streamed(
        cls, detectors: Sequence[Detector], parts: Callable[[int], Iterable[Rings]]
    ) -> "RingSet":
        """`parts(d)` yields detector d's rings in time order, anew at each call."""
        names = tuple(detector.name for detector in detectors)
        if not 0 < len(set(names)) == len(names) <= MAX_DETECTORS:
            raise PolkapixError(
                f"give the rings of 1 to {MAX_DETECTORS} detectors, each with a name of its own, "
                f"not [{listing(names)}]"
            )
        tables, kinds, units = [], set(), []
        for d, name in enumerate(names):
            rows, unit = [], ""
            for block in whole_rings(parts(d)):
                rows.append(joined_tables([block.table]))  # A view would keep its file open.
                kinds.add((block.nside, block.frame, block.has_dipole, block.baseline_s))
                unit = block.unit
            tables.append(joined_tables(rows))
            units.append(unit)
            if tables[-1].size > MAX_RINGS:
                raise PolkapixError(f"{name} has more than {MAX_RINGS} rings: use longer ones")
        lone_spikes = dropped_pixels(tables, [horn_of(detector) for detector in detectors])
        table = joined_tables(tables)
        _require_samples(table)
        if len(kinds) > 1:
            raise PolkapixError(
                "all rings must share (nside, frame, dipole, baseline_s), but they have "
                f"{listing(kinds)}"
            )
        nside, frame, has_dipole, baseline_s = kinds.pop()
        bounds = bounds_of(np.array([t.size for t in tables]))
        ring_list = RingList(names, bounds, table, baseline_s)
        if baseline_s:
            check_baseline_count(ring_list.segment_bounds[-1], baseline_s)

        def blocks() -> Iterator[Block]:
            for d, detector in enumerate(detectors):
                start = first = int(ring_list.bounds[d])
                for whole in whole_rings(parts(d)):
                    for block in _bounded(replace(whole, detector=detector)):
                        yield first, without(block, lone_spikes[d] - [first - start, 0])
                        first += len(block)

        made = cls(tuple(detectors), ring_list, nside, frame, has_dipole, tuple(units), blocks)
        return made._less_dead()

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


def _bounded(rings: Rings) -> Iterator[Rings]:
    size = _SHORT_BLOCK_ENTRIES if rings.baseline_s else _BLOCK_ENTRIES
    for first, last in ring_ranges(rings.bounds, size):
        yield rings.part(first, last)
