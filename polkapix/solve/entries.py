"""The entries of all detectors' rings, sorted by pixel: what offsets and gains are solved on."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from polkapix.errors import PolkapixError, listing
from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.threads import ordered_map, over_ranges
from polkapix.progress import progress
from polkapix.rings.rings import COUPLING_UNIT_K, Entries, Rings, bounds_of
from polkapix.rings.ringset import Baselines, RingSet
from polkapix.solve.circles import circle_bases
from polkapix.solve.harmonics import arc_of
from polkapix.solve.views import PixelView, segments_of
from polkapix.sphere.pixels import nested_shift, pixel_count

# The solver reads GEOMETRY at every step, and DATA once. hits_q and hits_u are the sums of ε cos 2ψ
# and ε sin 2ψ over the hits. A segment has one level of noise: it is the entry's baseline, unless
# `ring_terms` cuts that in parts.
GEOMETRY = np.dtype([("hits", "<f4"), ("hits_q", "<f4"), ("hits_u", "<f4"), ("segment", "<u4")])
DATA = np.dtype([("signal", "<f4"), ("solar", "<f4"), ("moving", "<f4"), ("coupling", "<f4")])

# How much of the terms (solar, moving, coupling) each calibrator holds.
CALIBRATORS = {
    "total": (1.0, 1.0, 0.0),
    "non_stationary": (0.0, 1.0, 0.0),
    "orbital": (0.0, 1.0, -1.0),
}
# A view's temporary arrays stay in the cache.
_VIEW_ENTRIES = 1 << 17

Result = TypeVar("Result")


@dataclass(frozen=True)
class SortedEntries:
    """pixels[p] has the entries start[p]:start[p + 1], in the order of their baselines.

    efficiency: by detector.
    columns: (len(column_names), entries), the further means that the rings carry.
    segment: each entry's place among all short baselines, if the rings have those.
    """

    nside: int
    frame: str
    polarized: bool
    has_dipole: bool
    baselines: Baselines
    efficiency: np.ndarray = field(repr=False)
    pixels: np.ndarray = field(repr=False)
    start: np.ndarray = field(repr=False)
    geometry: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)
    column_names: tuple[str, ...]
    columns: np.ndarray = field(repr=False)
    segment: np.ndarray | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return self.geometry.size

    def over_views(self, function: Callable[[PixelView], Result]) -> Iterator[Result]:
        """The function's result for each range of pixels, in their order, computed on threads."""
        size = max(_VIEW_ENTRIES, 4 * len(self.baselines))
        cuts = np.unique(np.searchsorted(self.start, [*range(0, len(self), size), len(self)]))
        columns = dict(zip(self.column_names, self.columns, strict=True))

        def apply(pixels: tuple[int, int]) -> Result:
            own = self.pixels[slice(*pixels)], self.start[pixels[0] : pixels[1] + 1]
            view = PixelView(self.nside, *own, self.geometry, self.data, columns, self.segment)
            return function(view)

        return ordered_map(apply, pairwise(cuts.tolist()))

    def fill(self, function: Callable[[PixelView, np.ndarray], object], out: np.ndarray) -> None:
        """Have `function(view, its rows of out)` write a value, or a row, for every entry."""
        deque(self.over_views(lambda view: function(view, out[view.place])), maxlen=0)

    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Σ hits · first · second over each baseline's entries."""

        def sums_in(view: PixelView) -> np.ndarray:
            part, sums = view.place, np.zeros(len(self.baselines))
            _ring_sums(self.geometry[part], first[part], second[part], sums)
            return sums

        return sum(self.over_views(sums_in), np.zeros(len(self.baselines)))

    @cached_property
    def arc_geometry(self) -> np.ndarray:
        """The geometry with each ring cut into ARCS segments of spin phase."""
        geometry, bases = np.empty_like(self.geometry), circle_bases(self.baselines)

        def cut(view: PixelView, out: np.ndarray) -> None:
            out.view(np.float64)[:] = self.geometry[view.place].view(np.float64)
            out["segment"] = arc_of(view, bases)

        self.fill(cut, geometry)
        return geometry


