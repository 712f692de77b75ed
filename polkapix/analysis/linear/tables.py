"""The little of the rings that a response to noise needs, stored ring by ring at each nside."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from polkapix.formats.archive import read_archive, write_archive
from polkapix.kernels.threads import ordered_map
from polkapix.rings.condense import FARTHEST_ANGLE
from polkapix.rings.rings import Rings, ring_ranges

Result = TypeVar("Result")

# cos 2ψ and sin 2ψ of an entry that is split by angle can reach beyond 1.
ANGLE_UNIT = FARTHEST_ANGLE / 2**15
PHASE_STEPS = 2**16
# Eight realizations of a piece stay in the cache.
_PIECE_ENTRIES = 1 << 16
_LARGEST_HALF = 1e4


class Table(NamedTuple):
    """Some rings of one detector, from the baseline `first` on.

    angles: (entries, 2), the means of cos 2ψ and sin 2ψ in ANGLE_UNIT.
    phase: of the spin, in PHASE_STEPS to a turn.
    """

    first: int
    efficiency: float
    bounds: np.ndarray
    pixel: np.ndarray
    hits: np.ndarray
    angles: np.ndarray
    phase: np.ndarray


class Stored(NamedTuple):
    """A block's entries at one nside, with sets of (entries, k) columns by name.

    rough: those that need three digits only, and are kept in half precision.
    """

    rings: Rings
    phases: np.ndarray
    exact: dict[str, np.ndarray]
    rough: dict[str, np.ndarray]


def write_block(folder: Path, first: int, by_nside: Mapping[int, Stored]) -> None:
    content: dict[str, object] = {"first": first, "nsides": sorted(by_nside)}
    for nside, (rings, phases, exact, rough) in by_nside.items():
        entries = rings.entries
        angles = np.column_stack([entries.cos, entries.sin]) / np.float32(ANGLE_UNIT)
        own = exact | {
            "bounds": rings.bounds,
            "pixel": entries.pixel,
            "hits": entries.hits.astype(np.min_scalar_type(entries.hits.max(initial=0))),
            "angles": np.rint(angles).clip(1 - 2**15, 2**15 - 1).astype(np.int16),
            "phase": (phases * np.float32(PHASE_STEPS)).astype(np.uint16),
        }
        for name, columns in rough.items():
            largest = np.array([np.abs(column).max(initial=1e-30) for column in columns.T])
            unit = own[f"{name} unit"] = (largest / _LARGEST_HALF).astype(np.float32)
            own[name] = (columns / unit).astype(np.float16)
        content |= {f"{nside}/{name}": values for name, values in own.items()}
        content["efficiency"] = float(rings.detector.efficiency)
    write_archive(folder / f"{first:09d}.arrays", content)


class Piece:
    """The rings `low` to `high` of a stored block."""

    def __init__(self, block: dict, low: int, high: int) -> None:
        self._block, self._low, self._high = block, low, high
        self._tables: dict[int, Table] = {}
        self.rows = slice(block["first"] + low, block["first"] + high)

    def table(self, nside: int) -> Table:
        if nside not in self._tables:
            bounds = self._block[f"{nside}/bounds"][self._low : self._high + 1]
            pixel, hits, angles, phase = (
                self._part(nside, name) for name in ("pixel", "hits", "angles", "phase")
            )
            labels = self.rows.start, self._block["efficiency"], bounds - bounds[0]
            self._tables[nside] = Table(*labels, pixel, hits.astype(np.float32), angles, phase)
        return self._tables[nside]

    def columns(self, nside: int, name: str) -> np.ndarray:
        """(entries, k); with k = 0 if none of that name were stored."""
        if f"{nside}/{name}" not in self._block:
            return np.empty((self.table(nside).pixel.size, 0), np.float32)
        columns, unit = self._part(nside, name), self._block.get(f"{nside}/{name} unit")
        return columns if unit is None else columns.astype(np.float32) * unit

    def segments(self, nside: int, per_ring: float) -> np.ndarray:
        """By entry, for ring terms of so many segments: short baselines, or else even arcs."""
        if per_ring > 1 and f"{nside}/segment" in self._block:
            return self._part(nside, "segment")
        table, arcs = self.table(nside), np.uint32(per_ring)
        rows = np.arange(self.rows.start, self.rows.stop, dtype=np.uint32)
        first = np.repeat(rows * arcs, np.diff(table.bounds))
        return first if arcs == 1 else first + table.phase // (PHASE_STEPS // arcs)

    def _part(self, nside: int, name: str) -> np.ndarray:
        bounds = self._block[f"{nside}/bounds"]
        return self._block[f"{nside}/{name}"][bounds[self._low] : bounds[self._high]]


def over_pieces(folder: Path, nside: int, function: Callable[[Piece], Result]) -> Iterator[Result]:
    """In the rings' order, computed on threads. The pieces are cut to suit that nside."""

    def pieces() -> Iterator[Piece]:
        for path in sorted(folder.glob("*.arrays")):
            block = read_archive(path)
            for low, high in ring_ranges(block[f"{nside}/bounds"], _PIECE_ENTRIES):
                yield Piece(block, low, high)

    return ordered_map(function, pieces())
