"""The operator F = ΓᵀN⁻¹ZΓ + C⁻¹: the paper's section 2.3, with a prior C on noise within rings."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import LANES, QUAD, load, store
from polkapix.kernels.threads import over_ranges
from polkapix.solve import sky_fit
from polkapix.solve.ring_terms import Preconditioner, RingTerms
from polkapix.solve.sky_model import SkyModel, aligned_zeros
from polkapix.sphere.pixels import pixel_count


class OffsetOperator:
    """F for a sky model, each baseline's weight per sample (0 leaves it out) and the ring terms.

    Values "of the entries" are those of `terms.entries`. By baseline:
    hits, freedom: its samples and degrees of freedom in the pixels that stay in.
    diagonal: F's, for its offset.
    group: baselines that shared pixels join have one label, 0 for the largest; −1 if left out.
    """

    def __init__(self, sky: SkyModel, weight: np.ndarray, terms: RingTerms | None = None) -> None:
        entries, patches = sky.entries, sky.patches
        self.sky, self.weight, self.terms = sky, weight, terms or RingTerms(entries)
        owner = self.terms.baseline_of
        by_pixel, by_patch = np.zeros((entries.pixels.size, 3)), np.zeros((patches.size - 1, 3))
        self.sky_fit = sky_fit.SkyFit(
            self.terms.geometry, entries.start, patches, by_pixel, by_patch
        )
        self._weight = weight[owner]
        self._hits, free_hits, freedom = self._factorize(None).T * (self._weight > 0)
        # A segment that is alone in its pixels has a diagonal of 0, but for rounding.
        self._diagonal = self._weight * np.where(free_hits > 1e-9 * self._hits, free_hits, 0)
        self.hits, self.diagonal, self.freedom = (
            np.bincount(owner, sums, weight.size) for sums in (self._hits, self._diagonal, freedom)
        )
        self.active = self.hits > 0
        self.group = _by_size(sky_fit.link_baselines(self.sky_fit, owner, self.active), self.active)

    @property
    def used_pixels(self) -> np.ndarray:
        return self.sky_fit.by_pixel[:, 0] > 0

    @property
    def used_map(self) -> np.ndarray:
        """The same for all pixels of the sky."""
        used = np.zeros(pixel_count(self.sky.entries.nside), bool)
        used[self.sky.entries.pixels] = self.used_pixels
        return used

    @property
    def amplitude_groups(self) -> np.ndarray:
        """The amplitudes of one label can rise together, unseen by F; the rest have −1."""
        group = np.full(self.terms.size, -1)
        group[self.terms.offset_rows] = self.group
        return group

    @cached_property
    def precondition(self) -> Preconditioner:
        return self.terms.preconditioner(self.weight, self._diagonal)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """F x, for x of shape (terms.size,) or (terms.size, LANES)."""
        assert x.shape in ((self.terms.size,), (self.terms.size, LANES))
        levels = np.ascontiguousarray(self.terms.levels(x))
        weighted = aligned_zeros(levels.shape)
        np.multiply(levels.T, self._weight, out=weighted.T)
        sums = self._fitted_sky_sums(weighted)
        _less_from_own(self._hits, weighted, self._weight, sums)
        image = self.terms.totals(sums)
        self.terms.add_prior(self.weight, x, image)
        return image

    def remove_sky(self, values: np.ndarray, sky: np.ndarray | None = None) -> np.ndarray:
        """Replace the entries' values v by Zv, and return ΓᵀN⁻¹Zv.

        `sky`, of shape (the entries' pixels, 3), gets the I, Q and U that were taken out.
        """
        inputs = self.sky_fit, self._weight, values, np.empty_like(self.sky_fit.by_pixel)
        inputs = inputs if sky is None else (*inputs[:3], sky)
        sums = self.sky.summed(
            self._weight.shape, lambda a, b, sums: sky_fit.remove_sky(*inputs, a, b, sums)
        )
        return self.terms.totals(self._weight * sums)

    def subtract(self, x: np.ndarray, values: np.ndarray) -> None:
        """Take Γx from the entries' values."""
        segment, levels = self.terms.geometry["segment"], self.terms.levels(x)
        over_ranges(lambda a, b: _subtract(segment[a:b], levels, values[a:b]), values.size)

    def column_sums(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(baselines, 2, terms): Σ hits · column · values, and Σ hits · column²."""
        entries = self.sky.entries
        inputs, bounds = (entries.geometry, columns, values), entries.start[self.sky.patches]
        return self.sky.summed(
            (self.weight.size, 2, columns.shape[1]),
            lambda a, b, out: _add_products(*inputs, bounds[a], bounds[b], out),
        )

    def column_products(
        self, columns: np.ndarray, group: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """ΓᵀN⁻¹ZJa and JᵀN⁻¹ZJa, for LANES sets of amplitudes a.

        columns: (entries, terms). J has each term's column once for each `group` of baselines.
        amplitudes: (groups · terms, LANES), group by group.
        """
        first_row = (group * columns.shape[1]).astype(np.int32)[self.terms.baseline_of]
        inputs = self.sky_fit, self._weight, columns, first_row, np.ascontiguousarray(amplitudes)

        def add(first: int, last: int, sums: np.ndarray) -> None:
            scratch = np.empty((self.sky.largest_patch, LANES))
            sky_fit.column_products(*inputs, first, last, scratch, sums)

        sums = self.sky.summed((first_row.size + len(amplitudes), LANES), add)
        return self.terms.totals(sums[: first_row.size]), sums[first_row.size :]

    def diagonal_of_z(self) -> np.ndarray:
        free = np.zeros(len(self.sky.entries))
        self._factorize(free)
        return free

    def centre(self, x: np.ndarray) -> np.ndarray:
        """In place, take from the offsets of x what F cannot see; see `centred`. Returns x."""
        x[self.terms.offset_rows] = self.centred(x[self.terms.offset_rows])
        return x

    def centred(self, offsets: np.ndarray) -> np.ndarray:
        """The offsets less their mean in each group; 0 where a baseline is left out."""
        if offsets.ndim == 2:
            return np.column_stack([self.centred(column) for column in offsets.T])
        label = self.group + 1
        means = np.bincount(label, offsets) / np.maximum(np.bincount(label), 1)
        return np.where(self.active, offsets - means[label], 0)

    def _factorize(self, free: np.ndarray | None) -> np.ndarray:
        inputs = self.sky_fit, self._weight, self.sky.allowed, self.sky.polarized
        return self.sky.summed(
            (self._weight.size, 3), lambda a, b, sums: sky_fit.factorize(*inputs, a, b, sums, free)
        )

    def _fitted_sky_sums(self, weighted: np.ndarray) -> np.ndarray:
        """Σ hits · the sky that fits these levels, by segment."""
        in_lanes = weighted.ndim == 2
        kernel = sky_fit.fit_levels_in_lanes if in_lanes else sky_fit.fit_levels

        def add(first: int, last: int, sums: np.ndarray) -> None:
            scratch = np.empty((self.sky.largest_patch, *weighted.shape[1:]))
            kernel(self.sky_fit, weighted, first, last, scratch, sums)

        if in_lanes:
            return self.sky.summed(weighted.shape, add)
        quads = self.sky.summed((weighted.size, 1, QUAD), add)
        return quads[:, 0, 0] + quads[:, 0, 1] + quads[:, 0, 2]


@kernel
def _less_from_own(
    hits: np.ndarray, weighted: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Turn the fitted sky's sums into those of N⁻¹Z times the levels."""
    for s in range(hits.size):
        store(sums, s, hits[s] * load(weighted, s) - weight[s] * load(sums, s))


@kernel
def _add_products(
    geometry: np.ndarray,
    columns: np.ndarray,
    residual: np.ndarray,
    first: int,
    last: int,
    sums: np.ndarray,
) -> None:
    for e in range(np.uintp(first), np.uintp(last)):
        baseline, hits = geometry[e].segment, np.float64(geometry[e].hits)
        for k in range(columns.shape[1]):
            sums[baseline, 0, k] += hits * columns[e, k] * residual[e]
            sums[baseline, 1, k] += hits * columns[e, k] * columns[e, k]


@kernel
def _subtract(segment: np.ndarray, levels: np.ndarray, values: np.ndarray) -> None:
    for e in range(values.size):
        values[e] -= levels[segment[e]]


def _by_size(labels: np.ndarray, active: np.ndarray) -> np.ndarray:
    _, inverse, sizes = np.unique(labels[active], return_inverse=True, return_counts=True)
    group = np.full(labels.size, -1)
    group[active] = np.argsort(np.argsort(-sizes, kind="stable"))[inverse]
    return group


def in_lanes(function: Callable[..., np.ndarray], *matrices: np.ndarray) -> np.ndarray:
    """Apply a function of (n, LANES) arrays to matrices with any number of columns."""
    rows, columns = matrices[0].shape
    result = None
    for first in range(0, columns, LANES):
        width = min(LANES, columns - first)
        blocks = np.zeros((len(matrices), rows, LANES))
        for block, matrix in zip(blocks, matrices, strict=True):
            block[:, :width] = matrix[:, first : first + width]
        part = function(*blocks)
        result = np.empty((*part.shape[:-1], columns)) if result is None else result
        result[..., first : first + width] = part[..., :width]
    assert result is not None
    return result
