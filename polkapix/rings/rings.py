"""One detector's rings."""

import mmap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from polkapix.errors import PolkapixError
from polkapix.kernels.threads import ordered_map
from polkapix.sphere.dipole import Motion
from polkapix.timelines.beams import PLACES
from polkapix.timelines.detector import Detector

# In samples: where a ring measures the structure of its noise.
LAGS = (1, 2, 3, 5, 8, 13, 21, 34)
SUSPECTS, JUMPS, PLATE_HARMONICS = 6, 8, 8
# Bits of a ring's `by_windows`: they cross pixels, and so may hold sky; they have further samples,
# which take out the sky's slope and curvature.
ACROSS_PIXELS, LEVELLED = 2, 4
WIDEST_CIRCLE_RAD = 0.05
# One row per ring. When parts of a ring join, the fields from `hits` on add up.
RING_ROW = np.dtype(
    [
        ("number", "<i8"),
        ("start", "<f8"),
        ("stop", "<f8"),
        ("sample_interval", "<f8"),
        ("spin_rate", "<f8"),
        # The unit spin axis in the rings' frame, right-handed about the motion if that is known.
        ("axis", "<f8", (3,)),
        ("sense_unknown", "<i8"),
        # In rad: the radius of the circle about the axis, and how far the pointing strays from it.
        ("opening", "<f8"),
        ("wander", "<f8"),
        # The mean signal, kept apart so that a large constant costs the entries no digits.
        ("level", "<f8"),
        # At each lag, half the mean square difference of two samples' noise, and of how many pairs.
        ("scatter", "<f8", (len(LAGS),)),
        ("scatter_count", "<i4", (len(LAGS),)),
        # Whether that is from windows of four samples, and how far 2ψ turns in a sample, in rad.
        ("by_windows", "<i4"),
        ("plate_step", "<f4"),
        # The largest signal of an entry with several hits, and the typical step between entries.
        ("brightest", "<f8"),
        ("contrast", "<f8"),
        # Samples alone in their pixel, and those that stand out most; a size of 0 means none.
        ("alone", "<i8"),
        ("suspect_pixel", "<i4", (SUSPECTS,)),
        ("suspect_size", "<f4", (SUSPECTS,)),
        # Whether a pixel scatters as a spike would, and whether its horn shares its drops.
        ("uneven", "<i4"),
        ("by_horn", "<i4"),
        # Whether its level may jump or stick.
        ("unsteady", "<i4"),
        # The deviation of a sample within its pixel; 0 if no jump is to be sought at its ends.
        ("spread", "<f4"),
        # The signal near its first and last sample, and the largest step a little further in.
        ("end_level", "<f8", (2,)),
        ("end_reach", "<f4", (2,)),
        # The first of its `jumps`.
        ("jump_time", "<f8", (JUMPS,)),
        ("jump_size", "<f8", (JUMPS,)),
        # A level that the detector had beside `level`, and that a campaign's signal leaves out.
        ("pedestal", "<f8"),
        # The signal's parts in cos kh and sin kh of a plate's angle, from k = 1 on, and whether
        # they are unknown, only measured, or taken out; see `plate`.
        ("plate", "<f4", (PLATE_HARMONICS, 2)),
        ("plate_state", "<i8"),
        # With `PLACES`: the solar and orbital velocity over c in its middle, in the rings' frame.
        ("beta", "<f4", (3,)),
        ("hits", "<i8"),
        ("flagged", "<i8"),
        ("not_finite", "<i8"),
        # Runs of dropped samples; the hits of a constant signal; and the samples cut as spikes.
        ("gaps", "<i8"),
        ("stuck", "<i8"),
        ("spikes", "<i8"),
        # Those of the flagged samples that were cut for repeating one value.
        ("frozen", "<i8"),
        # The steps in the level that were taken out of the signal, and their sum.
        ("jumps", "<i8"),
        ("stepped", "<f8"),
    ]
)
# A coupling under 3e-6 K fits in 16 bits, as finely as the solar dipole does in 32.
COUPLING_UNIT_K = 1e-10
_LEAST_MAPPED_ENTRIES = 1 << 16
_FIELDS = tuple(RING_ROW.names or ())
ADDITIVE_FIELDS = _FIELDS[_FIELDS.index("hits") :]


