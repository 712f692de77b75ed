"""F for short baselines, and the steps of the conjugate gradient on it.

These go through the track, where `sky_fit` goes through pixels. The vectors then stream, and each
stretch is worked on while it is in the cache.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.lanes import QUAD, four, load, quad, store, zero_like
from polkapix.kernels.threads import over_ranges
from polkapix.solve import baseline_prior
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.short_baselines import ShortBaselines
from polkapix.solve.sky_fit import SkyFit, span
from polkapix.solve.sky_model import SkyModel, aligned_zeros
from polkapix.solve.stokes import inverse_2x2
from polkapix.solve.track import Piece
from polkapix.sphere.pixels import pixel_count

_MOST_MAPS, _ENTRIES_PER_MAP_PIXEL = 16, 24


class BaselineOperator(OffsetOperator):
    """`rows` has one offset for each stretch. The sky's factors, and all by row, are its own."""

    terms: ShortBaselines

    def __init__(self, sky: SkyModel, weight: np.ndarray, terms: ShortBaselines) -> None:
        self.rows = OffsetOperator(sky, weight)
        vars(self).update(vars(self.rows))
        self._track, self._pixels = terms.entries, sky.entries.pixels
        # The sorted entries' rounding would otherwise leave some of the sky in Z.
        _refit(self._track.pixel_moments(weight, np.empty(0)), self._pixels, self.sky_fit)
        self._used_hits = terms.hits
        if not (self.used_pixels.all() and self.active.all()):
            self._used_hits = self._track.level_hits(self.used_map) * terms.repeated(self.active)
        self.terms = terms.seeing(self._used_hits)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            return by_columns(self, x)
        image = np.zeros(x.size)
        self.apply(np.ascontiguousarray(x), image)
        _scale_rows(self.terms.bounds, self.weight, image)
        return image

    def apply(self, direction: np.ndarray, image: np.ndarray, kept: float | None = None) -> float:
        """Write F d, over each stretch's weight, to `image`, and return dᵀF d for the direction d.

        With `kept`, the direction first becomes `image` plus that much of itself.
        """
        turn = kept is not None, float(kept or 0), image
        sky = self._fitted(lambda p, sums: _coadd_levels(p, self.weight, *turn, direction, sums))
        terms, products = self.terms, np.zeros(self.weight.size)
        inputs = terms.runs, terms.run_bounds, terms.prior, self.weight, self._used_hits, sky
        self._track.over_pieces(lambda piece: _image(piece, *inputs, direction, image, products))
        return float(products.sum())

    def _fitted(self, coadd: Callable[[Piece, np.ndarray], None]) -> np.ndarray:
        """The sky as `Track.subtract_sky` takes it, from each piece's AᵀN⁻¹ times something."""
        maps, sky, shares = self._scratch

        def work(first: int, last: int) -> None:
            for k in range(first, last):
                for piece in shares[k]:
                    coadd(piece, maps[k])

        over_ranges(work, len(maps))
        solve = partial(_solve_sky, self.sky_fit, self._pixels, maps, sky)
        over_ranges(solve, self.sky.patches.size - 1)
        return sky

    @cached_property
    def _scratch(self) -> tuple[np.ndarray, np.ndarray, list[list[Piece]]]:
        """Sums for each share of the pieces, which depend on the data alone, and room for a sky."""
        npix, size = pixel_count(self._track.nside), len(self._track)
        count = min(max(size // (_ENTRIES_PER_MAP_PIXEL * npix), 1), _MOST_MAPS)
        shares: list[list[Piece]] = [[] for _ in range(count)]
        for piece in self._track.pieces:
            shares[piece.start * count // (size + 1)].append(piece)
        return aligned_zeros((count, npix, 1, QUAD)), aligned_zeros((npix, QUAD)), shares

    def advance(
        self,
        length: float,
        direction: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
        image: np.ndarray,
        unit: float,
    ) -> float:
        """Step, and return the residual's product with its preconditioned self.

        `image` comes from `apply`, and gets the preconditioned residual in that unit.
        """
        runs, sizes = self.terms.runs, np.empty(len(self.terms.runs))
        stiffness = self.terms.prior.stiffness * unit
        inputs = self._factors, stiffness, self.weight, length, direction, x, residual, image
        over_ranges(lambda a, b: _advance(runs[a:b], *inputs, sizes[a:b]), len(runs))
        return unit * float(sizes.sum())

    @cached_property
    def _factors(self) -> np.ndarray:
        factors, runs = np.empty(self.terms.size, np.float32), self.terms.runs
        inputs = self._used_hits, self.terms.prior, factors
        over_ranges(lambda a, b: _factorize(runs[a:b], *inputs), len(runs))
        return factors

    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        fitted = self._fitted(lambda p, sums: _coadd_values(p, self.weight, values[p.place], sums))
        self._track.subtract_sky(fitted, values)
        if sky is not None:
            sky[:] = fitted[self._pixels, :3]
        sums = self._track.level_sums(values)
        _scale_rows(self.terms.bounds, self.weight, sums)
        return sums

    def subtract(self, x: np.ndarray, values: np.ndarray) -> None:
        self._track.subtract_levels(np.ascontiguousarray(x), values)

    def column_sums(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = [[self._track.ring_sums(c, each) for each in (values, c)] for c in columns.T]
        return np.transpose(sums)

    @property
    def amplitude_groups(self) -> np.ndarray:
        group = np.full(self.terms.size, -1)
        for run in self.terms.runs:
            group[run["first"] : run["last"]] = self.group[run["row"]]
        return group

    def centre(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            x[:] = by_columns(self.centre, x)
        else:
            _centre(self.terms.runs, self.group, x)
        return x


def by_columns(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """For a linear function of one vector."""
    result = np.zeros(x.shape)
    for k in np.flatnonzero(x.any(axis=0)):
        result[:, k] = function(x[:, k].copy())
    return result


@kernel
def _refit(moments: np.ndarray, pixels: np.ndarray, fit: SkyFit) -> None:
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


@borrowing
def _add_entry(piece: Piece, e: int, level: float, sums: np.ndarray) -> None:
    efficiency, _, pixel, hits, cos, sin = piece.pointing
    p, response = np.uint32(pixel[e]), quad(1, efficiency * cos[e], efficiency * sin[e], 0)
    store(sums, p, load(sums, p) + (level * hits[e]) * response)


@kernel
def _coadd_values(piece: Piece, weight: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for r in range(piece.levels.size - 1):
        own = weight[piece.first + r]
        for e in span(piece.pointing.bounds, r):
            _add_entry(piece, e, own * values[e] if own else 0.0, sums)


@kernel
def _coadd_levels(
    piece: Piece,
    weight: np.ndarray,
    turns: bool,
    kept: float,
    towards: np.ndarray,
    direction: np.ndarray,
    sums: np.ndarray,
) -> None:
    for r in range(piece.levels.size - 1):
        own = weight[piece.first + r]
        if not own:
            continue
        if turns:
            for s in span(piece.levels, r):
                direction[s] = towards[s] + kept * direction[s]
        levels = direction[piece.levels[r] :]
        for e in span(piece.pointing.bounds, r):
            _add_entry(piece, e, own * levels[piece.segment[e]], sums)


@kernel
def _solve_sky(
    fit: SkyFit, pixels: np.ndarray, maps: np.ndarray, sky: np.ndarray, first: int, last: int
) -> None:
    """From the maps' sums, which it clears. Pixels that are left out keep their zeros."""
    _, _, patch, by_pixel, by_patch = fit
    for g in range(first, last):
        patch_q = patch_u = 0.0
        for p in span(patch, g):
            at, sum_i, sum_q, sum_u = np.uintp(pixels[p]), 0.0, 0.0, 0.0
            for k in range(len(maps)):
                sum_i, sum_q = sum_i + maps[k, at, 0, 0], sum_q + maps[k, at, 0, 1]
                sum_u += maps[k, at, 0, 2]
                maps[k, at, 0, 0] = maps[k, at, 0, 1] = maps[k, at, 0, 2] = 0
            if by_pixel[p, 0]:
                sky[at, 0] = by_pixel[p, 0] * sum_i
                patch_q += sum_q - by_pixel[p, 1] * sum_i
                patch_u += sum_u - by_pixel[p, 2] * sum_i
        q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            if by_pixel[p, 0]:
                at = np.uintp(pixels[p])
                sky[at, 0] -= by_pixel[p, 1] * q + by_pixel[p, 2] * u
                sky[at, 1], sky[at, 2], sky[at, 3] = q, u, 1


@kernel
def _image(
    piece: Piece,
    runs: np.ndarray,
    run_bounds: np.ndarray,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    level_hits: np.ndarray,
    sky: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    products: np.ndarray,
) -> None:
    (efficiency, bounds, pixel, hits, cos, sin), segment = piece.pointing, piece.segment
    for r in range(bounds.size - 1):
        row = piece.first + r
        if run_bounds[row] == run_bounds[row + 1]:
            continue
        levels = image[piece.levels[r] :]
        for s in span(piece.levels, r):
            image[s] = np.float32(level_hits[s]) * direction[s]
        for e in span(bounds, r):
            p = np.uint32(pixel[e])
            seen = sky[p, 0] + efficiency * (cos[e] * sky[p, 1] + sin[e] * sky[p, 2])
            levels[segment[e]] -= hits[e] * seen
        for k in span(run_bounds, row):
            own = slice(runs[k].first, runs[k].last)
            baseline_prior.add_precision(prior, runs[k].detector, 1.0, direction[own], image[own])
            products[row] += weight[row] * _product(direction[own], image[own])


@kernel
def _product(first: np.ndarray, second: np.ndarray) -> float:
    sums, whole = np.zeros((1, 1, QUAD)), first.size // QUAD * QUAD
    total = zero_like(sums)
    for i in range(0, whole, QUAD):
        total = total + four(first, i) * four(second, i)
    store(sums, 0, total)
    for i in range(whole, first.size):
        sums[0, 0, 0] += np.float64(first[i]) * second[i]
    return sums[0, 0, 0] + sums[0, 0, 1] + sums[0, 0, 2] + sums[0, 0, 3]


@kernel
def _advance(
    runs: np.ndarray,
    factors: np.ndarray,
    stiffness: np.ndarray,
    weight: np.ndarray,
    length: float,
    direction: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    image: np.ndarray,
    sizes: np.ndarray,
) -> None:
    for k, run in enumerate(runs):
        own, scale = slice(run.first, run.last), 1 / (weight[run.row] * stiffness[run.detector])
        for s in range(np.uintp(run.first), np.uintp(run.last if length else run.first)):
            x[s] += length * direction[s]
            residual[s] -= length * weight[run.row] * image[s]
        sizes[k] = baseline_prior.solve_tridiagonal(factors[own], scale, residual[own], image[own])


@kernel
def _factorize(
    runs: np.ndarray, hits: np.ndarray, prior: baseline_prior.Prior, factors: np.ndarray
) -> None:
    for run in runs:
        own = slice(run.first, run.last)
        stiffness, in_gaps = prior.stiffness[run.detector], prior.in_gaps[run.detector]
        baseline_prior.factorize(hits[own], stiffness, in_gaps, factors[own])


@kernel
def _scale_rows(bounds: np.ndarray, weight: np.ndarray, x: np.ndarray) -> None:
    for row in range(weight.size):
        for s in span(bounds, row):
            x[s] *= weight[row]


@kernel
def _centre(runs: np.ndarray, group: np.ndarray, x: np.ndarray) -> None:
    """Take out each group's mean, and clear the baselines that are in no run."""
    sums, counts, end = np.zeros(group.size), np.zeros(group.size), 0
    for run in runs:
        sums[group[run.row]] += x[run.first : run.last].sum()
        counts[group[run.row]] += run.last - run.first
    for run in runs:
        mean = sums[group[run.row]] / counts[group[run.row]]
        for s in range(end, run.first):
            x[s] = 0
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            x[s] -= mean
        end = run.last
    for s in range(end, x.size):
        x[s] = 0
