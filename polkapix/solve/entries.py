"""The entries of all detectors' rings, sorted by pixel: what offsets and gains are solved on."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.threads import ordered_map, over_ranges
from polkapix.progress import progress
from polkapix.rings.rings import COUPLING_UNIT_K, Entries, bounds_of
from polkapix.rings.ringset import Baselines, RingSet
from polkapix.sphere.pixels import nested_shift, pixel_count

# The solver reads GEOMETRY at every step, and DATA once. hits_q and hits_u are the sums of ε cos 2ψ
# and ε sin 2ψ over the hits.
GEOMETRY = np.dtype([("hits", "<f4"), ("hits_q", "<f4"), ("hits_u", "<f4"), ("baseline", "<u4")])
DATA = np.dtype([("signal", "<f4"), ("solar", "<f4"), ("moving", "<f4"), ("coupling", "<f4")])

# How much of the terms (solar, moving, coupling) each calibrator holds.
CALIBRATORS = {
    "total": (1.0, 1.0, 0.0),
    "non_stationary": (0.0, 1.0, 0.0),
    "orbital": (0.0, 1.0, -1.0),
}


@dataclass(frozen=True)
class SortedEntries:
    """pixels[p] has the entries start[p]:start[p + 1], in the order of their baselines."""

    nside: int
    frame: str
    polarized: bool
    baselines: Baselines
    pixels: np.ndarray = field(repr=False)
    start: np.ndarray = field(repr=False)
    geometry: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)

    def __len__(self) -> int:
        return self.geometry.size

    def values(
        self, scale: np.ndarray, shift: np.ndarray, dipole: tuple[float, float, float]
    ) -> np.ndarray:
        """Per entry: signal · scale − shift − dipole, with scale and shift given by baseline."""
        out = np.empty(len(self))
        over_ranges(
            lambda a, b: _values(
                self.geometry[a:b], self.data[a:b], scale, shift, dipole, out[a:b]
            ),
            len(self),
        )
        return out

    def ring_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Σ hits · first · second over each baseline's entries."""

        def sums_from(start: int) -> np.ndarray:
            part, sums = slice(start, start + size), np.zeros(len(self.baselines))
            _ring_sums(self.geometry[part], first[part], second[part], sums)
            return sums

        size = max(1 << 19, 64 * len(self.baselines))
        return sum(ordered_map(sums_from, range(0, len(self), size)), np.zeros(len(self.baselines)))


def sort_by_pixel(rings: RingSet, nside: int) -> SortedEntries:
    """Degrade and sort in two passes, one to count and one to fill, holding a block at a time."""
    npix, shift = pixel_count(nside), nested_shift(rings.nside, nside)
    coarse = rings.degraded(nside)
    cursor = np.zeros(npix, np.int64)
    for _, block in rings.blocks():
        over_ranges(partial(_count, block.entries.pixel, block.bounds, shift, cursor), npix)
    pixels = np.flatnonzero(cursor)
    start = bounds_of(cursor[pixels])
    cursor[pixels] = start[:-1]
    geometry, data = np.empty(start[-1], GEOMETRY), np.empty(start[-1], DATA)
    for first, block in progress(coarse.blocks(), "sorting rings by pixel"):
        source = block.entries, block.bounds, first, float(block.detector.efficiency)
        over_ranges(partial(_fill, *source, cursor, geometry, data), npix)
    return SortedEntries(
        nside, rings.frame, rings.polarized, rings.baselines, pixels, start, geometry, data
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
) -> None:
    for r in range(bounds.size - 1):
        previous = -1
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low << shift),
            first_at_least(pixel, bounds[r], bounds[r + 1], high << shift),
        ):
            parent = pixel[i] >> shift
            counts[np.uintp(parent)] += parent != previous
            previous = parent


@kernel
def _fill(
    entries: Entries,
    bounds: np.ndarray,
    first_baseline: int,
    efficiency: float,
    cursor: np.ndarray,
    geometry: np.ndarray,
    data: np.ndarray,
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
            place = np.uintp(cursor[np.uintp(pixel[i])])
            cursor[np.uintp(pixel[i])] += 1
            where, what = geometry[place], data[place]
            where.baseline, where.hits = first_baseline + r, hits[i]
            where.hits_q, where.hits_u = (
                efficiency * hits[i] * cos[i],
                efficiency * hits[i] * sin[i],
            )
            what.signal, what.solar = signal[i], solar[i]
            what.moving, what.coupling = moving[i], coupling[i] * COUPLING_UNIT_K


@inlined
def dipole_of(entry: np.record, terms: tuple[float, float, float]) -> float:
    return terms[0] * entry.solar + terms[1] * entry.moving + terms[2] * entry.coupling


@kernel
def _values(
    geometry: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    shift: np.ndarray,
    dipole: tuple[float, float, float],
    out: np.ndarray,
) -> None:
    for e in range(out.size):
        baseline = geometry[e].baseline
        out[e] = data[e].signal * scale[baseline] - shift[baseline] - dipole_of(data[e], dipole)


@kernel
def _ring_sums(
    geometry: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray
) -> None:
    for e in range(geometry.size):
        sums[geometry[e].baseline] += geometry[e].hits * first[e] * second[e]
