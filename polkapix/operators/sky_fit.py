"""Kernels for Z = 1 − A (AᵀN⁻¹A)⁻¹ AᵀN⁻¹, which takes the best-fitting sky out of entries.

Intensity is fitted in each pixel, and Q and U in each patch: a run of NESTED pixels.
"""

from typing import Any, NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, inlined, kernel
from polkapix.kernels.lanes import load, parts, quad, response, store, zero_like
from polkapix.kernels.prefetch import prefetch
from polkapix.model.harmonics import ARCS
from polkapix.model.stokes import inverse_2x2, well_conditioned
from polkapix.operators.interface import Summand, add_by_column, summed_at

# While a pixel's entries are read again from the cache, memory is free to bring later pixels'.
_ENTRIES_AHEAD = 256


class SkyFit(NamedTuple):
    """(AᵀN⁻¹A)⁻¹ in factors, beside the entries that it belongs to.

    Patch g has the pixels patch[g]:patch[g + 1], and pixel p the entries start[p]:start[p + 1].
    by_pixel: 1/Σw, or 0 for a pixel that is left out, then the means of q and u.
    by_patch: the inverse of the Schur complement, (qq, qu, uu); 0 without polarization.
    """

    geometry: np.ndarray
    start: np.ndarray
    patch: np.ndarray
    by_pixel: np.ndarray
    by_patch: np.ndarray


@inlined
def span(bounds: np.ndarray, i: int) -> range:
    """Unsigned, which spares each use as an index a test for negative values."""
    return range(np.uintp(bounds[i]), np.uintp(bounds[np.intp(i) + 1]))


@borrowing
def _segment(geometry: np.ndarray, arcs: np.ndarray | None, e: int) -> int:
    """Its ring, or else its arc of that ring; see `RingTerms.arcs`."""
    if arcs is None:
        return geometry[e].segment
    return np.uint32(geometry[e].segment * ARCS + arcs[e])  # type: ignore[return-value]


@kernel
def factorize(
    fit: SkyFit,
    arcs: np.ndarray | None,
    weight: np.ndarray,
    allowed: np.ndarray,
    polarized: bool,
    first: int,
    last: int,
    totals: np.ndarray,
    free_by_entry: np.ndarray,
) -> None:
    """Fill the factors of patches first:last, which start as zeros.

    Adds to each segment's `totals`, over the entries that stay in: hits, hits · free and free,
    where free is the entry's diagonal element of Z.
    """
    geometry, start, patch, by_pixel, by_patch = fit
    for g in range(first, last):
        total = total_q = total_u = qq = qu = uu = 0.0
        for p in span(patch, g):
            if not allowed[p]:
                continue
            w = wq = wu = 0.0
            for e in span(start, p):
                entry = geometry[e]
                own, per_hit = weight[entry.segment], 1.0 / entry.hits
                q, u = own * entry.hits_q, own * entry.hits_u
                w, wq, wu = w + own * entry.hits, wq + q, wu + u
                qq += q * entry.hits_q * per_hit
                qu += q * entry.hits_u * per_hit
                uu += u * entry.hits_u * per_hit
            if w > 0:
                by_pixel[p, 0], by_pixel[p, 1], by_pixel[p, 2] = 1 / w, wq / w, wu / w
                total, total_q, total_u = total + w, total_q + wq, total_u + wu
                qq, qu, uu = qq - wq * wq / w, qu - wq * wu / w, uu - wu * wu / w
        if polarized and total > 0:
            if not well_conditioned(
                total_q / total, total_u / total, qq / total, qu / total, uu / total
            ):
                for p in span(patch, g):
                    by_pixel[p, 0] = 0
                continue
            by_patch[g, 0], by_patch[g, 1], by_patch[g, 2] = inverse_2x2(qq, qu, uu)
        qq, qu, uu = by_patch[g, 0], by_patch[g, 1], by_patch[g, 2]
        for p in span(patch, g):
            inverse, mean_q, mean_u = by_pixel[p, 0], by_pixel[p, 1], by_pixel[p, 2]
            if inverse == 0:
                continue
            for e in span(start, p):
                entry = geometry[e]
                segment, hits = _segment(geometry, arcs, e), np.float64(entry.hits)
                q, u = entry.hits_q * (1 / hits) - mean_q, entry.hits_u * (1 / hits) - mean_u
                variance = inverse + q * (qq * q + 2 * qu * u) + uu * u * u
                free = 1 - weight[entry.segment] * hits * variance
                totals[segment, 0] += hits
                totals[segment, 1] += hits * free
                totals[segment, 2] += free
                if free_by_entry.size:
                    free_by_entry[e] = free


