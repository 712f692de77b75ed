"""Kernels that compress located samples to one entry per ring and pixel."""

from typing import NamedTuple

import numpy as np

from polkapix.compiled import inlined, kernel
from polkapix.rings.rings import COUPLING_UNIT_K, Entries
from polkapix.sphere.pointing import Located

_NOISE_PAIRS = 1024
_RADIX_BITS = 10


class Slots(NamedTuple):
    """The pixels that each ring visits. Detectors that share their pointing share this.

    Ring r has the pixels pixel[bounds[r]:bounds[r + 1]], in the order of first visit; `order`
    sorts them. of_sample is a sample's place in its ring's list, or its pixel's negative code.
    """

    of_sample: np.ndarray
    pixel: np.ndarray
    order: np.ndarray
    bounds: np.ndarray


@kernel
def find_slots(pixel: np.ndarray, first: np.ndarray, last: np.ndarray, nside: int) -> Slots:
    """Ring r has the samples first[r]:last[r]."""
    of_sample = np.empty(pixel.size, np.int32)
    seen, order = np.empty(pixel.size, np.int32), np.empty(pixel.size, np.int32)
    bounds = np.zeros(first.size + 1, np.int64)
    bits = 10
    while (1 << bits) < min(32 * nside, 4 * pixel.size):
        bits += 1
    table = np.empty((1 << bits, 2), np.int32)
    for r in range(first.size):
        samples, start = slice(first[r], last[r]), bounds[r]
        count = -1
        while count < 0:
            count = _visit(pixel[samples], table, bits, of_sample[samples], seen[start:])
            if count < 0:
                bits += 1
                table = np.empty((1 << bits, 2), np.int32)
        bounds[r + 1] = start + count
        _sort_order(seen[start : start + count], 12 * nside * nside, order[start : start + count])
    return Slots(of_sample, seen[: bounds[-1]], order[: bounds[-1]], bounds)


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
def _sort_order(keys: np.ndarray, limit: int, order: np.ndarray) -> None:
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
        for i in source:
            digit = (keys[np.uintp(i)] >> shift) & mask
            target[np.uintp(places[digit])] = i
            places[digit] += 1
        source, target, shift = target, source, shift + _RADIX_BITS
    for i in range(keys.size):
        order[i] = source[i]


@inlined
def _usable(slot: int, flag: bool, signal: float) -> bool:
    return (slot >= 0) & (not flag) & (abs(signal) < np.inf)


@kernel
def bin_rings(
    located: Located,
    slots: Slots,
    signal: np.ndarray,
    flag: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    has_dipole: bool,
    turn: complex,
    table: np.ndarray,
    entries: Entries,
) -> np.ndarray:
    """Fill `entries` and the counts in `table`, and return the rings' bounds.

    turn is exp(2iγ) for a polarizer at γ from the located one.
    """
    bounds = np.zeros(first.size + 1, np.int64)
    for r in range(first.size):
        samples, visited = slice(first[r], last[r]), slice(slots.bounds[r], slots.bounds[r + 1])
        slot, row = slots.of_sample[samples], table[r]
        sums = np.zeros((slots.bounds[r + 1] - slots.bounds[r], 8))
        row.flagged = _accumulate(
            located, first[r], slot, signal[samples], flag[samples], has_dipole, sums
        )
        hits, total, lowest, highest = 0.0, 0.0, np.inf, -np.inf
        for k in range(len(sums)):
            if sums[k, 0]:
                hits, total, mean = hits + sums[k, 0], total + sums[k, 1], sums[k, 1] / sums[k, 0]
                lowest, highest = min(lowest, mean), max(highest, mean)
        row.not_finite = slot.size - row.flagged - int(hits)
        bounds[r + 1] = bounds[r]
        # A signal that does not follow the dipole around the sky is a dead read-out.
        if has_dipole and hits > 16 and len(sums) > 16 and highest - lowest <= 1e-13 * abs(lowest):
            row.stuck = int(hits)
        elif hits:
            row.hits, row.level = int(hits), total / hits
            pixel, order = slots.pixel[visited], slots.order[visited]
            bounds[r + 1] = _emit(sums, pixel, order, row.level, turn, entries, bounds[r])
            row.noise_weight, row.noise_signal, row.noise_cross, row.noise_dipole = noise_sums(
                located, first[r], slot, signal[samples], flag[samples], has_dipole, len(sums)
            )
    return bounds


@kernel
def _accumulate(
    located: Located,
    first: int,
    slot: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    has_dipole: bool,
    sums: np.ndarray,
) -> int:
    """Add one ring's usable samples to its pixels, and return how many were flagged."""
    cos, sin, solar = located.cos[first:], located.sin[first:], located.solar[first:]
    moving, coupling = located.moving[first:], located.coupling[first:]
    flagged, flat = 0, sums.reshape(-1)
    for i in range(slot.size):
        if not _usable(slot[i], flag[i], signal[i]):
            flagged += flag[i]
            continue
        k = 8 * np.int64(np.uint32(slot[i]))
        flat[k] += 1
        flat[k + 1] += signal[i]
        flat[k + 2] += cos[i]
        flat[k + 3] += sin[i]
        if has_dipole:
            flat[k + 4] += solar[i]
            flat[k + 5] += moving[i]
            flat[k + 6] += coupling[i]
    return flagged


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