def upgraded_table(table: np.ndarray) -> np.ndarray:
    """A stored table in today's layout. Format 1 has no circles, so these wander everywhere."""
    if table.dtype == RING_ROW:
        return table
    upgraded, stored = np.zeros(table.size, RING_ROW), set(table.dtype.names or ())
    upgraded["axis"], upgraded["wander"], upgraded["sense_unknown"] = (0, 0, 1), np.pi, True
    for name in stored & set(_FIELDS):
        upgraded[name] = table[name]
    if "scatter" not in stored:
        weight = table["noise_weight"]
        cross, dipole = table["noise_cross"], table["noise_dipole"]
        slope = np.divide(cross, dipole, out=np.zeros(table.size), where=dipole > 0)
        upgraded["scatter"][:, 0] = (table["noise_signal"] - slope * cross).clip(0) / weight.clip(1)
        upgraded["scatter_count"][:, 0] = weight // 4
    elif "by_windows" not in stored:
        # Format 2 kept the windows' own correlations in the places of the next three lags.
        counts = upgraded["scatter_count"]
        upgraded["by_windows"] = (counts[:, 1] > 0) & (counts[:, -1] == 0)
        counts[upgraded["by_windows"] > 0, 1:] = 0
    return upgraded


def repeats_circle(table: np.ndarray) -> np.ndarray:
    return (table["wander"] <= WIDEST_CIRCLE_RAD) & (table["spin_rate"] > 0)


def coupling_type(motion: Motion) -> np.dtype:
    """16 bits do, but for the highest frequencies."""
    return np.dtype(np.int16 if motion.largest_coupling() < 2**15 * COUPLING_UNIT_K else np.int32)


class Entries(NamedTuple):
    """Hits, and means over them, sorted by ring and then pixel.

    A ring has one entry in a pixel, unless it has short baselines or its angle turns; see `cells`.
    `signal` is less the ring's level. `solar`, `moving` and `coupling` are the terms of
    `sphere.dipole.dipoles`, the last in COUPLING_UNIT_K. `hits` may have 16 bits or 32.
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
    def empty(cls, size: int, coupling: DTypeLike = np.int16) -> "Entries":
        kinds = np.int32, np.uint32, *[np.float32] * 5, coupling
        return cls(*(np.empty(size, kind) for kind in kinds))

    @staticmethod
    def no_dipole(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Zeros for the last three, in pages that take no memory while nothing writes to them."""
        if size < _LEAST_MAPPED_ENTRIES:
            return np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(size, np.int16)
        pages = mmap.mmap(-1, 10 * size, access=mmap.ACCESS_COPY)
        solar, moving = np.frombuffer(pages, np.float32, 2 * size).reshape(2, size)
        return solar, moving, np.frombuffer(pages, np.int16, size, 8 * size)

    def take(self, which: slice | np.ndarray) -> "Entries":
        return Entries(*(column[which] for column in self))


