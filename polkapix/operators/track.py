"""Entries in the order of their rings.

There are nearly as many short baselines as entries. A stretch's baselines fit in the cache
together, so they are solved on the rings' own entries, stretch by stretch, with no copy.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES
from polkapix.kernels.threads import ordered_map, over_ranges
from polkapix.model.entry_table import EntryTable, Result
from polkapix.model.views import TableView
from polkapix.operators.coadd import SUMS, Pointing, coadd, seen_stokes
from polkapix.operators.shares import OWN, own_baselines, own_bounds
from polkapix.operators.sky_fit import span
from polkapix.rings.rings import COUPLING_UNIT_K, Rings, narrowed, ring_ranges
from polkapix.rings.ringset import RingList, Share
from polkapix.sphere.pixels import pixel_count

_PIECE_ENTRIES = 1 << 17


@dataclass(frozen=True)
class Stretches:
    """A block of one detector's rings, from the row `first` on, as a file can hold it.

    The arrays are those of `Rings`, but the dipole's are empty if there is none.
    """

    first: int
    efficiency: float
    bounds: np.ndarray = field(repr=False)
    pixel: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    signal: np.ndarray = field(repr=False)
    cos: np.ndarray = field(repr=False)
    sin: np.ndarray = field(repr=False)
    solar: np.ndarray = field(repr=False)
    moving: np.ndarray = field(repr=False)
    coupling: np.ndarray = field(repr=False)
    segment: np.ndarray = field(repr=False)
    columns: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, first: int, rings: Rings, names: tuple[str, ...]) -> "Stretches":
        assert rings.segment is not None
        pixel, hits, signal, cos, sin, *dipole = rings.entries
        solar, moving, coupling = (each if rings.has_dipole else each[:0] for each in dipole)
        columns = np.array([rings.columns[name] for name in names], np.float32)
        return cls(
            *(first, float(rings.detector.efficiency), rings.bounds, pixel, narrowed(hits)),
            *(signal, cos, sin, solar, moving, coupling, narrowed(rings.segment)),
            columns.reshape(len(names), pixel.size),
        )

    def within(self, rows: slice) -> "Stretches | None":
        low, high = max(rows.start - self.first, 0), rows.stop - self.first
        if low >= min(high, self.bounds.size - 1):
            return None
        bounds = self.bounds[low : high + 1]
        own: list[Any] = [
            getattr(self, f.name)[..., bounds[0] : bounds[-1]] for f in fields(self)[3:]
        ]
        return Stretches(self.first + low, self.efficiency, bounds - bounds[0], *own)


class Piece(NamedTuple):
    """A few stretches, from the row `first` on, whose entries start at `start` of the track.

    Its stretch r has the short baselines levels[r]:levels[r + 1], which `segment` counts.
    """

    first: int
    start: int
    levels: np.ndarray
    pointing: Pointing
    segment: np.ndarray

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.segment.size)


class TrackView(TableView):
    coupling_unit = COUPLING_UNIT_K

    def __init__(self, track: "Track", piece: Piece, block: Stretches, own: slice) -> None:
        self.nside, self.piece, self.place = track.nside, piece, piece.place
        self.hits, self.signal, self.solar = block.hits[own], block.signal[own], block.solar[own]
        self.moving, self.coupling = block.moving[own], block.coupling[own]
        self.columns = dict(zip(track.column_names, block.columns[:, own], strict=True))
        self._sizes = np.diff(piece.pointing.bounds)
        rows = piece.first + np.arange(self._sizes.size, dtype=np.uint32)
        self.ring_row = np.repeat(rows, self._sizes)

    @cached_property
    def polarization(self) -> tuple[np.ndarray, np.ndarray]:
        pointing = self.piece.pointing
        efficiency = np.float32(pointing.efficiency)
        return efficiency * pointing.cos, efficiency * pointing.sin

    @cached_property
    def pixel_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.piece.pointing.pixel, np.arange(self.signal.size + 1)

    def segments(self, ring_list: RingList, first: int = 0) -> np.ndarray:
        return np.repeat(self.piece.levels[:-1].astype(np.uint32), self._sizes) + self.piece.segment


@dataclass(frozen=True)
class Track(EntryTable):
    """A value "by baseline" is for this rank's, which `bounds` counts."""

    share: ClassVar[Share] = OWN
    nside: int
    polarized: bool
    has_dipole: bool
    seen_pixels: np.ndarray = field(repr=False)
    ring_list: RingList
    column_names: tuple[str, ...]
    blocks: tuple[Stretches, ...]

    def __len__(self) -> int:
        return sum(block.pixel.size for block in self.blocks)

    @property
    def all_pixels(self) -> np.ndarray:
        return self.seen_pixels

    @cached_property
    def bounds(self) -> np.ndarray:
        return own_bounds(self.ring_list)

    @cached_property
    def baselines(self) -> slice:
        """This rank's, among all."""
        return own_baselines(self.ring_list)

    def at(self, by_baseline: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The values at these places among the baselines of all ranks."""
        own = places - self.baselines.start
        here = (own >= 0) & (own < by_baseline.size)
        return OWN.summed(np.where(here, by_baseline[own * here], 0.0))

    @cached_property
    def _cuts(self) -> list[tuple[Piece, Stretches, slice]]:
        made, start, levels = [], 0, self.bounds
        for block in self.blocks:
            bounds = block.bounds
            for low, high in ring_ranges(bounds, _PIECE_ENTRIES):
                own, first = slice(bounds[low], bounds[high]), block.first + low
                arrays = block.pixel[own], block.hits[own], block.cos[own], block.sin[own]
                pointing = Pointing(block.efficiency, bounds[low : high + 1] - own.start, *arrays)
                segments = levels[first : block.first + high + 1], block.segment[own]
                made.append((Piece(first, start, segments[0], pointing, segments[1]), block, own))
                start += int(own.stop - own.start)
        return made

    @cached_property
    def pieces(self) -> list[Piece]:
        return [piece for piece, _, _ in self._cuts]

    def over_views(self, function: Callable[[TrackView], Result]) -> Iterator[Result]:
        return ordered_map(lambda cut: function(TrackView(self, *cut)), self._cuts)

    def over_pieces(self, function: Callable[[Piece], object]) -> None:
        """On threads, in any order."""
        over_ranges(lambda a, b: [function(piece) for piece in self.pieces[a:b]], len(self.pieces))

    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(self.ring_list))
        self.over_pieces(lambda p: _ring_sums(p, first[p.place], second[p.place], sums))
        return OWN.summed(sums)

    def pixel_moments(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """No values count as zeros."""
        sums = np.zeros((pixel_count(self.nside), SUMS))

        def add(low: int, high: int) -> None:
            for piece in self.pieces:
                own = weight[piece.first : piece.first + piece.levels.size - 1]
                coadd(piece.pointing, own, values[piece.place], sums, low, high)

        over_ranges(add, len(sums))
        over_ranges(partial(_about_means, OWN.summed(sums)), len(sums))
        return sums[:, :9]

    def arranged(self, blocks: Iterable[tuple[Rings, np.ndarray]]) -> np.ndarray:
        values, start = np.empty((len(self), LANES), np.float32), 0
        for _, own in blocks:
            values[start : start + len(own)], start = own, start + len(own)
        return values

    def level_hits(self, used: np.ndarray) -> np.ndarray:
        """By short baseline, its hits in the used ones of all pixels."""
        hits = np.zeros(self.bounds[-1], np.uint32)
        self.over_pieces(lambda piece: _add_hits(piece, used, hits))
        return narrowed(hits)

    def level_sums(self, values: np.ndarray) -> np.ndarray:
        """By short baseline, Σ hits · value."""
        sums = np.zeros(self.bounds[-1])
        self.over_pieces(lambda piece: _add_to_levels(piece, values[piece.place], sums))
        return sums

    def subtract_sky(self, sky: np.ndarray, used: np.ndarray, values: np.ndarray) -> None:
        """`sky` is as in `coadd`. Values in pixels that are not used become 0."""
        self.over_pieces(lambda p: _subtract_sky(p.pointing, sky, used, values[p.place]))


@kernel
def _ring_sums(piece: Piece, first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> None:
    _, bounds, _, hits, _, _ = piece.pointing
    for r in range(bounds.size - 1):
        total = 0.0
        for e in span(bounds, r):
            total += np.float64(hits[e]) * first[e] * second[e]
        sums[piece.first + r] = total


@kernel
def _about_means(sums: np.ndarray, low: int, high: int) -> None:
    for p in range(low, high):
        row = sums[p]
        w = row[0]
        if w > 0:
            wq, wu, wy, qq, qu, uu = row[1], row[2], row[6], row[3], row[4], row[5]
            q, u, y = wq / w, wu / w, wy / w
            row[0], row[1], row[2], row[3] = q, u, y, w
            row[4], row[5], row[6] = qq - wq * q, qu - wq * u, uu - wu * u
            row[7], row[8] = row[7] - wq * y, row[8] - wu * y


@kernel
def _add_hits(piece: Piece, used: np.ndarray, sums: np.ndarray) -> None:
    (_, bounds, pixel, hits, _, _), segment = piece.pointing, piece.segment
    for r in range(bounds.size - 1):
        own = sums[piece.levels[r] :]
        for e in span(bounds, r):
            own[segment[e]] += hits[e] * used[np.uint32(pixel[e])]


@kernel
def _add_to_levels(piece: Piece, values: np.ndarray, sums: np.ndarray) -> None:
    (_, bounds, _, hits, _, _), segment = piece.pointing, piece.segment
    for r in range(bounds.size - 1):
        own = sums[piece.levels[r] :]
        for e in span(bounds, r):
            own[segment[e]] += hits[e] * values[e]


@kernel
def _subtract_sky(
    pointing: Pointing, sky: np.ndarray, used: np.ndarray, values: np.ndarray
) -> None:
    efficiency, _, pixel, _, cos, sin = pointing
    for e in range(pixel.size):
        seen = seen_stokes(sky, pixel[e], efficiency * cos[e], efficiency * sin[e])
        values[e] = values[e] - seen if used[np.uint32(pixel[e])] else 0.0
