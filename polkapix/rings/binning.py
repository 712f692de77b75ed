"""Kernels that compress located samples to one entry per ring and pixel."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import QUAD, four, load, quad, store, transposed
from polkapix.kernels.prefetch import prefetch
from polkapix.rings.cuts.frozen import mark_frozen
from polkapix.rings.cuts.jumps import may_jump
from polkapix.rings.cuts.suspects import note_suspects
from polkapix.rings.differences import measure_scatter
from polkapix.rings.rings import COUPLING_UNIT_K, WIDEST_CIRCLE_RAD, Entries
from polkapix.rings.samples import Samples, probe_at, sort_order, usable

_FIT_PROBES, _STEP_PROBES, _FAR_IN_STEPS = 32, 8, 1e4
_SAMPLES_AHEAD = 256
_RUN = 64
# With fewer, the pixels' means cannot show that a ring is steady.
_LEAST_SCREENED_TURNS = 1.5
_NO_TERMS = (np.float32(0),) * 3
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
    return Slots(of_sample, seen[:count], sort_order(seen[:count], 12 * nside * nside))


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
def bin_ring(
    samples: Samples,
    slots: Slots,
    turn: complex,
    measure_noise: bool,
    smooth: bool,
    row: np.record,
    entries: Entries,
    start: int,
) -> int:
    """Bin a ring into the entries from `start` on, and return where these end.

    turn is exp(2iγ) for a polarizer at γ from the located one. `row` has the ring's pace, and gets
    its counts. measure_noise adds what an estimate of σ needs, and `smooth` says that the sky
    varies inside its pixels.
    """
    sums, (base, gain) = np.zeros((slots.pixel.size, 8)), _rough_fit(samples)
    row.flagged, row.gaps = _accumulate(samples, base, gain, sums)
    hits = total = 0.0
    for k in range(len(sums)):
        hits, total = hits + sums[k, 0], total + sums[k, 1]
    row.not_finite = samples.slot.size - row.flagged - int(hits)
    if not hits:
        return start
    row.hits, row.level = int(hits), total / hits
    row.stuck = row.hits if _is_constant(sums, row.level, samples.has_dipole) else 0
    measure_scatter(samples, len(sums), gain, measure_noise, smooth, row)
    scatter = np.empty(len(sums))
    end, total = _emit(sums, slots, row.level, turn, base, gain, entries, start, scatter)
    _screen(entries.hits[start:end], entries.signal[start:end], scatter, total, samples.signal, row)
    note_suspects(entries, start, end, gain, row)
    row.spread = np.sqrt(max(total, 0) / max(row.hits - (end - start), 1))
    turns = samples.slot.size * row.spin_rate * row.sample_interval / (2 * np.pi)
    row.unsteady = (
        not (row.wander <= WIDEST_CIRCLE_RAD and turns > _LEAST_SCREENED_TURNS)
        or may_jump(samples, sums, gain)
        or mark_frozen(samples, np.empty(0, np.bool_)) > 0
    )
    return end


@kernel
def _rough_fit(samples: Samples) -> tuple[float, float]:
    """The constant and the gain of the dipole that fit a few samples."""
    slot, signal, flag, located, has_dipole = samples
    count, origin, y, d, yd, dd = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for probe in range(min(_FIT_PROBES if has_dipole else 3, slot.size)):
        i = probe_at(probe, _FIT_PROBES if has_dipole else 3, slot.size)
        if usable(slot[i], flag[i], signal[i]):
            origin = origin if count else signal[i]
            dipole = np.float64(located.solar[i]) + located.moving[i] if has_dipole else 0.0
            count, y, d = count + 1, y + (signal[i] - origin), d + dipole
            yd, dd = yd + (signal[i] - origin) * dipole, dd + dipole * dipole
    if not count:
        return 0.0, 0.0
    variance = dd - d * d / count
    gain = (yd - y * d / count) / variance if variance > 1e-9 * dd else 0.0
    return origin + (y - gain * d) / count, gain


@kernel
def _screen(
    hits: np.ndarray,
    means: np.ndarray,
    scatter: np.ndarray,
    total: float,
    signal: np.ndarray,
    row: np.record,
) -> None:
    """Call the ring uneven if an entry scatters more than the rest, or lies far beyond them."""
    # As integers, magnitudes keep their order, and a loop for their largest vectorizes.
    bits, largest = means.view(np.int32), np.zeros(2, np.int32)
    extreme = brightest = np.int32(0)
    for k in range(hits.size):
        size = np.int32(bits[k] & np.int32(0x7FFFFFFF))
        extreme, brightest = (
            max(extreme, size),
            max(brightest, size if hits[k] > 1 else np.int32(0)),
        )
    largest[0], largest[1] = extreme, brightest
    farthest, row.brightest = np.float64(largest.view(np.float32)[0]), largest.view(np.float32)[1]
    variance, odd = total / max(row.hits - hits.size, 1) + (1e-5 * farthest) ** 2, 0
    for k in range(hits.size):
        # χ² passes this once in a few million times.
        odd += scatter[k] > variance * min(2.0 * hits[k] + 37, 1.25 * hits[k] + 77)
    # A long run of fill values raises every pixel's scatter, but leaves most steps small.
    small = 0
    for probe in range(_STEP_PROBES if signal.size > 1 else 0):
        i = probe_at(probe, _STEP_PROBES, signal.size - 1)
        small += _FAR_IN_STEPS * abs(signal[i + 1] - signal[i]) < farthest
    row.uneven = odd > 0 or small > _STEP_PROBES // 4 or not variance < np.inf


@kernel
def bin_columns(
    samples: Samples, slots: Slots, columns: np.ndarray, means: np.ndarray, start: int
) -> None:
    """The means of (columns, samples), in the order of the entries that `bin_ring` made."""
    slot, signal, flag, _, _ = samples
    sums = np.zeros((slots.pixel.size, len(columns) + 1))
    for i in range(slot.size):
        if usable(slot[i], flag[i], signal[i]):
            sums[slot[i], -1] += 1
            for c in range(len(columns)):
                sums[slot[i], c] += columns[c, i]
    for k in slots.order:
        if sums[k, -1]:
            for c in range(len(columns)):
                means[c, start] = sums[k, c] / sums[k, -1]
            start += 1


@kernel
def _is_constant(sums: np.ndarray, level: float, has_dipole: bool) -> bool:
    visited = 0
    for k in range(len(sums)):
        if abs(sums[k, 1] - level * sums[k, 0]) > 1e-11 * abs(level * sums[k, 0]):
            return False
        visited += sums[k, 0] > 0
    return visited > (1 if has_dipole else 4)


@kernel
def _accumulate(samples: Samples, base: float, gain: float, sums: np.ndarray) -> tuple[int, int]:
    """Add one ring's usable samples to its pixels. Count the flagged ones, and the gaps.

    A pixel sums 1, the signal, cos, sin, the dipole terms, and the square of the signal less
    `_rough_fit`.
    """
    slot, signal, flag, (_, cos, sin, solar, moving, coupling), has_dipole = samples
    flagged, gaps, dropped, rows, flat = 0, 0, -2, sums.reshape(-1, 1, QUAD), sums.reshape(-1)
    ones, bases = quad(1, 1, 1, 1), quad(base, base, base, base)
    for first in range(0, slot.size, _RUN):
        start, sound = np.uintp(first), first + _RUN <= slot.size
        for ahead in range(0, _RUN, 8):
            prefetch(signal, first + ahead + _SAMPLES_AHEAD)
        if sound:
            for j in range(np.uintp(_RUN)):
                sound &= usable(slot[start + j], flag[start + j], signal[start + j])
        # The usual run has no sample to drop, and goes four samples at a time.
        for i in range(first, first + _RUN * sound, QUAD):
            ys = four(signal, i)
            leading = transposed(ones, ys, four(cos, i), four(sin, i))
            if has_dipole:
                solars, movings = four(solar, i), four(moving, i)
                rests = ys - bases - gain * (solars + movings)
                trailing = transposed(solars, movings, four(coupling, i), rests * rests)
                for lane in range(QUAD):
                    k = 2 * np.int64(np.uint32(slot[np.uintp(i + lane)]))
                    store(rows, k, load(rows, k) + leading[lane])
                    store(rows, k + 1, load(rows, k + 1) + trailing[lane])
            else:
                for lane in range(QUAD):
                    k = 2 * np.int64(np.uint32(slot[np.uintp(i + lane)]))
                    store(rows, k, load(rows, k) + leading[lane])
                    flat[np.uintp(QUAD * k + 7)] += (signal[np.uintp(i + lane)] - base) ** 2
        for i in range(first + _RUN * sound, min(first + _RUN, slot.size)):
            if not usable(slot[i], flag[i], signal[i]):
                flagged, gaps, dropped = flagged + flag[i], gaps + (dropped < i - 1), i
                continue
            k, rest = 2 * np.int64(np.uint32(slot[i])), signal[i] - base
            store(rows, k, load(rows, k) + quad(1, signal[i], cos[i], sin[i]))
            terms = solar[i], moving[i], coupling[i]
            fixed, varying, coupled = terms if has_dipole else _NO_TERMS
            rest -= gain * (np.float64(fixed) + varying)
            store(rows, k + 1, load(rows, k + 1) + quad(fixed, varying, coupled, rest * rest))
    return flagged, gaps


@kernel
def _emit(
    sums: np.ndarray,
    slots: Slots,
    level: float,
    turn: complex,
    base: float,
    gain: float,
    entries: Entries,
    start: int,
    scatter: np.ndarray,
) -> tuple[int, float]:
    """Also fill `scatter` with each entry's sum of squares about its mean, and return their sum."""
    pixels, hits, signal, cos, sin, solar, moving, coupling = entries
    pixel, end, total = slots.pixel, np.uintp(start), 0.0
    for visit in slots.order:
        k = np.uintp(visit)
        count, y, c, s = sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3]
        fixed, varying, coupled, squares = sums[k, 4], sums[k, 5], sums[k, 6], sums[k, 7]
        if count:
            scale, weights = 1 / count, complex(c, s) * turn
            pixels[end], hits[end], signal[end] = pixel[k], count, y * scale - level
            cos[end], sin[end] = weights.real * scale, weights.imag * scale
            solar[end], moving[end] = fixed * scale, varying * scale
            coupling[end] = np.rint(coupled * scale * (1 / COUPLING_UNIT_K))
            rest = y - base * count - gain * (fixed + varying)
            scatter[end - np.uintp(start)] = squares = squares - rest * rest * scale
            end, total = end + np.uintp(1), total + squares
    return np.int64(end), total  # type: ignore[return-value]
