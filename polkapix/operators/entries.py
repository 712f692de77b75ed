"""The entries of all detectors' rings, sorted by pixel: what offsets and gains are solved on."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar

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
from polkapix.operators import ranks
from polkapix.operators.exchange import Exchange, pixel_cuts
from polkapix.operators.shares import OWN, own_baselines
from polkapix.operators.sky_fit import pixel_moments
from polkapix.operators.track import Stretches, Track
from polkapix.progress import progress
from polkapix.rings.cells import without_baselines
from polkapix.rings.rings import COUPLING_UNIT_K, Entries, Rings, bounds_of
from polkapix.rings.ringset import RingList, RingSet, Share
from polkapix.rings.stretches import check_baseline_count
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
    cut_nside: whose pixels no two ranks divide; 0 if these are the entries of all ranks.
    """

    share: ClassVar[Share] = OWN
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
    cut_nside: int = 0

    def __len__(self) -> int:
        return self.geometry.size

    @cached_property
    def all_pixels(self) -> np.ndarray:
        return OWN.joined(self.pixels)

    def sampled_pixels(self, stride: int) -> np.ndarray:
        """The places in `pixels` of one in so many of `all_pixels`."""
        return np.flatnonzero(np.isin(self.pixels, self.all_pixels[::stride]))

    def from_store(self, cut_nside: int) -> "SortedEntries":
        """This rank's share. Of a file that is mapped into memory, it reads no more."""
        if ranks.count() == 1:
            return self
        cut_nside = min(cut_nside, self.nside)
        cuts = pixel_cuts(self.pixels, self.start, self.nside, cut_nside)
        low, high = np.searchsorted(self.pixels, cuts[ranks.index() :][:2])
        own, rows = slice(self.start[low], self.start[high]), OWN.rows(self.ring_list)
        return replace(
            self,
            pixels=self.pixels[low:high],
            start=self.start[low : high + 1] - own.start,
            geometry=self.geometry[own],
            data=self.data[own],
            columns=self.columns[:, own],
            stretches=tuple(filter(None, (block.within(rows) for block in self.stretches))),
            cut_nside=cut_nside,
        )

    def to_store(self) -> "SortedEntries":
        """For one file, from which any number of ranks can take their shares."""
        if ranks.count() == 1:
            return self
        parts: dict[str, Any] = {
            name: ranks.Part(getattr(self, name), in_rows=name == "columns")
            for name in ("pixels", "geometry", "data", "columns", "stretches")
        }
        return replace(self, start=bounds_of(OWN.joined(np.diff(self.start))), cut_nside=0, **parts)

    def over_views(self, function: Callable[[PixelView], Result]) -> Iterator[Result]:
        size = max(_VIEW_ENTRIES, 4 * len(self.ring_list))
        cuts = np.unique(np.searchsorted(self.start, [*range(0, len(self), size), len(self)]))
        columns = dict(zip(self.column_names, self.columns, strict=True))

        def apply(pixels: tuple[int, int]) -> Result:
            own = self.pixels[slice(*pixels)], self.start[pixels[0] : pixels[1] + 1]
            return function(PixelView(self.nside, *own, self.geometry, self.data, columns))

        return ordered_map(apply, pairwise(cuts.tolist()) if len(self) else [(0, 0)])

    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """`second` may have lanes."""
        shape = len(self.ring_list), *second.shape[1:]

        def sums_in(view: PixelView) -> np.ndarray:
            part, sums = view.place, np.zeros(shape)
            _ring_sums(self.geometry[part], first[part], second[part], sums)
            return sums

        return self.total(sums_in)

    def pixel_moments(self, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((pixel_count(self.nside), 9))
        inputs = self.geometry, self.pixels, self.start, weight, values, sums
        over_ranges(partial(pixel_moments, *inputs), self.pixels.size)
        return OWN.summed(sums)

    @cached_property
    def track(self) -> Track:
        sky = self.nside, self.polarized, self.has_dipole, self.all_pixels
        return Track(*sky, self.ring_list, self.column_names, self.stretches)

    @cached_property
    def arcs(self) -> np.ndarray:
        """See `harmonics.arc_of`."""
        arcs, bases = np.empty(len(self), np.uint8), circle_bases(self.ring_list)
        self.fill(lambda view, out: np.copyto(out, arc_of(view, bases)), arcs)
        return arcs

    def arranged(self, blocks: Iterable[tuple[Rings, np.ndarray]]) -> np.ndarray:
        """It replays the sort."""
        npix, parts = pixel_count(self.nside), map(_by_ring_and_pixel, blocks)
        if ranks.count() == 1:
            cursor = np.zeros(npix, np.int64)
            cursor[self.pixels] = self.start[:-1]
            return _placed(parts, cursor, len(self))
        held = deque(parts)
        counts = np.bincount(np.concatenate([pixel for pixel, _ in held]), minlength=npix)
        values = _placed(
            (held.popleft() for _ in range(len(held))), bounds_of(counts), counts.sum()
        )
        firsts = ranks.of_each(self.pixels[0] if self.pixels.size else npix)
        return Exchange(counts, np.minimum.accumulate([npix, *firsts[::-1]])[::-1])(values)


def _by_ring_and_pixel(part: tuple[Rings, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    block, values = with_values(without_baselines, *part) if part[0].baseline_s else part
    return block.entries.pixel, values


def _placed(
    parts: Iterable[tuple[np.ndarray, np.ndarray]], cursor: np.ndarray, size: int
) -> np.ndarray:
    values = np.empty((size, LANES), np.float32)
    for pixel, own in parts:
        _place(pixel, own, cursor, values)
    return values


def sort_by_pixel(
    rings: RingSet, nside: int, layout: RingSet | None = None, cut_nside: int | None = None
) -> SortedEntries:
    """Degrade and sort in two passes, one to count and one to fill, holding a block at a time.

    layout: rings with the same entries, but for their signal, which cost less to read.
    cut_nside: the coarsest at which Q and U will be fitted.
    """
    if ranks.count() == 1:
        return _own_rings_sorted(rings, nside, layout or rings)
    assert rings.share is OWN
    cut_nside = min(cut_nside or nside, nside)
    return _exchanged(_own_rings_sorted(rings, nside, layout or rings), cut_nside)


def _own_rings_sorted(rings: RingSet, nside: int, layout: RingSet) -> SortedEntries:
    coarse = rings.degraded(nside)
    if baseline_s := rings.ring_list.baseline_s:
        own = own_baselines(rings.ring_list)
        check_baseline_count(own.stop - own.start, baseline_s)
        return _with_stretches(coarse.in_memory())
    # Most rings have one entry in a coarse pixel, and these are counted without being degraded.
    entries = _sorted(coarse, layout)
    entries = _sorted(coarse, layout.degraded(nside)) if entries is None else entries
    assert entries is not None
    return entries


def _exchanged(entries: SortedEntries, cut_nside: int) -> SortedEntries:
    """One array at a time, each of which is then let go."""
    counts, names = np.zeros(pixel_count(entries.nside), np.int64), entries.column_names
    counts[entries.pixels] = np.diff(entries.start)
    pixels = np.flatnonzero(totals := OWN.summed(counts.copy()))
    send = Exchange(counts, pixel_cuts(pixels, bounds_of(totals[pixels]), entries.nside, cut_nside))
    agreed = ranks.of_first(names)
    _require_columns(f"rank {ranks.index()}", names, agreed)
    entries = replace(entries, pixels=send.pixels, start=send.start, cut_nside=cut_nside)
    entries = replace(entries, geometry=send(entries.geometry))
    entries = replace(entries, data=send(entries.data))
    columns = np.empty((len(names), len(entries)), np.float32)
    for name, out in zip(agreed, columns, strict=True):
        send(entries.columns[names.index(name)], out)
    if names != agreed:
        order = [names.index(name) for name in agreed]
        blocks = (replace(block, columns=block.columns[order]) for block in entries.stretches)
        entries = replace(entries, stretches=tuple(blocks))
    return replace(entries, column_names=agreed, columns=columns)


def _require_columns(whose: str, own: Collection[str], others: Collection[str]) -> None:
    if set(own) != set(others):
        raise PolkapixError(
            f"{whose}: its rings carry the columns [{listing(own)}], and others "
            f"[{listing(others)}]: give all timelines the same ones"
        )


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
        _require_columns(block.detector.name, block.columns, names)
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
