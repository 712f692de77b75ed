"""Kernels for Z = 1 − A (AᵀN⁻¹A)⁻¹ AᵀN⁻¹, which takes the best-fitting sky out of entries.

Intensity is fitted in each pixel, and Q and U in each patch: a run of NESTED pixels.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import load, parts, quad, response, store, zero_like
from polkapix.kernels.prefetch import prefetch
from polkapix.solve.stokes import inverse_2x2, well_conditioned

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


@kernel
def factorize(
    fit: SkyFit,
    weight: np.ndarray,
    allowed: np.ndarray,
    polarized: bool,
    first: int,
    last: int,
    totals: np.ndarray,
    free_by_entry: np.ndarray | None,
) -> None:
    """Fill the factors of patches first:last, which start as zeros.

    Adds to each baseline's `totals`, over the entries that stay in: hits, hits · free and free,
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
                own, per_hit = weight[entry.baseline], 1.0 / entry.hits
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
                baseline, hits = entry.baseline, np.float64(entry.hits)
                q, u = entry.hits_q / hits - mean_q, entry.hits_u / hits - mean_u
                variance = inverse + q * (qq * q + 2 * qu * u) + uu * u * u
                free = 1 - weight[baseline] * hits * variance
                totals[baseline, 0] += hits
                totals[baseline, 1] += hits * free
                totals[baseline, 2] += free
                if free_by_entry is not None:
                    free_by_entry[e] = free


@kernel
def fit_and_sum(
    fit: SkyFit,
    x: np.ndarray,
    weighted_x: np.ndarray,
    template: np.ndarray | None,
    residual: np.ndarray | None,
    first: int,
    last: int,
    scratch: np.ndarray,
    sums: np.ndarray,
    template_sums: np.ndarray | None,
) -> None:
    """Fit the sky to v = template · x[baseline] in patches first:last. x has one or LANES columns.

    With no template, v = x[baseline], and Σ hits · (the fitted sky) goes to each baseline's `sums`.
    With one, Σ hits · Zv does, Σ hits · template · Zv goes to `template_sums` and Zv to `residual`.
    """
    geometry, start, patch, by_pixel, by_patch = fit
    zero = zero_like(x)
    for g in range(first, last):
        patch_q = patch_u = zero
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            sum_i = sum_q = sum_u = zero
            for e in span(start, p):
                entry = geometry[e]
                v = load(weighted_x, entry.baseline)
                if template is not None:
                    v = template[e] * v
                sum_i = sum_i + np.float64(entry.hits) * v
                sum_q = sum_q + np.float64(entry.hits_q) * v
                sum_u = sum_u + np.float64(entry.hits_u) * v
            store(scratch, np.intp(p) - patch[g], by_pixel[p, 0] * sum_i)
            patch_q = patch_q + (sum_q - by_pixel[p, 1] * sum_i)
            patch_u = patch_u + (sum_u - by_pixel[p, 2] * sum_i)
        sky_q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        sky_u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                if residual is not None:
                    for e in span(start, p):
                        residual[e] = 0
                continue
            sky_i = load(scratch, np.intp(p) - patch[g])
            sky_i = sky_i - by_pixel[p, 1] * sky_q - by_pixel[p, 2] * sky_u
            for e in span(start, p):
                prefetch(geometry, np.intp(e) + _ENTRIES_AHEAD)
                entry = geometry[e]
                baseline, hits = entry.baseline, np.float64(entry.hits)
                term = hits * sky_i + np.float64(entry.hits_q) * sky_q
                term = term + np.float64(entry.hits_u) * sky_u
                if template is not None:
                    term = hits * template[e] * load(x, baseline) - term
                    if template_sums is not None:
                        product = template[e] * term
                        store(template_sums, baseline, load(template_sums, baseline) + product)
                    if residual is not None:
                        residual[e] = term / hits
                store(sums, baseline, load(sums, baseline) + term)


@kernel
def fit_offsets(
    fit: SkyFit,
    weighted_x: np.ndarray,
    first: int,
    last: int,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`fit_and_sum` for one x and no template, which is most of all solving, on vectors.

    Each baseline's quad in `sums` gets the terms of I, Q and U, for the caller to add up.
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
                even, odd = odd, even + weighted_x[geometry[e].baseline] * response(geometry, e)
            sum_i, sum_q, sum_u = parts(even + odd)
            scratch[np.uintp(np.intp(p) - patch[g])] = by_pixel[p, 0] * sum_i
            patch_q += sum_q - by_pixel[p, 1] * sum_i
            patch_u += sum_u - by_pixel[p, 2] * sum_i
        sky_q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        sky_u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            if by_pixel[p, 0] == 0:
                continue
            sky_i = scratch[np.uintp(np.intp(p) - patch[g])]
            sky = quad(sky_i - by_pixel[p, 1] * sky_q - by_pixel[p, 2] * sky_u, sky_q, sky_u, 0)
            for e in span(start, p):
                prefetch(geometry, np.intp(e) + _ENTRIES_AHEAD)
                baseline = geometry[e].baseline
                store(sums, baseline, load(sums, baseline) + sky * response(geometry, e))


@kernel
def link_baselines(fit: SkyFit, active: np.ndarray) -> np.ndarray:
    """Label each active baseline by the lowest one that shared pixels join it to."""
    geometry, start, _, by_pixel, _ = fit
    parent, groups = np.empty(active.size, np.int64), 0
    for baseline in range(active.size):
        parent[baseline], groups = baseline, groups + active[baseline]
    for p in range(len(by_pixel)):
        if groups <= 1:
            break
        root = -1
        for e in range(start[p], start[p + 1] if by_pixel[p, 0] else start[p]):
            other = int(np.int64(geometry[e].baseline))
            if not active[other] or parent[other] == root:
                continue
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
            if root >= 0 and other != root:
                parent[max(root, other)], groups = min(root, other), groups - 1
                other = min(root, other)
            root = other
    for baseline in range(active.size):
        parent[baseline] = parent[parent[baseline]]
    return parent
