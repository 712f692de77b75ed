"""The operator on entries that are sorted by pixel, for offsets and for spin harmonics.

Each pixel's sky is fitted and taken out while its entries are in the cache.
"""

from functools import cached_property

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import QUAD, load, store, zero_like
from polkapix.operators import ranks, sky_fit
from polkapix.operators.design import Design
from polkapix.operators.exchange import joined_labels
from polkapix.operators.interface import Operator, Summand
from polkapix.operators.ring_terms import RingTerms
from polkapix.operators.sky_model import SkyModel, aligned_zeros

_NO_SKY = np.empty((0, 3))


class OffsetOperator(Operator):
    def __init__(self, sky: SkyModel, weight: np.ndarray, terms: RingTerms | None = None) -> None:
        entries, patches = sky.entries, sky.patches
        self.sky, self.weight, self.terms = sky, weight, terms or RingTerms(entries)
        by_pixel, by_patch = np.zeros((entries.pixels.size, 3)), np.zeros((patches.size - 1, 3))
        self.sky_fit = sky_fit.SkyFit(entries.geometry, entries.start, patches, by_pixel, by_patch)
        self._weight = weight[self.terms.ring_of]
        totals = self._factorize(np.empty(0)).T * (self._weight > 0)
        self._hits_here = totals[0].copy()
        self._hits, free_hits, freedom = ranks.summed(totals)
        # A segment that is alone in its pixels has a diagonal of 0, but for rounding.
        self._diagonal = self._weight * np.where(free_hits > 1e-9 * self._hits, free_hits, 0)
        self.hits, self.diagonal, self.freedom = (
            each.reshape(weight.size, -1).sum(axis=1)
            for each in (self._hits, self._diagonal, freedom)
        )
        self.active, self.tied = self.hits > 0, self.diagonal > 0
        self.used_pixels = by_pixel[:, 0] > 0
        labels = joined_labels(sky_fit.link_rings(self.sky_fit, self.active))
        self.group = _by_size(labels, self.active)

    def sums(
        self,
        values: np.ndarray | None = None,
        x: np.ndarray | None = None,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        levels = None if x is None else self.terms.levels(x)
        if levels is not None and values is None and design is None:
            by_segment, by_amplitude = self._of_levels(levels), levels[:0]
        else:
            summand = Summand.of(values, levels, design, amplitudes)
            by_segment, by_group = self._swept(summand, design.unknown.size if design else 0)
            by_amplitude = ranks.summed(design.totals(by_group)) if design else by_group
        totals = ranks.summed(self.terms.totals(by_segment))
        if x is not None:
            self.terms.add_prior(self.weight, x, totals)
        return totals, by_amplitude

    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        sky = np.empty_like(self.sky_fit.by_pixel) if sky is None else sky
        by_segment, _ = self._swept(Summand.of(values, None, None, None), 0, sky)
        return ranks.summed(self.terms.totals(by_segment))

    def apply(
        self,
        kept: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        design: Design | None = None,
        amplitudes: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        _turn(kept, image, direction)
        found, by_amplitude = self.sums(None, direction, design, amplitudes)
        return _kept_product(direction, found, image), by_amplitude

    def advance(
        self,
        length: np.ndarray,
        direction: np.ndarray,
        image: np.ndarray,
        x: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        return _advance(self._inverse_diagonal, length, direction, image, x, residual)

    def centre(self, x: np.ndarray) -> np.ndarray:
        if self._fits_sky:
            x[self.terms.offset_rows] = self.centred(x[self.terms.offset_rows])
        return x

    @property
    def amplitude_groups(self) -> np.ndarray:
        group = np.full(self.terms.size, -1)
        group[self.terms.offset_rows] = self.group
        return group

    def without_sky(self) -> "OffsetOperator":
        alone = super().without_sky()
        alone._diagonal = self._weight * self._hits
        vars(alone).pop("_inverse_diagonal", None)
        return alone

    def diagonal_of_z(self) -> np.ndarray:
        free = np.zeros(len(self.sky.entries))
        self._factorize(free)
        return free

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        """The preconditioner. A block for each ring would save only a fifth of the steps."""
        diagonal = self.terms.diagonal(self.weight, self._diagonal)
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)

    def _factorize(self, free: np.ndarray) -> np.ndarray:
        inputs = self.sky_fit, self.terms.arcs, self.weight, self.sky.allowed, self.sky.polarized
        return self.sky.summed_here(
            (self._weight.size, 3), lambda a, b, sums: sky_fit.factorize(*inputs, a, b, sums, free)
        )

    def _swept(
        self, summand: Summand, rows: int, sky: np.ndarray = _NO_SKY
    ) -> tuple[np.ndarray, np.ndarray]:
        """This rank's sums by segment, and by row of the design."""
        lanes, segments = summand.levels.shape[1:], self._weight.size
        inputs = self.sky_fit, self.terms.arcs, self.weight, summand, sky

        def add(first: int, last: int, sums: np.ndarray) -> None:
            scratch = np.empty((self.sky.largest_patch, *lanes))
            sky_fit.sweep(*inputs, first, last, scratch, sums[:segments], sums[segments:])

        sums = self.sky.summed_here((segments + rows, *lanes), add)
        return sums[:segments], sums[segments:]

    def _of_levels(self, levels: np.ndarray) -> np.ndarray:
        """N⁻¹Z times levels, by segment. This is most of all solving, so it has its own kernels."""
        weighted, in_lanes = aligned_zeros(levels.shape), levels.ndim == 2
        _by_row(self._weight, np.ascontiguousarray(levels), weighted)
        fit = sky_fit.fit_levels_in_lanes if in_lanes else sky_fit.fit_levels

        def add(first: int, last: int, sums: np.ndarray) -> None:
            if self._fits_sky:
                scratch = np.empty((self.sky.largest_patch, *levels.shape[1:]))
                fit(self.sky_fit, self.terms.arcs, weighted, first, last, scratch, sums)

        seen = self.sky.summed_here(levels.shape if in_lanes else (levels.size, 1, QUAD), add)
        _less_seen(self._hits_here, self._weight, seen, weighted)
        return weighted


@kernel
def _by_row(factors: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(factors.size):
        store(out, i, factors[i] * load(x, i))


@kernel
def _less_seen(hits: np.ndarray, weight: np.ndarray, seen: np.ndarray, out: np.ndarray) -> None:
    """From the weighted levels in `out`, and each segment's sum of the sky that fits them."""
    for s in range(hits.size):
        if seen.ndim == 3:
            out[s] = hits[s] * out[s] - weight[s] * (seen[s, 0, 0] + seen[s, 0, 1] + seen[s, 0, 2])
        else:
            store(out, s, hits[s] * load(out, s) - weight[s] * load(seen, s))


@kernel
def _turn(kept: np.ndarray, towards: np.ndarray, direction: np.ndarray) -> None:
    for i in range(len(direction)):
        store(direction, i, load(towards, i) + load(kept, 0) * load(direction, i))


@kernel
def _kept_product(direction: np.ndarray, found: np.ndarray, image: np.ndarray) -> np.ndarray:
    total, out = zero_like(found), np.empty_like(found[:1])
    for i in range(len(found)):
        store(image, i, load(found, i))
        total = total + load(direction, i) * load(found, i)
    store(out, 0, total)
    return out


@kernel
def _advance(
    inverse: np.ndarray,
    length: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    step, total, out = load(length, 0), zero_like(x), np.empty_like(length)
    for i in range(inverse.size):
        left = load(residual, i) - step * load(image, i)
        store(x, i, load(x, i) + step * load(direction, i))
        store(residual, i, left)
        store(image, i, inverse[i] * left)
        total = total + inverse[i] * (left * left)
    store(out, 0, total)
    return out


def _by_size(labels: np.ndarray, active: np.ndarray) -> np.ndarray:
    _, inverse, sizes = np.unique(labels[active], return_inverse=True, return_counts=True)
    group = np.full(labels.size, -1)
    group[active] = np.argsort(np.argsort(-sizes, kind="stable"))[inverse]
    return group