def sort_by_pixel(rings: RingSet, nside: int, layout: RingSet | None = None) -> SortedEntries:
    """Degrade and sort in two passes, one to count and one to fill, holding a block at a time.

    layout: rings with the same entries, but for their signal, which cost less to read.
    """
    coarse, layout = rings.degraded(nside), layout or rings
    # Most rings have one entry in a coarse pixel, and these are counted without being degraded.
    entries = None if rings.baselines.baseline_s else _sorted(coarse, layout)
    entries = _sorted(coarse, layout.degraded(nside)) if entries is None else entries
    assert entries is not None
    return entries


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
    nside, baselines = rings.nside, rings.baselines
    (cursor, sizes), npix = _counts(counted, nside), pixel_count(nside)
    pixels = np.flatnonzero(cursor)
    start = bounds_of(cursor[pixels])
    cursor[pixels] = start[:-1]
    geometry, data = np.empty(start[-1], GEOMETRY), np.empty(start[-1], DATA)
    names, columns = None, np.empty((0, start[-1]), np.float32)
    segment = np.empty(start[-1], np.uint32) if baselines.baseline_s else None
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
        own = segments_of(block, baselines, np.arange(first, first + len(block)))
        arguments: tuple[Any, ...] = *source, own, *labels, cursor, geometry, data, columns, segment
        over_ranges(partial(_fill, *arguments), npix)
    return SortedEntries(
        nside=nside,
        frame=rings.frame,
        polarized=rings.polarized,
        has_dipole=rings.has_dipole,
        baselines=rings.baselines,
        efficiency=np.array([detector.efficiency for detector in rings.detectors], float),
        pixels=pixels,
        start=start,
        geometry=geometry,
        data=data,
        column_names=names or (),
        columns=columns,
        segment=segment,
    )


@inlined
def first_at_least(pixel: np.ndarray, low: int, high: int, value: int) -> int:
    """Where `value` falls in the sorted pixel[low:high]: threads own ranges of pixels."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if pixel[middle] < value else (low, middle)
    return np.uintp(low)  # type: ignore[return-value]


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
    own_segment: np.ndarray | None,
    first_baseline: int,
    efficiency: float,
    cursor: np.ndarray,
    geometry: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    segment: np.ndarray | None,
    low: int,
    high: int,
) -> None:
    pixel, hits, signal, cos, sin, solar, moving, coupling = entries
    for r in range(bounds.size - 1):
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low),
            first_at_least(pixel, bounds[r], bounds[r + 1], high),
        ):
            soon = cursor[np.uintp(upcoming(pixel, i))]
            prefetch(geometry, soon)
            prefetch(data, soon)
            if segment is not None:
                prefetch(segment, soon)
            place = np.uintp(cursor[np.uintp(pixel[i])])
            cursor[np.uintp(pixel[i])] += 1
            where, what = geometry[place], data[place]
            where.segment, where.hits = first_baseline + r, hits[i]
            where.hits_q, where.hits_u = (
                efficiency * hits[i] * cos[i],
                efficiency * hits[i] * sin[i],
            )
            what.signal, what.solar = signal[i], solar[i]
            what.moving, what.coupling = moving[i], coupling[i] * COUPLING_UNIT_K
            for k in range(len(columns)):
                columns[k, place] = further[k, i]
            if segment is not None and own_segment is not None:
                segment[place] = own_segment[i]


@inlined
def dipole_of(entry: np.record, terms: tuple[float, float, float]) -> float:
    return terms[0] * entry.solar + terms[1] * entry.moving + terms[2] * entry.coupling


@kernel
def _ring_sums(
    geometry: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray
) -> None:
    for e in range(geometry.size):
        sums[geometry[e].segment] += geometry[e].hits * first[e] * second[e]
