"""The loops of `baseline_operator`, for one right-hand side or for LANES."""

from typing import Any

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.lanes import QUAD, added, four, load, store, zero_like
from polkapix.model import baseline_prior
from polkapix.model.stokes import inverse_2x2
from polkapix.operators.coadd import add_stokes, first_stokes, seen_stokes
from polkapix.operators.interface import Summand, summed_at
from polkapix.operators.sky_fit import SkyFit, span
from polkapix.operators.track import Piece


@kernel
def refit(moments: np.ndarray, pixels: np.ndarray, fit: SkyFit) -> None:
    _, _, patch, by_pixel, by_patch = fit
    for g in range(patch.size - 1):
        qq = qu = uu = 0.0
        for p in span(patch, g):
            if by_pixel[p, 0]:
                own = moments[pixels[p]]
                by_pixel[p, 0], by_pixel[p, 1], by_pixel[p, 2] = 1 / own[3], own[0], own[1]
                qq, qu, uu = qq + own[4], qu + own[5], uu + own[6]
        if by_patch[g, 0]:
            by_patch[g, 0], by_patch[g, 1], by_patch[g, 2] = inverse_2x2(qq, qu, uu)


@kernel
def turn(
    piece: Piece, weight: np.ndarray, kept: np.ndarray, towards: np.ndarray, direction: np.ndarray
) -> None:
    """Nothing if `kept` is empty."""
    for r in range(piece.levels.size - 1 if kept.size else 0):
        share = load(kept, 0)
        if weight[piece.first + r]:
            for s in span(piece.levels, r):
                store(direction, s, load(towards, s) + share * load(direction, s))


@borrowing
def _has_only_levels(summand: Summand) -> bool:
    return summand.values.size == 0 and summand.columns.size == 0


@kernel
def coadd(piece: Piece, weight: np.ndarray, summand: Summand, sums: np.ndarray) -> None:
    (efficiency, bounds, pixel, hits, cos, sin), segment = piece.pointing, piece.segment
    for r in range(bounds.size - 1):
        row, first = piece.first + r, np.uintp(piece.levels[r])
        own = weight[row]
        if own == 0:
            continue
        if _has_only_levels(summand):
            for e in span(bounds, r):
                weighted = (own * hits[e]) * load(summand.levels, first + segment[e])
                add_stokes(sums, pixel[e], efficiency * cos[e], efficiency * sin[e], weighted)
        else:
            for e in span(bounds, r):
                weighted = (own * hits[e]) * summed_at(summand, e, row, first + segment[e])
                add_stokes(sums, pixel[e], efficiency * cos[e], efficiency * sin[e], weighted)


@kernel
def solve_sky(
    fit: SkyFit, pixels: np.ndarray, sums: np.ndarray, sky: np.ndarray, first: int, last: int
) -> None:
    """From the sums, which it clears. Pixels that are left out keep their zeros."""
    _, _, patch, by_pixel, by_patch = fit
    zero = zero_like(sums)
    for g in range(first, last):
        patch_q = patch_u = zero
        for p in span(patch, g):
            at = np.intp(first_stokes(sums, pixels[p]))
            if by_pixel[p, 0]:
                store(sky, at, by_pixel[p, 0] * load(sums, at))
                patch_q = patch_q + (load(sums, at + 1) - by_pixel[p, 1] * load(sums, at))
                patch_u = patch_u + (load(sums, at + 2) - by_pixel[p, 2] * load(sums, at))
            for k in range(3):
                store(sums, at + k, zero)
        q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            if by_pixel[p, 0]:
                at = np.intp(first_stokes(sky, pixels[p]))
                store(sky, at, load(sky, at) - by_pixel[p, 1] * q - by_pixel[p, 2] * u)
                store(sky, at + 1, q)
                store(sky, at + 2, u)


