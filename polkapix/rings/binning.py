"""Kernels that compress located samples to one entry per ring and pixel."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import QUAD, load, quad, store
from polkapix.kernels.prefetch import prefetch
from polkapix.rings.rings import COUPLING_UNIT_K, Entries
from polkapix.sphere.pointing import Located

_NOISE_PAIRS = 256
_RADIX_BITS = 8
_SAMPLES_AHEAD = 256
_LARGEST_DIRECTORY_NSIDE = 128


class Slots(NamedTuple):
    """The pixels that a ring visits. Detectors that share their pointing share this.

    `pixel` lists them in the order of first visit, and `order` sorts them. of_sample is a sample's
    place in that list, or its pixel's negative code.
    """

    of_sample: np.ndarray
    pixel: np.ndarray
    order: np.ndarray


@kernel
def slot_directory(nside: int) -> np.ndarray:
    """Scratch space for `find_slots`: a word for each pixel, where so many fit in the cache."""
    return np.full(12 * nside * nside if nside <= _LARGEST_DIRECTORY_NSIDE else 0, -1, np.int32)


@kernel
def find_slots(pixel: np.ndarray, nside: int, directory: np.ndarray) -> Slots:
    of_sample, seen = np.empty(pixel.size, np.int32), np.empty(pixel.size + 1, np.int32)
    bits, count = 4, _look_up(pixel, directory, of_sample, seen) if directory.size else -1
    # A great circle crosses 8 nside pixels.
    while (1 << bits) < min(32 * nside, 4 * pixel.size):
        bits += 1
    while count < 0:
        count = _visit(pixel, np.empty((1 << bits, 2), np.int32), bits, of_sample, seen)
        bits += 2
    return Slots(of_sample, seen[:count], _sort_order(seen[:count], 12 * nside * nside))


@kernel
def _look_up(pixel: np.ndarray, directory: np.ndarray, slot: np.ndarray, seen: np.ndarray) -> int:
    """Number the pixels, with no branch to mispredict, and leave the directory as it was."""
    count = 0
    for i in range(pixel.size):
        key = pixel[i]
        if key < 0:
            slot[i] = key
            continue
        known = directory[np.uint32(key)]
        slot[i] = directory[np.uint32(key)] = min(np.uint32(known), np.uint32(count))
        seen[np.uintp(count)] = key
        count += known < 0
    for key in seen[:count]:
        directory[np.uint32(key)] = -1
    return count


@kernel
def _visit(
    pixel: np.ndarray, table: np.ndarray, bits: int, slot: np.ndarray, seen: np.ndarray
) -> int:
    """Number the pixels through a hash table. Return how many, or −1 if the table is too small."""
    table[:] = -1
    count, mask = 0, np.uint32(len(table) - 1)
    for i in range(pixel.size):
        key = pixel[i]
        if key < 0:
            slot[i] = key
            continue
        place = np.uint32(np.uint32(key * 2654435761) >> np.uint32(32 - bits))
        while table[place, 0] != key:
            if table[place, 0] < 0:
                if 3 * count > len(table):
                    return -1
                table[place, 0], table[place, 1], seen[count] = key, count, key
                count += 1
            else:
                place = np.uint32((place + np.uint32(1)) & mask)
        slot[i] = table[place, 1]
    return count


@kernel
def _sort_order(keys: np.ndarray, limit: int) -> np.ndarray:
    """A radix sort: several times faster than argsort on keys this short."""
    source, target = np.empty(keys.size, np.int32), np.empty(keys.size, np.int32)
    for i in range(keys.size):
        source[i] = i
    places, mask, shift = np.empty(1 << _RADIX_BITS, np.int32), (1 << _RADIX_BITS) - 1, 0
    while limit >> shift:
        places[:] = 0
        for key in keys:
            places[(key >> shift) & mask] += 1
        total = 0
        for digit in range(places.size):
            places[digit], total = total, total + places[digit]
        for index in source:
            digit = (keys[np.uintp(index)] >> shift) & mask
            target[np.uintp(places[digit])] = index
            places[digit] += 1
        source, target, shift = target, source, shift + _RADIX_BITS
    return source


@inlined
def _usable(slot: int, flag: bool, signal: float) -> bool:
    return (slot >= 0) & (not flag) & (abs(signal) < np.inf)


@kernel
def bin_ring(
    located: Located,
    slots: Slots,
    signal: np.ndarray,
    flag: np.ndarray,
    first: int,
    last: int,
    has_dipole: bool,
    turn: complex,
    measure_noise: bool,
    row: np.record,
    entries: Entries,
    start: int,
) -> int:
    """Bin samples first:last into the entries from `start` on, and return where these end.

    turn is exp(2iγ) for a polarizer at γ from the located one. The ring's counts go to `row`.
    """
    slot, signal, flag = slots.of_sample[first:last], signal[first:last], flag[first:last]
    sums = np.zeros((slots.pixel.size, 8))
    row.flagged, row.gaps = _accumulate(located, first, slot, signal, flag, has_dipole, sums)
    hits = total = 0.0
    for k in range(len(sums)):
        hits, total = hits + sums[k, 0], total + sums[k, 1]
    row.not_finite = slot.size - row.flagged - int(hits)
    if not hits:
        return start
    row.hits, row.level = int(hits), total / hits
    row.stuck = row.hits if _is_constant(sums, row.level) else 0
    if measure_noise:
        row.noise_weight, row.noise_signal, row.noise_cross, row.noise_dipole = noise_sums(
            located, first, slot, signal, flag, has_dipole, len(sums)
        )
    return _emit(sums, slots.pixel, slots.order, row.level, turn, entries, start)


@kernel
def bin_columns(
    columns: np.ndarray,
    slots: Slots,
    signal: np.ndarray,
    flag: np.ndarray,
    means: np.ndarray,
    start: int,
) -> None:
    """The means of (columns, samples), in the order of the entries that `bin_ring` made."""
    slot, sums = slots.of_sample, np.zeros((slots.pixel.size, len(columns) + 1))
    for i in range(slot.size):
        if _usable(slot[i], flag[i], signal[i]):
            sums[slot[i], -1] += 1
            for c in range(len(columns)):
                sums[slot[i], c] += columns[c, i]
    for k in slots.order:
        if sums[k, -1]:
            for c in range(len(columns)):
                means[c, start] = sums[k, c] / sums[k, -1]
            start += 1


@kernel
def _is_constant(sums: np.ndarray, level: float) -> bool:
    visited = 0
    for k in range(len(sums)):
        if abs(sums[k, 1] - level * sums[k, 0]) > 1e-11 * abs(level * sums[k, 0]):
            return False
        visited += sums[k, 0] > 0
    return visited > 4


@kernel
def _accumulate(
    located: Located,
    first: int,
    slot: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    has_dipole: bool,
    sums: np.ndarray,
) -> tuple[int, int]:
    """Add one ring's usable samples to its pixels. Count the flagged ones, and the gaps."""
    cos, sin, solar = located.cos[first:], located.sin[first:], located.solar[first:]
    moving, coupling = located.moving[first:], located.coupling[first:]
    flagged, gaps, dropped, rows = 0, 0, -2, sums.reshape(-1, 1, QUAD)
    for i in range(slot.size):
        prefetch(signal, i + _SAMPLES_AHEAD)
        if not _usable(slot[i], flag[i], signal[i]):
            flagged, gaps, dropped = flagged + flag[i], gaps + (dropped < i - 1), i
            continue
        k = 2 * np.int64(np.uint32(slot[i]))
        store(rows, k, load(rows, k) + quad(1, signal[i], cos[i], sin[i]))
        if has_dipole:
            store(rows, k + 1, load(rows, k + 1) + quad(solar[i], moving[i], coupling[i], 0))
    return flagged, gaps


