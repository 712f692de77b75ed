"""Rings at a coarser resolution."""

from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import ordered_map, over_ranges
from polkapix.rings.cells import regrouped, turning
from polkapix.rings.places import packed, unpacked
from polkapix.rings.rings import Entries, Rings, bounds_of, concatenate, narrowed, ring_ranges
from polkapix.sphere.pixels import nested_shift

# Unpacked places are three times the size, so a few rings are taken at a time.
_UNPACKED_ENTRIES = 1 << 17


def degrade(rings: Rings, nside: int) -> Rings:
    if nside == rings.nside:
        # Kernels then meet one type of hits for each kind of rings, and compile once.
        hits = rings.entries.hits
        hits = narrowed(hits) if rings.baseline_s else hits.astype(np.uint32, copy=False)
        return replace(rings, entries=rings.entries._replace(hits=hits))
    if nside > rings.nside:
        raise PolkapixError(f"nside {nside} is finer than the rings' {rings.nside}: lower it")
    if rings.subpixel and len(ranges := ring_ranges(rings.bounds, _UNPACKED_ENTRIES)) > 1:
        return concatenate(list(ordered_map(lambda own: degrade(rings.part(*own), nside), ranges)))
    shift, rings = nested_shift(rings.nside, nside), unpacked(rings, nside)
    if rings.baseline_s:
        return packed(regrouped(rings, shift))
    means = _plain_means(rings, nside, shift)
    return packed(regrouped(rings, shift, split) if (split := turning(means)).any() else means)


def _plain_means(rings: Rings, nside: int, shift: int) -> Rings:
    sizes = np.empty(len(rings), np.int64)
    over_ranges(
        lambda a, b: _count(rings.entries.pixel, rings.bounds[a : b + 1], shift, sizes[a:b]),
        len(rings),
    )
    bounds = bounds_of(sizes)
    entries = Entries.empty(bounds[-1], rings.entries.coupling.dtype)
    over_ranges(
        lambda a, b: _merge(rings.entries, rings.bounds[a : b + 1], shift, entries, bounds[a]),
        len(rings),
    )
    columns = {name: np.empty(bounds[-1], np.float32) for name in rings.columns}

    def merge_column(name: str) -> None:
        _merge_column(rings.entries.hits, rings.columns[name], entries.hits, columns[name])

    list(ordered_map(merge_column, columns))
    return replace(rings, nside=nside, bounds=bounds, entries=entries, columns=columns)


@kernel
def _merge_column(
    hits: np.ndarray, values: np.ndarray, coarse_hits: np.ndarray, means: np.ndarray
) -> None:
    """A coarse entry is the run of fine ones that makes up its hits."""
    i = np.uintp(0)
    for out in range(means.size):
        count, total = 0.0, 0.0
        while count < coarse_hits[out]:
            count, total = count + hits[i], total + np.float64(hits[i]) * values[i]
            i += np.uintp(1)
        means[out] = total / count


@kernel
def _count(pixel: np.ndarray, bounds: np.ndarray, shift: int, sizes: np.ndarray) -> None:
    for r in range(sizes.size):
        ring = pixel[bounds[r] : bounds[r + 1]]
        size = min(ring.size, 1)
        for i in range(ring.size - 1):
            size += ring[i] >> shift != ring[i + 1] >> shift
        sizes[r] = size


@kernel
def _merge(fine: Entries, bounds: np.ndarray, shift: int, coarse: Entries, start: int) -> None:
    """In NESTED order a coarse pixel is a run of entries."""
    pixel, hits, signal, cos, sin, solar, moving, coupling = fine
    pixels, counts, signals, coss, sins, solars, movings, couplings = coarse
    out = np.uintp(start)
    for r in range(bounds.size - 1):
        i, end = np.uintp(bounds[r]), np.uintp(bounds[r + 1])
        while i < end:
            parent = pixel[i] >> shift
            count = y = c = s = fixed = rest = coupled = 0.0
            while i < end and pixel[i] >> shift == parent:
                h = float(hits[i])
                count, y, c, s = count + h, y + h * signal[i], c + h * cos[i], s + h * sin[i]
                fixed, rest = fixed + h * solar[i], rest + h * moving[i]
                coupled += h * coupling[i]
                i += np.uintp(1)
            scale = 1 / count
            pixels[out], counts[out], signals[out] = parent, count, y * scale
            coss[out], sins[out], solars[out] = c * scale, s * scale, fixed * scale
            movings[out], couplings[out] = rest * scale, np.rint(coupled * scale)
            out += np.uintp(1)