@dataclass(frozen=True)
class Rings:
    """Ring i has the row table[i] and the entries bounds[i]:bounds[i + 1].

    columns: further single-precision means for each entry, by name.
    baseline_s: the length of the short baselines, or 0 for none.
    segment: with those, the one that each entry lies in, counted from its ring's start.
    unnumbered: whether the rings are stretches that were found from the times.
    """

    detector: Detector
    nside: int
    frame: str
    has_dipole: bool
    unit: str
    table: np.ndarray = field(repr=False)
    bounds: np.ndarray = field(repr=False)
    entries: Entries = field(repr=False)
    columns: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    baseline_s: float = 0.0
    segment: np.ndarray | None = field(default=None, repr=False)
    unnumbered: bool = False

    def __len__(self) -> int:
        return self.table.size

    @property
    def subpixel(self) -> bool:
        """Whether the entries keep where in their pixels their samples lay."""
        return PLACES[0] in self.columns

    def part(self, first: int, last: int) -> "Rings":
        bounds = self.bounds[first : last + 1]
        return self.taking(slice(bounds[0], bounds[-1]), self.table[first:last], bounds - bounds[0])

    def only(self, chosen: np.ndarray) -> "Rings":
        """The same rings, with no entries in those that are not chosen."""
        if chosen.all():
            return self
        sizes = np.diff(self.bounds)
        return self.taking(np.repeat(chosen, sizes), self.table, bounds_of(sizes * chosen))

    def taking(self, which: slice | np.ndarray, table: np.ndarray, bounds: np.ndarray) -> "Rings":
        """Some of the entries, with the table and bounds that describe them."""
        entries, columns = self.entries.take(which), self.columns
        columns = {name: values[which] for name, values in columns.items()}
        segment = None if self.segment is None else self.segment[which]
        return replace(
            self, table=table, bounds=bounds, entries=entries, columns=columns, segment=segment
        )


def joined_tables(tables: Sequence[np.ndarray]) -> np.ndarray:
    """As bytes, since numpy would copy them field by field."""
    as_bytes = [np.ascontiguousarray(table).view(np.uint8) for table in tables]
    return np.concatenate([np.empty(0, np.uint8), *as_bytes]).view(RING_ROW)


def narrowed(counts: np.ndarray) -> np.ndarray:
    """In 16 bits, if they fit."""
    if counts.dtype == np.uint16:
        return counts
    return counts.astype(np.uint16 if counts.max(initial=0) < 2**16 else np.uint32)


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ring_ranges(bounds: np.ndarray, entries: int) -> list[tuple[int, int]]:
    """The first and past-the-last ring of each run that has about so many entries."""
    cuts = np.flatnonzero(np.diff(bounds[:-1] // entries, prepend=-1)).tolist()
    return list(pairwise([*cuts, bounds.size - 1]))


def concatenate(blocks: Sequence[Rings]) -> Rings:
    if len(blocks) == 1:
        return blocks[0]
    names = blocks[0].columns.keys()
    if any(block.columns.keys() != names for block in blocks):
        raise PolkapixError(
            f"{blocks[0].detector.name}: parts of its timeline differ in their columns: "
            "give every part the same ones"
        )
    segments = [block.segment for block in blocks if block.segment is not None]
    fields = list(zip(*(block.entries for block in blocks), strict=True))
    fields = fields if blocks[0].has_dipole else fields[:-3]
    bounds = bounds_of(np.concatenate([np.diff(block.bounds) for block in blocks]))
    entries = _in_one_buffer(bounds[-1], [np.result_type(*{a.dtype for a in f}) for f in fields])
    list(ordered_map(lambda k: np.concatenate(fields[k], out=entries[k]), range(len(fields))))
    return replace(
        blocks[0],
        table=joined_tables([block.table for block in blocks]),
        bounds=bounds,
        entries=Entries(*entries, *(() if blocks[0].has_dipole else Entries.no_dipole(bounds[-1]))),
        segment=np.concatenate(segments) if segments else None,
        columns={name: np.concatenate([block.columns[name] for block in blocks]) for name in names},
    )


def _in_one_buffer(size: int, kinds: Sequence[np.dtype]) -> list[np.ndarray]:
    """The system gives a large block in huge pages, which cost much less to touch."""
    starts = bounds_of(np.array([-(-size * kind.itemsize // 64) * 64 for kind in kinds]))
    buffer = np.empty(starts[-1], np.uint8)
    return [np.ndarray(size, kind, buffer, starts[k]) for k, kind in enumerate(kinds)]