@kernel
def _emit(
    sums: np.ndarray,
    pixel: np.ndarray,
    order: np.ndarray,
    level: float,
    turn: complex,
    entries: Entries,
    start: int,
) -> int:
    pixels, hits, signal, cos, sin, solar, moving, coupling = entries
    end = np.uintp(start)
    for visit in order:
        k = np.uintp(visit)
        if sums[k, 0]:
            scale = 1 / sums[k, 0]
            weights = complex(sums[k, 2], sums[k, 3]) * turn
            pixels[end], hits[end], signal[end] = pixel[k], sums[k, 0], sums[k, 1] * scale - level
            cos[end], sin[end] = weights.real * scale, weights.imag * scale
            solar[end], moving[end] = sums[k, 4] * scale, sums[k, 5] * scale
            coupling[end] = np.rint(sums[k, 6] * scale * (1 / COUPLING_UNIT_K))
            end += np.uintp(1)
    return np.int64(end)  # type: ignore[return-value]


@kernel
def noise_sums(
    located: Located,
    first: int,
    slot: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    has_dipole: bool,
    slot_count: int,
) -> tuple[float, float, float, float]:
    """Sums that measure white noise, free of the sky, its gradients and slow drifts.

    A step from one sample to the next has lost the drifts. Two steps between the same two pixels
    hold the same sky, so their difference e is noise, and the curvature d of the dipole. Returns
    Σ var(e)/σ², Σe², Σed and Σd².
    """
    solar, moving = located.solar[first:], located.moving[first:]
    earlier = np.zeros(slot_count, np.int64)
    pairs, weight, ee, ed, dd = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(1, slot.size):
        if _usable(slot[i], flag[i], signal[i]) & _usable(slot[i - 1], flag[i - 1], signal[i - 1]):
            j, earlier[slot[i]] = earlier[slot[i]], i
            if j and slot[j - 1] == slot[i - 1]:
                e = signal[i] - signal[i - 1] - signal[j] + signal[j - 1]
                weight, ee, pairs = weight + (6 if j == i - 1 else 4), ee + e * e, pairs + 1
                if has_dipole:
                    d = (solar[i] - solar[i - 1]) - (solar[j] - solar[j - 1])
                    d += (moving[i] - moving[i - 1]) - (moving[j] - moving[j - 1])
                    ed, dd = ed + e * d, dd + d * d
                if pairs == _NOISE_PAIRS:
                    break
    return weight, ee, ed, dd