@kernel
def pixel_moments(
    geometry: np.ndarray,
    pixels: np.ndarray,
    start: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    first: int,
    last: int,
) -> None:
    """See `EntryTable.pixel_moments`."""
    for p in range(first, last):
        w = wq = wu = wy = qq = qu = uu = qy = uy = 0.0
        for e in span(start, p):
            entry, y = geometry[e], values[e]
            own, per_hit = weight[entry.segment], 1.0 / entry.hits
            q, u = own * entry.hits_q, own * entry.hits_u
            w, wq, wu, wy = w + own * entry.hits, wq + q, wu + u, wy + own * entry.hits * y
            qq, qu = qq + q * entry.hits_q * per_hit, qu + q * entry.hits_u * per_hit
            uu, qy, uy = uu + u * entry.hits_u * per_hit, qy + q * y, uy + u * y
        if w > 0:
            q, u, y, row = wq / w, wu / w, wy / w, sums[pixels[p]]
            row[0], row[1], row[2], row[3] = q, u, y, w
            row[4], row[5], row[6] = qq - wq * q, qu - wq * u, uu - wu * u
            row[7], row[8] = qy - wq * y, uy - wu * y


@inlined
def _patch_sky(by_patch: np.ndarray, g: int, patch_q: Any, patch_u: Any) -> tuple[Any, Any]:
    """A patch's Q and U, from its weighted sums with each pixel's intensity taken out."""
    qq, qu, uu = by_patch[g, 0], by_patch[g, 1], by_patch[g, 2]
    return qq * patch_q + qu * patch_u, qu * patch_q + uu * patch_u


@inlined
def _seen(entry: np.record, sky_i: Any, sky_q: Any, sky_u: Any) -> Any:
    """The sum of the sky over an entry's hits."""
    polarized = np.float64(entry.hits_q) * sky_q + np.float64(entry.hits_u) * sky_u
    return np.float64(entry.hits) * sky_i + polarized


