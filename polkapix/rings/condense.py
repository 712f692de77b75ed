"""Kernels that turn samples, or entries, into the fewest entries that `cells` allows."""

from typing import Any, NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.lanes import QUAD, load, parts, quad, store, zero_like
from polkapix.rings.samples import sort_order

# A pool has at most so many cells, and gives its host at most this variance of the angles.
_POOLED_CELLS, _MOST_SPREAD = 16, 8.0
# So an entry's cosine or sine stays below this.
FARTHEST_ANGLE = 8


class Cells(NamedTuple):
    """`segment` is empty without short baselines. `values` is (k, entries), the signal first."""

    pixel: np.ndarray
    hits: np.ndarray
    cos: np.ndarray
    sin: np.ndarray
    segment: np.ndarray
    values: np.ndarray


@kernel
def regroup(
    source: Cells,
    bounds: np.ndarray,
    shift: int,
    least: np.ndarray,
    target: Cells,
    new_bounds: np.ndarray,
) -> None:
    """In ring r, the angles need an entry for each axis on which their variance passes least[r]."""
    for r in range(least.size):
        own = slice(bounds[r], bounds[r + 1])
        order = _cell_order(source.pixel[own], source.segment[own], shift)
        new_bounds[r + 1] = _condense(
            source, bounds[r], order, shift, least[r], target, new_bounds[r]
        )


@kernel
def _cell_order(pixel: np.ndarray, segment: np.ndarray, shift: int) -> np.ndarray:
    """By coarse pixel and then by baseline. Runs in one pixel are sorted as one."""
    places, ordered = np.empty(pixel.size, np.int32), not (shift and segment.size)
    for i in range(pixel.size):
        places[i] = i
    for i in range(pixel.size - 1):
        ordered &= pixel[i] <= pixel[i + 1]
    if ordered:
        return places
    keys, starts = np.empty(pixel.size + 1, np.int32), np.empty(pixel.size + 1, np.int32)
    largest, order = 0, np.empty(pixel.size + QUAD, np.int32)
    if shift and segment.size:
        for i in range(pixel.size):
            keys[i], largest = segment[i], max(largest, int(np.int64(segment[i])))
        places = sort_order(keys[: pixel.size], largest)
    runs, previous = 0, -1
    for i in range(pixel.size):
        parent = pixel[np.uintp(places[i])] >> shift
        keys[np.uintp(runs)], starts[np.uintp(runs)], largest = parent, i, max(largest, parent)
        runs, previous = runs + (parent != previous), parent
    starts[runs], filled = pixel.size, np.uintp(0)
    for run in sort_order(keys[:runs], largest):
        for i in range(np.uintp(starts[run]), np.uintp(starts[run + 1])):
            order[filled] = places[i]
            filled += np.uintp(1)
    return order[: pixel.size]


@inlined
def principal_axes(
    cc: float, cs: float, ss: float, least: float
) -> tuple[int, float, float, float, float]:
    """How many axes of the angles' scatter pass `least`, the first one, and each one's scatter."""
    if not cc + ss > least:
        return 0, 1.0, 0.0, np.inf, np.inf
    half = (cc - ss) / 2
    radius = np.sqrt(half * half + cs * cs)
    wide, narrow = (cc + ss) / 2 + radius, (cc + ss) / 2 - radius
    x, y = (half + radius + 1e-30, cs) if half >= 0 else (cs, radius - half)
    scale = 1 / np.sqrt(x * x + y * y)
    rank = int(wide > least) + int(narrow > least)
    return rank, x * scale, y * scale, wide if rank else np.inf, narrow if rank > 1 else np.inf


