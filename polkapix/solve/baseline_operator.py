"""F for short baselines, and the steps of the conjugate gradient on it.

There are nearly as many baselines as entries. So these go through time, where `sky_fit` goes
through pixels: the vectors then stream, and each run is worked on while it is in the cache.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import QUAD, load, response, store
from polkapix.kernels.threads import over_ranges
from polkapix.solve import baseline_prior
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.ring_terms import Preconditioner
from polkapix.solve.short_baselines import ShortBaselines, Track, add_hits
from polkapix.solve.sky_fit import SkyFit, span
from polkapix.solve.sky_model import SkyModel, aligned_zeros

_MOST_MAPS, _ENTRIES_PER_MAP_PIXEL = 16, 24


class BaselineOperator(OffsetOperator):
    """`rows` has one offset for each stretch. The sky's factors, and all by row, are its own."""

    terms: ShortBaselines

    def __init__(self, sky: SkyModel, weight: np.ndarray, terms: ShortBaselines) -> None:
        self.rows = OffsetOperator(sky, weight)
        vars(self).update(vars(self.rows))
        self._used_hits = terms.hits
        if not (self.used_pixels.all() and self.active.all()):
            self._used_hits = np.zeros(terms.size, np.float32)
            add_hits(terms.track, self.used_pixels, self._used_hits)
            self._used_hits *= terms.repeated(self.active)
        self.terms = terms.seeing(self._used_hits)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            return by_columns(self, x)
        image = np.zeros(x.size)
        self.apply(np.ascontiguousarray(x), image)
        return image

    def apply(self, direction: np.ndarray, image: np.ndarray, kept: float | None = None) -> float:
        """Write F · direction to `image`, and return their product.

        With `kept`, the direction first becomes `image` plus that much of itself.
        """
        runs, track, pixels = self.terms.runs, self.terms.track, self.sky.entries.pixels.size
        count = min(max(track.pixel.size // (_ENTRIES_PER_MAP_PIXEL * pixels), 1), _MOST_MAPS)
        cuts = np.searchsorted(runs["start"], np.arange(count + 1) * track.pixel.size // count)
        maps, products = aligned_zeros((count, pixels, 1, QUAD)), np.empty(len(runs))
        turn = kept is not None, float(kept or 0), image

        def coadd(first: int, last: int) -> None:
            for k in range(first, last):
                _coadd(runs[cuts[k] : cuts[k + 1]], track, self.weight, *turn, direction, maps[k])

        over_ranges(coadd, count)
        sky = (maps.sum(axis=0) if count > 1 else maps[0]).reshape(pixels, QUAD)
        over_ranges(lambda a, b: _solve_sky(self.sky_fit, a, b, sky), self.sky.patches.size - 1)
        inputs = track, self.terms.prior, self.weight, self._used_hits, sky, direction, image
        over_ranges(lambda a, b: _image(runs[a:b], *inputs, products[a:b]), len(runs))
        return float(products.sum())

    def advance(
        self,
        length: float,
        direction: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
        image: np.ndarray,
    ) -> float:
        """Step, put the preconditioned residual in `image`, and return the product of those two."""
        runs, sizes = self.terms.runs, np.empty(len(self.terms.runs))
        stiffness = self.terms.prior.stiffness
        inputs = self._factors, stiffness, self.weight, length, direction, x, residual, image
        over_ranges(lambda a, b: _advance(runs[a:b], *inputs, sizes[a:b]), len(runs))
        return float(sizes.sum())

    @cached_property
    def precondition(self) -> Preconditioner:
        def solve(residual: np.ndarray) -> np.ndarray:
            if residual.ndim == 2:
                return by_columns(solve, residual)
            image = np.zeros(residual.size)
            self.advance(0.0, residual, residual, residual, image)
            return image

        return solve

    @cached_property
    def _factors(self) -> np.ndarray:
        factors, runs = np.empty(self.terms.size, np.float32), self.terms.runs
        inputs = self._used_hits, self.terms.prior, factors
        over_ranges(lambda a, b: _factorize(runs[a:b], *inputs), len(runs))
        return factors

    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        self.rows.remove_sky(values, sky)
        sums = self.terms.summed(values)
        _scale_rows(self.terms.bounds, self.weight, sums)
        return sums

    def diagonal_of_z(self) -> np.ndarray:
        return self.rows.diagonal_of_z()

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
def _coadd(
    runs: np.ndarray,
    track: Track,
    weight: np.ndarray,
    turns: bool,
    kept: float,
    towards: np.ndarray,
    direction: np.ndarray,
    sums: np.ndarray,
) -> None:
    geometry, pixel = track
    for run in runs:
        for s in range(np.uintp(run.first), np.uintp(run.last if turns else run.first)):
            direction[s] = towards[s] + kept * direction[s]
        own = weight[run.row]
        for e in range(np.uintp(run.start), np.uintp(run.stop)):
            level = own * direction[geometry[e].segment]
            store(sums, pixel[e], load(sums, pixel[e]) + level * response(geometry, e))


@kernel
def _solve_sky(fit: SkyFit, first: int, last: int, sky: np.ndarray) -> None:
    """In place, from each pixel's sums to its I, Q and U; 0 if it is left out."""
    _, _, patch, by_pixel, by_patch = fit
    for g in range(first, last):
        patch_q = patch_u = 0.0
        for p in span(patch, g):
            if by_pixel[p, 0]:
                patch_q += sky[p, 1] - by_pixel[p, 1] * sky[p, 0]
                patch_u += sky[p, 2] - by_pixel[p, 2] * sky[p, 0]
        q = by_patch[g, 0] * patch_q + by_patch[g, 1] * patch_u
        u = by_patch[g, 1] * patch_q + by_patch[g, 2] * patch_u
        for p in span(patch, g):
            i = by_pixel[p, 0] * sky[p, 0] - by_pixel[p, 1] * q - by_pixel[p, 2] * u
            sky[p, 0], sky[p, 1], sky[p, 2] = (i, q, u) if by_pixel[p, 0] else (0.0, 0.0, 0.0)


@kernel
def _image(
    runs: np.ndarray,
    track: Track,
    prior: baseline_prior.Prior,
    weight: np.ndarray,
    hits: np.ndarray,
    sky: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    products: np.ndarray,
) -> None:
    geometry, pixel = track
    for k, run in enumerate(runs):
        own, scale = slice(run.first, run.last), weight[run.row]
        for s in range(np.uintp(run.first), np.uintp(run.last)):
            image[s] = scale * hits[s] * direction[s]
        for e in range(np.uintp(run.start), np.uintp(run.stop)):
            entry, p = geometry[e], pixel[e]
            seen = entry.hits * sky[p, 0] + entry.hits_q * sky[p, 1] + entry.hits_u * sky[p, 2]
            image[entry.segment] -= scale * seen
        baseline_prior.add_precision(prior, run.detector, scale, direction[own], image[own])
        products[k] = _product(direction[own], image[own])


@kernel
def _product(first: np.ndarray, second: np.ndarray) -> float:
    a = b = c = d = 0.0
    for i in range(0, first.size - 3, 4):
        a, b = a + first[i] * second[i], b + first[i + 1] * second[i + 1]
        c, d = c + first[i + 2] * second[i + 2], d + first[i + 3] * second[i + 3]
    for i in range(first.size // 4 * 4, first.size):
        a += first[i] * second[i]
    return a + b + c + d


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
            residual[s] -= length * image[s]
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