@inlined
def _added(entry: np.record, value: Any, sums: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
    """The transpose of `_seen`."""
    return (
        sums[0] + np.float64(entry.hits) * value,
        sums[1] + np.float64(entry.hits_q) * value,
        sums[2] + np.float64(entry.hits_u) * value,
    )


@kernel
def sweep(
    fit: SkyFit,
    arcs: np.ndarray | None,
    weight: np.ndarray,
    summand: Summand,
    sky: np.ndarray,
    first: int,
    last: int,
    scratch: np.ndarray,
    by_segment: np.ndarray,
    by_group: np.ndarray,
) -> None:
    """Add weight · hits · Zv to each segment's sum, and that times each column to its group's.

    Unless `sky` is empty, each pixel's I, Q and U go to its row, and Zv to the summand's values.
    Zv is 0 in a pixel that is left out.
    """
    geometry, start, patch, by_pixel, by_patch = fit
    values, _, columns, first_row, _ = summand
    zero, in_place = zero_like(scratch), sky.size > 0
    for g in range(first, last):
        patch_q = patch_u = zero
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            total = zero, zero, zero
            for e in span(start, p):
                ring_row = geometry[e].segment
                v = summed_at(summand, e, ring_row, _segment(geometry, arcs, e))
                total = _added(geometry[e], weight[ring_row] * v, total)
            store(scratch, np.intp(p) - patch[g], by_pixel[p, 0] * total[0])
            patch_q = patch_q + (total[1] - by_pixel[p, 1] * total[0])
            patch_u = patch_u + (total[2] - by_pixel[p, 2] * total[0])
        sky_q, sky_u = _patch_sky(by_patch, g, patch_q, patch_u)
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                for e in span(start, p):
                    if in_place:
                        store(values, e, zero)
                continue
            sky_i = load(scratch, np.intp(p) - patch[g])
            sky_i = sky_i - by_pixel[p, 1] * sky_q - by_pixel[p, 2] * sky_u
            if in_place:
                _keep_sky(sky, p, scratch, sky_i, sky_q, sky_u)
            for e in span(start, p):
                prefetch(geometry, np.intp(e) + _ENTRIES_AHEAD)
                entry, segment = geometry[e], _segment(geometry, arcs, e)
                ring_row, hits = entry.segment, np.float64(entry.hits)
                left = hits * summed_at(summand, e, ring_row, segment)
                left = left - _seen(entry, sky_i, sky_q, sky_u)
                if in_place:
                    store(values, e, (1 / hits) * left)
                left = weight[ring_row] * left
                store(by_segment, segment, load(by_segment, segment) + left)
                if columns.size:
                    add_by_column(by_group, np.uintp(first_row[ring_row]), columns, e, left)


@borrowing
def _keep_sky(sky: np.ndarray, p: int, like: np.ndarray, i: Any, q: Any, u: Any) -> None:
    if like.ndim == 1:
        sky[p, 0], sky[p, 1], sky[p, 2] = i, q, u


@kernel
def fit_levels_in_lanes(
    fit: SkyFit,
    arcs: np.ndarray | None,
    weighted: np.ndarray,
    first: int,
    last: int,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fit the sky to LANES sets of segment levels, and add Σ hits · that sky to each segment."""
    geometry, start, patch, by_pixel, by_patch = fit
    zero = zero_like(weighted)
    for g in range(first, last):
        patch_q = patch_u = zero
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            total = zero, zero, zero
            for e in span(start, p):
                total = _added(geometry[e], load(weighted, _segment(geometry, arcs, e)), total)
            store(scratch, np.intp(p) - patch[g], by_pixel[p, 0] * total[0])
            patch_q = patch_q + (total[1] - by_pixel[p, 1] * total[0])
            patch_u = patch_u + (total[2] - by_pixel[p, 2] * total[0])
        sky_q, sky_u = _patch_sky(by_patch, g, patch_q, patch_u)
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            sky_i = load(scratch, np.intp(p) - patch[g])
            sky_i = sky_i - by_pixel[p, 1] * sky_q - by_pixel[p, 2] * sky_u
            for e in span(start, p):
                prefetch(geometry, np.intp(e) + _ENTRIES_AHEAD)
                segment = _segment(geometry, arcs, e)
                store(sums, segment, load(sums, segment) + _seen(geometry[e], sky_i, sky_q, sky_u))


@kernel
def fit_levels(
    fit: SkyFit,
    arcs: np.ndarray | None,
    weighted: np.ndarray,
    first: int,
    last: int,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The same for one set of levels, which is most of all solving, on vectors of I, Q and U.

    Each segment's quad in `sums` gets the three terms, for the caller to add up.
    """
    geometry, start, patch, by_pixel, by_patch = fit
    for g in range(first, last):
        patch_q = patch_u = 0.0
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            # Two sums, so that an addition need not wait for the one before.
            even = odd = zero_like(sums)
            for e in span(start, p):
                level = weighted[_segment(geometry, arcs, e)]
                even, odd = odd, even + level * response(geometry, e)
            sum_i, sum_q, sum_u = parts(even + odd)
            scratch[np.uintp(np.intp(p) - patch[g])] = by_pixel[p, 0] * sum_i
            patch_q += sum_q - by_pixel[p, 1] * sum_i
            patch_u += sum_u - by_pixel[p, 2] * sum_i
        sky_q, sky_u = _patch_sky(by_patch, g, patch_q, patch_u)
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            sky_i = scratch[np.uintp(np.intp(p) - patch[g])]
            sky = quad(sky_i - by_pixel[p, 1] * sky_q - by_pixel[p, 2] * sky_u, sky_q, sky_u, 0)
            for e in span(start, p):
                prefetch(geometry, np.intp(e) + _ENTRIES_AHEAD)
                segment = _segment(geometry, arcs, e)
                store(sums, segment, load(sums, segment) + sky * response(geometry, e))


@kernel
def link_rings(fit: SkyFit, active: np.ndarray) -> np.ndarray:
    """Label each active ring by the lowest one that shared pixels join it to."""
    geometry, start, _, by_pixel, _ = fit
    parent, groups = np.empty(active.size, np.int64), 0
    for ring_row in range(active.size):
        parent[ring_row], groups = ring_row, groups + active[ring_row]
    for p in range(len(by_pixel)):
        if groups <= 1:
            break
        root = -1
        for e in range(start[p], start[p + 1] if by_pixel[p, 0] else start[p]):
            other = int(np.int64(geometry[e].segment))
            if not active[other] or parent[other] == root:
                continue
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
            if root >= 0 and other != root:
                parent[max(root, other)], groups = min(root, other), groups - 1
                other = min(root, other)
            root = other
    for ring_row in range(active.size):
        parent[ring_row] = parent[parent[ring_row]]
    return parent