@kernel
def _condense(
    source: Cells, first: int, order: np.ndarray, shift: int, least: float, target: Cells, end: int
) -> int:
    """Write the cells of one ring from `end` on, and return where they end.

    A cell sums the quad (1, cos, sin, signal) over its hits: plain, times cos, times sin, and then
    times each further value.
    """
    (pixel, hits, cos, sin, segment, values), short = source, source.segment.size > 0
    signal, further, width = values[0], len(values) - 1, len(values) + 2
    sums, labels = np.zeros((_POOLED_CELLS * width, 1, QUAD)), np.zeros(_POOLED_CELLS, np.uint32)
    plane, shares = np.empty((3, 1, QUAD)), np.empty(_POOLED_CELLS)
    b, size, base = np.uintp(0), np.uintp(order.size), np.uintp(first)
    while b < size:
        i = base + np.uintp(order[b])
        parent, cell, kept = pixel[i] >> shift, 0, 0.0
        plain = by_cos = by_sin = zero_like(sums)
        # A new cell starts through `kept`, since a branch for it could not be foreseen.
        while True:
            c, s, row = np.float64(cos[i]), np.float64(sin[i]), cell * width
            own = np.float64(hits[i]) * quad(1, c, s, signal[i])
            plain, by_cos = kept * plain + own, kept * by_cos + c * own
            by_sin = kept * by_sin + s * own
            store(sums, row, plain)
            store(sums, row + 1, by_cos)
            store(sums, row + 2, by_sin)
            for k in range(further):
                added = np.float64(values[k + 1, i]) * own
                store(sums, row + 3 + k, kept * load(sums, row + 3 + k) + added)
            labels[np.uintp(cell)] = label = segment[i] if short else np.uint32(0)
            b += np.uintp(1)
            if b == size:
                break
            i = base + np.uintp(order[b])
            new = int(short and segment[i] != label)
            if (pixel[i] >> shift != parent) | (cell + new == _POOLED_CELLS):
                break
            cell, kept = cell + new, float(1 - new)
        low = 0
        while low <= cell:
            high = cell + 1
            while True:
                host, most, pooled, by_cos, by_sin = _pool(sums, width, low, high, least, shares)
                (_, cc, cs), (_, _, ss) = parts(by_cos), parts(by_sin)
                rank, ax, ay, wide, narrow = principal_axes(cc, cs, ss, least * pooled)
                overloaded = rank >= most or cc + ss > _MOST_SPREAD * most
                if not (rank and overloaded and high > low + 1):
                    break
                high = (low + high) // 2
            for j in range(low, high):
                place = end + j - low + rank * (j > host)
                _write_mean(sums, j * width, parent, labels[np.uintp(j)], target, place)
            if rank:
                along, across = 1 / np.sqrt(wide * most), 1 / np.sqrt(narrow * most)
                slopes = along * ax, along * ay, -across * ay, across * ax
                store(plane, 0, (1 / most) * load(sums, host * width))
                store(plane, 1, slopes[0] * by_cos + slopes[1] * by_sin)
                store(plane, 2, slopes[2] * by_cos + slopes[3] * by_sin)
                place = end + host - low
                _write_host(plane, rank, most, parent, labels[np.uintp(host)], target, place)
                for k in range(1, further + 1):
                    dc, ds = _value_scatter(sums, width, low, high, shares, k)
                    mean = sums[host * width + 2 + k, 0, 0] / most
                    u, v = slopes[0] * dc + slopes[1] * ds, slopes[2] * dc + slopes[3] * ds
                    for part in range(rank + 1):
                        _, at_u, at_v = _stand(part, rank, most)
                        target.values[k, place + part] = mean + at_u * u + at_v * v
            end, low = end + high - low + rank, high
    return end


@borrowing
def _pool(
    sums: np.ndarray, width: int, low: int, high: int, least: float, shares: np.ndarray
) -> tuple[int, float, float, Any, Any]:
    """Of the cells whose angles turn: the largest, its hits, all hits, and their summed scatter.

    Each cell's place in `shares` becomes 1 if it is among them, and 0 if not.
    """
    host, most, pooled = low, 0.0, 0.0
    by_cos = by_sin = zero_like(sums)
    for j in range(low, high):
        plain = load(sums, j * width)
        hits, c, s = parts(plain)
        own_cos = load(sums, j * width + 1) - (c * (1 / hits)) * plain
        own_sin = load(sums, j * width + 2) - (s * (1 / hits)) * plain
        shares[np.uintp(j)] = share = 1.0 * (parts(own_cos)[1] + parts(own_sin)[2] > least * hits)
        by_cos, by_sin, hits = by_cos + share * own_cos, by_sin + share * own_sin, share * hits
        host, most, pooled = j if hits > most else host, max(hits, most), pooled + hits
    return host, most, pooled, by_cos, by_sin


@borrowing
def _value_scatter(
    sums: np.ndarray, width: int, low: int, high: int, shares: np.ndarray, k: int
) -> tuple[float, float]:
    """The same scatter, of a further value against the cosine and the sine."""
    dc = ds = 0.0
    for j in range(low, high):
        hits, c, s = parts(load(sums, j * width))
        value, by_cos, by_sin = parts(load(sums, j * width + 2 + k))
        dc += shares[np.uintp(j)] * (by_cos - c * (value / hits))
        ds += shares[np.uintp(j)] * (by_sin - s * (value / hits))
    return dc, ds


@borrowing
def _write_mean(
    sums: np.ndarray, row: int, pixel: int, label: int, target: Cells, place: int
) -> None:
    out, at = np.uintp(place), np.uintp(row)
    hits, c, s = parts(load(sums, row))
    scale = 1 / hits
    target.pixel[out], target.hits[out] = pixel, hits
    target.cos[out], target.sin[out] = c * scale, s * scale
    target.values[0, out] = sums[at, 0, 3] * scale
    for k in range(1, len(target.values)):
        target.values[k, out] = sums[row + 2 + k, 0, 0] * scale
    if target.segment.size:
        target.segment[out] = label


@borrowing
def _write_host(
    plane: np.ndarray, rank: int, hits: float, pixel: int, label: int, target: Cells, place: int
) -> None:
    for part in range(rank + 1):
        out, (count, u, v) = np.uintp(place + part), _stand(part, rank, hits)
        target.pixel[out], target.hits[out] = pixel, count
        target.cos[out] = plane[0, 0, 1] + u * plane[1, 0, 1] + v * plane[2, 0, 1]
        target.sin[out] = plane[0, 0, 2] + u * plane[1, 0, 2] + v * plane[2, 0, 2]
        target.values[0, out] = plane[0, 0, 3] + u * plane[1, 0, 3] + v * plane[2, 0, 3]
        if target.segment.size:
            target.segment[out] = label


@inlined
def _stand(part: int, rank: int, hits: float) -> tuple[float, float, float]:
    """An entry's share of the hits, and its place on two axes along which they have variance 1."""
    one = np.floor(hits / (rank + 1))
    others = hits - one
    two, reach = np.floor(others / rank), np.sqrt(others / one)
    three = others - two
    height = np.sqrt(hits * three / (two * others))
    if part == 0:
        return one, reach, 0.0
    return (two, -1 / reach, height) if part == 1 else (three, -1 / reach, -height * two / three)
