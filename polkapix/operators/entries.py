"""The entries of all detectors' rings, sorted by pixel: what offsets and gains are solved on."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import LANES, load, store
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.search import first_at_least
from polkapix.kernels.threads import ordered_map, over_ranges
from polkapix.model.circles import circle_bases
from polkapix.model.entry_table import EntryTable, Result, with_values
from polkapix.model.harmonics import arc_of
from polkapix.model.views import PixelView
from polkapix.operators.sky_fit import pixel_moments
from polkapix.operators.track import Stretches, Track
from polkapix.progress import progress
from polkapix.rings.cells import without_baselines
from polkapix.rings.rings import COUPLING_UNIT_K, Entries, Rings, bounds_of
from polkapix.rings.ringset import RingList, RingSet
from polkapix.sphere.pixels import nested_shift, pixel_count

# The solver reads GEOMETRY at every step, and DATA once. hits_q and hits_u are the sums of ε cos 2ψ
# and ε sin 2ψ over the hits. The segment is the row of the entry's ring.
GEOMETRY = np.dtype([("hits", "<f4"), ("hits_q", "<f4"), ("hits_u", "<f4"), ("segment", "<u4")])
DATA = np.dtype([("signal", "<f4"), ("solar", "<f4"), ("moving", "<f4"), ("coupling", "<f4")])
_DATA_WITHOUT_DIPOLE = np.dtype([("signal", "<f4")])

# A view's temporary arrays stay in the cache.
_VIEW_ENTRIES = 1 << 17


@dataclass(frozen=True)
class SortedEntries(EntryTable):
    """pixels[p] has the entries start[p]:start[p + 1], in the order of their rings.

    efficiency: by detector.
    columns: (len(column_names), entries), the further means that the rings carry.
    stretches: with short baselines, the rings' own entries. The sorted ones know of no baselines.
    """

    nside: int
    frame: str
    polarized: bool
    has_dipole: bool
    ring_list: RingList
    efficiency: np.ndarray = field(repr=False)
    pixels: np.ndarray = field(repr=False)
    start: np.ndarray = field(repr=False)
    geometry: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)
    column_names: tuple[str, ...]
    columns: np.ndarray = field(repr=False)
    stretches: tuple[Stretches, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return self.geometry.size

    def over_views(self, function: Callable[[PixelView], Result]) -> Iterator[Result]:
        size = max(_VIEW_ENTRIES, 4 * len(self.ring_list))
        cuts = np.unique(np.searchsorted(self.start, [*range(0, len(self), size), len(self)]))
        columns = dict(zip(self.column_names, self.columns, strict=True))

        def apply(pixels: tuple[int, int]) -> Result:
            own = self.pixels[slice(*pixels)], self.start[pixels[0] : pixels[1] + 1]
            return function(PixelView(self.nside, *own, self.geometry, self.data, columns))

        return ordered_map(apply, pairwise(cuts.tolist()))

    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """`second` may have lanes."""
        shape = len(self.ring_list), *second.shape[1:]

        def sums_in(view: PixelView) -> np.ndarray:
            part, sums = view.place, np.zeros(shape)
            _ring_sums(self.geometry[part], first[part], second[part], sums)
            return sums

        return sum(self.over_views(sums_in), np.zeros(shape))

    def pixel_moments(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((pixel_count(self.nside), 9))
        inputs = self.geometry, self.pixels, self.start, weight, values, sums
        over_ranges(partial(pixel_moments, *inputs), self.pixels.size)
        return sums

    @cached_property
    def track(self) -> Track:
        sky = self.nside, self.polarized, self.has_dipole, self.pixels
        return Track(*sky, self.ring_list, self.column_names, self.stretches)

    @cached_property
    def arcs(self) -> np.ndarray:
        """See `harmonics.arc_of`."""
        arcs, bases = np.empty(len(self), np.uint8), circle_bases(self.ring_list)
        self.fill(lambda view, out: np.copyto(out, arc_of(view, bases)), arcs)
        return arcs

    def arranged(self, blocks: Iterable[tuple[Rings, np.ndarray]]) -> np.ndarray:
        """It replays the sort."""
        values = np.empty((len(self), LANES), np.float32)
        cursor = np.zeros(pixel_count(self.nside), np.int64)
        cursor[self.pixels] = self.start[:-1]
        for block, own in blocks:
            if block.baseline_s:
                block, own = with_values(without_baselines, block, own)
            _place(block.entries.pixel, own, cursor, values)
        return values


def sort_by_pixel(rings: RingSet, nside: int, layout: RingSet | None = None) -> SortedEntries:
    """Degrade and sort in two passes, one to count and one to fill, holding a block at a time.

    layout: rings with the same entries, but for their signal, which cost less to read.
    """
    coarse, layout = rings.degraded(nside), layout or rings
    if rings.ring_list.baseline_s:
        return _with_stretches(coarse.in_memory())
    # Most rings have one entry in a coarse pixel, and these are counted without being degraded.
    entries = _sorted(coarse, layout)
    entries = _sorted(coarse, layout.degraded(nside)) if entries is None else entries
    assert entries is not None
    return entries


def _with_stretches(rings: RingSet) -> SortedEntries:
    plain = rings.mapped(lambda _, block: without_baselines(block)).in_memory()
    entries = _sorted(plain, plain)
    assert entries is not None
    blocks = (Stretches.of(*block, entries.column_names) for block in rings.blocks())
    return replace(entries, stretches=tuple(blocks))


def _counts(rings: RingSet, nside: int) -> tuple[np.ndarray, dict[int, int]]:
    """The entries in each pixel, and in each block."""
    counts, shift = np.zeros(pixel_count(nside), np.int64), nested_shift(rings.nside, nside)

    def count(block: Rings) -> int:
        found, inputs = [0], (block.entries.pixel, block.bounds, shift, counts)
        over_ranges(lambda low, high: found.append(_count(*inputs, low, high)), counts.size)
        return sum(found)

    return counts, {first: count(block) for first, block in rings.blocks()}


def _sorted(rings: RingSet, counted: RingSet) -> SortedEntries | None:
    """None if the finer rings that were counted did not foretell these."""
    nside = rings.nside
    (cursor, sizes), npix = _counts(counted, nside), pixel_count(nside)
    pixels = np.flatnonzero(cursor)
    start = bounds_of(cursor[pixels])
    cursor[pixels] = start[:-1]
    geometry = np.empty(start[-1], GEOMETRY)
    data = np.empty(start[-1], DATA if rings.has_dipole else _DATA_WITHOUT_DIPOLE)
    names, columns = None, np.empty((0, start[-1]), np.float32)
    for first, block in progress(rings.blocks(), "sorting rings by pixel"):
        if block.bounds[-1] != sizes[first]:
            return None
        if names is None:
            names = tuple(block.columns)
            columns = np.empty((len(names), start[-1]), np.float32)
        if set(names) != set(block.columns):
            raise PolkapixError(
                f"{block.detector.name}: its rings carry the columns [{listing(block.columns)}], "
                f"and others [{listing(names)}]: give all timelines the same ones"
            )
        further = np.array([block.columns[name] for name in names], np.float32)
        source = block.entries, further.reshape(len(names), block.bounds[-1]), block.bounds
        labels = first, float(block.detector.efficiency)
        target = geometry, data.view(np.float32), columns
        arguments: tuple[Any, ...] = *source, *labels, cursor, *target
        over_ranges(partial(_fill, *arguments), npix)
    return SortedEntries(
        nside=nside,
        frame=rings.frame,
        polarized=rings.polarized,
        has_dipole=rings.has_dipole,
        ring_list=rings.ring_list,
        efficiency=np.array([detector.efficiency for detector in rings.detectors], float),
        pixels=pixels,
        start=start,
        geometry=geometry,
        data=data,
        column_names=names or (),
        columns=columns,
    )


@kernel
def _count(
    pixel: np.ndarray, bounds: np.ndarray, shift: int, counts: np.ndarray, low: int, high: int
) -> int:
    total = 0
    for r in range(bounds.size - 1):
        previous = -1
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low << shift),
            first_at_least(pixel, bounds[r], bounds[r + 1], high << shift),
        ):
            parent = pixel[i] >> shift
            new = (parent != previous) | (shift == 0)
            counts[np.uintp(parent)] += new
            total, previous = total + new, parent
    return total


@kernel
def _fill(
    entries: Entries,
    further: np.ndarray,
    bounds: np.ndarray,
    first_row: int,
    efficiency: float,
    cursor: np.ndarray,
    geometry: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    low: int,
    high: int,
) -> None:
    pixel, hits, signal, cos, sin, solar, moving, coupling = entries
    words = data.size // max(geometry.size, 1)
    for r in range(bounds.size - 1):
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low),
            first_at_least(pixel, bounds[r], bounds[r + 1], high),
        ):
            soon = cursor[np.uintp(upcoming(pixel, i))]
            prefetch(geometry, soon)
            prefetch(data, words * soon)
            place = np.uintp(cursor[np.uintp(pixel[i])])
            cursor[np.uintp(pixel[i])] += 1
            where, at = geometry[place], place * np.uintp(words)
            where.segment, where.hits = first_row + r, hits[i]
            where.hits_q, where.hits_u = (
                efficiency * hits[i] * cos[i],
                efficiency * hits[i] * sin[i],
            )
            data[at] = signal[i]
            if words > 1:
                data[at + np.uintp(1)], data[at + np.uintp(2)] = solar[i], moving[i]
                data[at + np.uintp(3)] = coupling[i] * COUPLING_UNIT_K
            for k in range(len(columns)):
                columns[k, place] = further[k, i]


@inlined
def dipole_of(entry: np.record, terms: tuple[float, float, float]) -> float:
    return terms[0] * entry.solar + terms[1] * entry.moving + terms[2] * entry.coupling


@kernel
def _ring_sums(
    geometry: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray
) -> None:
    for e in range(geometry.size):
        row, weighted = geometry[e].segment, np.float64(geometry[e].hits) * first[e]
        if second.ndim == 1:
            sums[row] += weighted * second[e]
        else:
            store(sums, row, load(sums, row) + weighted * load(second, e))


@kernel
def _place(pixel: np.ndarray, values: np.ndarray, cursor: np.ndarray, out: np.ndarray) -> None:
    flat = out.reshape(-1)
    for e in range(pixel.size):
        prefetch(flat, LANES * cursor[np.uintp(upcoming(pixel, e))])
        store(out, cursor[np.uintp(pixel[e])], load(values, e))
        cursor[np.uintp(pixel[e])] += 1
