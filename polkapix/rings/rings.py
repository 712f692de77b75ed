"""One detector's rings, and how parts of them join."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.threads import ordered_map
from polkapix.timelines.detector import Detector

# One row per ring. `level` is the mean signal, kept apart so that a large constant costs the
# entries no digits. `gaps` counts runs of dropped samples, and `stuck` the hits of a constant
# signal. For noise_*, see `binning.noise_sums`.
RING_ROW = np.dtype(
    [
        ("number", "<i8"),
        ("start", "<f8"),
        ("stop", "<f8"),
        ("sample_interval", "<f8"),
        ("spin_rate", "<f8"),
        ("level", "<f8"),
        ("hits", "<i8"),
        ("flagged", "<i8"),
        ("not_finite", "<i8"),
        ("gaps", "<i8"),
        ("stuck", "<i8"),
        ("noise_weight", "<f8"),
        ("noise_signal", "<f8"),
        ("noise_cross", "<f8"),
        ("noise_dipole", "<f8"),
    ]
)
# The coupling stays under 3e-6 K, so 16 bits hold it as finely as 32 hold the solar dipole.
COUPLING_UNIT_K = 1e-10
_ADDITIVE = tuple(RING_ROW.names or ())[6:]


class Entries(NamedTuple):
    """One element per (ring, pixel), sorted by ring and then pixel: hits, and means over them.

    `signal` is less the ring's level. `solar`, `moving` and `coupling` are the terms of
    `sphere.dipole.dipoles`, the last in COUPLING_UNIT_K. Files may hold `hits` in 16 bits.
    """

    pixel: np.ndarray
    hits: np.ndarray
    signal: np.ndarray
    cos: np.ndarray
    sin: np.ndarray
    solar: np.ndarray
    moving: np.ndarray
    coupling: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Entries":
        kinds = np.int32, np.uint32, *[np.float32] * 5, np.int16
        return cls(*(np.empty(size, kind) for kind in kinds))

    def take(self, which: slice | np.ndarray) -> "Entries":
        return Entries(*(column[which] for column in self))


@dataclass(frozen=True)
class Rings:
    """Ring i has the row table[i] and the entries bounds[i]:bounds[i + 1]."""

    detector: Detector
    nside: int
    frame: str
    has_dipole: bool
    unit: str
    table: np.ndarray = field(repr=False)
    bounds: np.ndarray = field(repr=False)
    entries: Entries = field(repr=False)

    def __len__(self) -> int:
        return self.table.size

    def part(self, first: int, last: int) -> "Rings":
        bounds = self.bounds[first : last + 1]
        entries = self.entries.take(slice(bounds[0], bounds[-1]))
        return replace(
            self, table=self.table[first:last], bounds=bounds - bounds[0], entries=entries
        )

    def only(self, chosen: np.ndarray) -> "Rings":
        """The same rings, with no entries in those that are not chosen."""
        if chosen.all():
            return self
        sizes = np.diff(self.bounds)
        entries = self.entries.take(np.repeat(chosen, sizes))
        return replace(self, bounds=bounds_of(sizes * chosen), entries=entries)


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def concatenate(blocks: Sequence[Rings]) -> Rings:
    if len(blocks) == 1:
        return blocks[0]
    columns = zip(*(block.entries for block in blocks), strict=True)
    return replace(
        blocks[0],
        table=np.concatenate([block.table for block in blocks], dtype=RING_ROW),
        bounds=bounds_of(np.concatenate([np.diff(block.bounds) for block in blocks])),
        entries=Entries(*ordered_map(np.concatenate, columns)),
    )


def whole_rings(blocks: Iterable[Rings]) -> Iterator[Rings]:
    """Pass on blocks that follow each other in time, joining the rings that they cut."""
    held: Rings | None = None
    for block in blocks:
        if not len(block):
            continue
        if held is not None:
            check_order(held.table[-1], block.table[0])
            if held.table["number"][-1] == block.table["number"][0]:
                if len(held) > 1:
                    yield held.part(0, len(held) - 1)
                held = _joined(held.part(len(held) - 1, len(held)), block.part(0, 1))
                if not len(block := block.part(1, len(block))):
                    continue
            yield held
        held = block
    if held is not None:
        yield held


def check_order(earlier: np.void, later: np.void) -> None:
    if later["start"] <= earlier["stop"]:
        raise PolkapixError(
            f"times overlap or repeat at {later['start']:.6f} s, in ring {later['number']}: "
            "give each stretch of time once, in order"
        )
    if later["number"] < earlier["number"]:
        raise PolkapixError(
            f"ring {later['number']} comes after ring {earlier['number']}: ring numbers must not "
            "decrease with time, nor start again in each file"
        )


def _joined(first: Rings, second: Rings) -> Rings:
    both = concatenate([first, second])
    table = both.table[[np.argmax(both.table["hits"])]]
    table["start"], table["stop"] = first.table["start"], second.table["stop"]
    for name in _ADDITIVE:
        table[name] = both.table[name].sum()
    table["level"] = both.table["level"] @ both.table["hits"] / max(table["hits"][0], 1)

    pixel, slot = np.unique(both.entries.pixel, return_inverse=True)
    hits = np.bincount(slot, both.entries.hits)
    shift = np.repeat(both.table["level"] - table["level"], np.diff(both.bounds))
    columns, weight = [both.entries.signal + shift, *both.entries[3:]], both.entries.hits * 1.0
    means = [np.bincount(slot, column * weight) / hits for column in columns]
    entries = Entries.empty(pixel.size)
    for column, values in zip(entries, [pixel, hits, *means[:-1], means[-1].round()], strict=True):
        column[:] = values
    return replace(both, table=table, bounds=np.array([0, pixel.size]), entries=entries)