@kernel
def sweep(
    piece: Piece,
    runs: np.ndarray,
    run_bounds: np.ndarray,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    summand: Summand,
    used: np.ndarray,
    used_hits: np.ndarray,
    sky: np.ndarray,
    out: np.ndarray,
    products: np.ndarray,
    by_ring: np.ndarray,
) -> None:
    """By baseline, Σ hits · (the summand less the sky), and the prior's pull on its levels.

    By ring and with its weight: the product of that with the levels, and the same sum with each
    column as a factor. An empty sky is 0.
    """
    (efficiency, bounds, pixel, hits, cos, sin), segment = piece.pointing, piece.segment
    _, levels, columns, _, _ = summand
    count, zero = columns.shape[1], zero_like(out)
    for r in range(bounds.size - 1):
        row, first = piece.first + r, np.uintp(piece.levels[r])
        if run_bounds[row] == run_bounds[row + 1]:
            continue
        if _has_only_levels(summand):
            for s in span(piece.levels, r):
                store(out, s, np.float64(used_hits[s]) * load(levels, s))
            for e in range(np.uintp(bounds[r]), np.uintp(bounds[r + 1] if sky.size else 0)):
                seen = seen_stokes(sky, pixel[e], efficiency * cos[e], efficiency * sin[e])
                s = first + segment[e]
                store(out, s, load(out, s) - np.float64(hits[e]) * seen)
        else:
            for s in span(piece.levels, r):
                store(out, s, zero)
            leading = zero
            for e in span(bounds, r):
                s = first + segment[e]
                seen = seen_stokes(sky, pixel[e], efficiency * cos[e], efficiency * sin[e])
                share = np.float64(hits[e] * used[np.uint32(pixel[e])])
                left = share * (summed_at(summand, e, row, s) - seen)
                store(out, s, load(out, s) + left)
                if count:  # Most fits have one column, whose sum so stays in a register.
                    leading = leading + np.float64(columns[e, 0]) * left
                for k in range(1, count):
                    at = row * count + k
                    store(by_ring, at, load(by_ring, at) + np.float64(columns[e, k]) * left)
            for k in range(count):
                total = load(by_ring, row * count + k) if k else leading
                store(by_ring, row * count + k, weight[row] * total)
        for k in range(run_bounds[row], run_bounds[row + 1] if levels.size else 0):
            own = slice(runs[k].first, runs[k].last)
            baseline_prior.add_precision(prior, runs[k].prior, 1.0, levels[own], out[own])
            store(
                products, row, load(products, row) + weight[row] * _product(levels[own], out[own])
            )


@borrowing
def _product(first: np.ndarray, second: np.ndarray) -> Any:
    total, whole = zero_like(first), 0
    if first.ndim == 1:
        whole = first.size // QUAD * QUAD
        if whole:
            quads = four(first, 0) * four(second, 0)
            for i in range(QUAD, whole, QUAD):
                quads = quads + four(first, i) * four(second, i)
            total = added(quads)
    for i in range(whole, len(first)):
        total = total + load(first, i) * load(second, i)
    return total


@kernel
def advance(
    runs: np.ndarray,
    factors: np.ndarray,
    stiffness: np.ndarray,
    weight: np.ndarray,
    length: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    sizes: np.ndarray,
) -> None:
    step, moves = load(length, 0), length.any()
    for k, run in enumerate(runs):
        own, weighted = slice(run.first, run.last), weight[run.row] * step
        for s in range(np.uintp(run.first), np.uintp(run.last if moves else 0)):
            store(x, s, load(x, s) + step * load(direction, s))
            store(residual, s, load(residual, s) - weighted * load(image, s))
        scale = 1 / (weight[run.row] * stiffness[run.prior])
        size = baseline_prior.solve_tridiagonal(factors[own], scale, residual[own], image[own])
        store(sizes, k, size)


@kernel
def factorize(
    runs: np.ndarray, hits: np.ndarray, prior: baseline_prior.Prior, factors: np.ndarray
) -> None:
    for run in runs:
        own = slice(run.first, run.last)
        stiffness, in_gaps = prior.stiffness[run.prior], prior.in_gaps[run.prior]
        baseline_prior.factorize(hits[own], stiffness, in_gaps, factors[own])


@kernel
def scale_rows(bounds: np.ndarray, weight: np.ndarray, x: np.ndarray) -> None:
    for row in range(weight.size):
        for s in span(bounds, row):
            store(x, s, weight[row] * load(x, s))


@kernel
def add_by_group(
    runs: np.ndarray, group: np.ndarray, x: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    for run in runs:
        total = load(sums, group[run.row])
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            total = total + load(x, s)
        store(sums, group[run.row], total)
        counts[group[run.row]] += run.last - run.first


@kernel
def centre(
    runs: np.ndarray, group: np.ndarray, x: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Take out each group's mean, and clear the baselines that are in no run."""
    zero, end = zero_like(x), 0
    for run in runs:
        mean = (1 / counts[group[run.row]]) * load(sums, group[run.row])
        for s in range(end, run.first):
            store(x, s, zero)
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            store(x, s, load(x, s) - mean)
        end = run.last
    for s in range(end, len(x)):
        store(x, s, zero)
