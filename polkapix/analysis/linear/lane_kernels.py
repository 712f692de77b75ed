"""Loops over a table's entries, for LANES realizations at once.

Values are (entries, LANES). A sky, or its weighted sums, has the rows I, Q and U of each pixel.
"""

import numpy as np

from polkapix.analysis.linear.tables import ANGLE_UNIT, Table
from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import LANES, QUAD, four, load, store, zero_like
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.solve.sky_fit import span

_PIXELS_AT_ONCE = 128


@inlined
def _ask_ahead(sky: np.ndarray, pixel: np.ndarray, e: int) -> None:
    soon = 3 * LANES * np.int64(upcoming(pixel, e))
    for k in range(3):
        prefetch(sky, soon + k * LANES)


@kernel
def add_to_pixels(table: Table, weight: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """AᵀN⁻¹, for each baseline's weight per sample."""
    first, efficiency, bounds, pixel, hits, angles, _ = table
    unit = efficiency * ANGLE_UNIT
    for r in range(bounds.size - 1):
        own = weight[first + r]
        if own == 0:
            continue
        for e in span(bounds, r):
            _ask_ahead(sums, pixel, e)
            row, weighted = 3 * np.int64(pixel[e]), (own * hits[e]) * load(values, e)
            store(sums, row, load(sums, row) + weighted)
            store(sums, row + 1, load(sums, row + 1) + (unit * angles[e, 0]) * weighted)
            store(sums, row + 2, load(sums, row + 2) + (unit * angles[e, 1]) * weighted)


@kernel
def observe(table: Table, sky: np.ndarray, values: np.ndarray) -> None:
    _, efficiency, _, pixel, _, angles, _ = table
    unit = efficiency * ANGLE_UNIT
    for e in range(pixel.size):
        _ask_ahead(sky, pixel, e)
        row = 3 * np.int64(pixel[e])
        q, u = unit * angles[e, 0], unit * angles[e, 1]
        store(values, e, load(sky, row) + q * load(sky, row + 1) + u * load(sky, row + 2))


@kernel
def observe_fields(
    pixel: np.ndarray, shift: int, factors: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """Σ_k factors[e, k] · fields[pixel[e] >> shift, k]; the fields are (pixels, k, LANES)."""
    count, values = factors.shape[1], np.zeros((pixel.size, LANES))
    flat, quads = fields.reshape(-1), values.reshape(-1, 1, QUAD)
    for e in range(pixel.size):
        soon, at = count * LANES * (upcoming(pixel, e) >> shift), count * (pixel[e] >> shift)
        prefetch(flat, soon)
        prefetch(flat, soon + count * LANES - 1)
        low = high = zero_like(quads)
        for k in range(count):
            factor, first = np.float64(factors[e, k]), LANES * (at + k)
            low, high = low + factor * four(flat, first), high + factor * four(flat, first + QUAD)
        store(quads, 2 * e, low)
        store(quads, 2 * e + 1, high)
    return values


@kernel
def add_to_segments(
    table: Table,
    segment: np.ndarray,
    used: np.ndarray,
    values: np.ndarray,
    sign: float,
    sums: np.ndarray,
) -> None:
    """Σ hits · values, over the pixels that are used."""
    pixel, hits = table.pixel, table.hits
    for e in range(pixel.size):
        if used[np.uintp(pixel[e])]:
            store(sums, segment[e], load(sums, segment[e]) + (sign * hits[e]) * load(values, e))


@kernel
def add_products(
    table: Table, columns: np.ndarray, values: np.ndarray, sign: float, sums: np.ndarray
) -> None:
    """Σ hits · column · values. `sums` has a row for each baseline's every column."""
    bounds, hits, count = table.bounds, table.hits, columns.shape[1]
    for r in range(bounds.size - 1):
        for k in range(count):
            total, row = zero_like(values), (table.first + r) * count + k
            for e in span(bounds, r):
                total = total + (np.float64(hits[e]) * columns[e, k]) * load(values, e)
            store(sums, row, load(sums, row) + sign * total)


@kernel
def subtract_levels(segment: np.ndarray, levels: np.ndarray, values: np.ndarray) -> None:
    for e in range(segment.size):
        store(values, e, load(values, e) - load(levels, segment[e]))


@kernel
def subtract_columns(
    table: Table, columns: np.ndarray, amplitudes: np.ndarray, values: np.ndarray
) -> None:
    """`amplitudes` has a row for each baseline's every column."""
    bounds, count = table.bounds, columns.shape[1]
    for r in range(bounds.size - 1):
        row = (table.first + r) * count
        for e in span(bounds, r):
            left = load(values, e)
            for k in range(count):
                left = left - np.float64(columns[e, k]) * load(amplitudes, row + k)
            store(values, e, left)


@kernel
def merged(hits: np.ndarray, values: np.ndarray, coarse_hits: np.ndarray) -> np.ndarray:
    """A coarse entry is the run of fine ones that makes up its hits."""
    means, e = np.empty((coarse_hits.size, LANES)), 0
    for out in range(coarse_hits.size):
        count, total = 0.0, zero_like(values)
        while np.float32(count) < coarse_hits[out] and e < hits.size:
            count, total = count + hits[e], total + np.float64(hits[e]) * load(values, e)
            e += 1
        store(means, out, (1 / count) * total)
    return means


@kernel
def impose_means(
    hits: np.ndarray, values: np.ndarray, coarse_hits: np.ndarray, means: np.ndarray
) -> None:
    """Shift each run of fine entries, so that `merged` gives these means."""
    e = 0
    for out in range(coarse_hits.size):
        count, total, first = 0.0, zero_like(values), e
        while np.float32(count) < coarse_hits[out] and e < hits.size:
            count, total = count + hits[e], total + np.float64(hits[e]) * load(values, e)
            e += 1
        shift = load(means, out) - (1 / count) * total
        for i in range(first, e):
            store(values, i, load(values, i) + shift)


@kernel
def fit_sky(
    pixels: np.ndarray,
    patch: np.ndarray,
    by_pixel: np.ndarray,
    by_patch: np.ndarray,
    sums: np.ndarray,
    sky: np.ndarray,
) -> None:
    """(AᵀN⁻¹A)⁻¹, from the factors of a `SkyFit`. Pixels that are left out keep their zeros."""
    for g in range(patch.size - 1):
        patch_q = patch_u = zero_like(sums)
        for p in span(patch, g):
            if by_pixel[p, 0] > 0:
                row = 3 * pixels[p]
                patch_q = patch_q + (load(sums, row + 1) - by_pixel[p, 1] * load(sums, row))
                patch_u = patch_u + (load(sums, row + 2) - by_pixel[p, 2] * load(sums, row))
        q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            if by_pixel[p, 0] > 0:
                row = 3 * pixels[p]
                mean = by_pixel[p, 0] * load(sums, row)
                store(sky, row, mean - by_pixel[p, 1] * q - by_pixel[p, 2] * u)
                store(sky, row + 1, q)
                store(sky, row + 2, u)


@kernel
def add_maps(
    covariance: np.ndarray, sums: np.ndarray, sign: float, maps: np.ndarray, low: int, high: int
) -> None:
    """Add the covariance times the sums to maps of (LANES, 3, npix). UNSEEN counts as 0."""
    known, solved = np.empty(6), np.empty((3 * _PIXELS_AT_ONCE, LANES))
    for first in range(low, high, _PIXELS_AT_ONCE):
        count = min(_PIXELS_AT_ONCE, high - first)
        for p in range(count):
            for k in range(6):
                value = covariance[k, first + p]
                known[k] = sign * value if value > -1e30 else 0.0
            row = 3 * (first + p)
            i, q, u = load(sums, row), load(sums, row + 1), load(sums, row + 2)
            store(solved, 3 * p, known[0] * i + known[1] * q + known[2] * u)
            store(solved, 3 * p + 1, known[1] * i + known[3] * q + known[4] * u)
            store(solved, 3 * p + 2, known[2] * i + known[4] * q + known[5] * u)
        for lane in range(LANES):
            for k in range(3):
                for p in range(count):
                    maps[lane, k, first + p] += solved[3 * p + k, lane]


@kernel
def in_ring_order(pixel: np.ndarray, cursor: np.ndarray) -> np.ndarray:
    """Where the next entries of the rings lie among the sorted ones, whose sort this replays."""
    places = np.empty(pixel.size, np.int64)
    for e in range(pixel.size):
        places[e] = cursor[pixel[e]]
        cursor[pixel[e]] += 1
    return places
