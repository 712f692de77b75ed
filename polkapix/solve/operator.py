"""The offset operator F = ΓᵀN⁻¹ZΓ of the paper's section 2.3, and its relatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polkapix.kernels.lanes import LANES, QUAD
from polkapix.kernels.threads import over_ranges
from polkapix.solve.entries import SortedEntries
from polkapix.solve.sky_fit import SkyFit, factorize, fit_and_sum, fit_offsets, link_baselines
from polkapix.sphere.pixels import nested_shift

_MOST_PARTS = 32
_LEAST_PART_ENTRIES = 1 << 16


@dataclass(frozen=True)
class SkyModel:
    """The sky that a stage marginalizes.

    It has intensity at the table's nside, Q and U at `polarization_nside` unless that is None, and
    only the pixels that `mask` (NESTED, at the table's nside) keeps.
    """

    table: SortedEntries
    polarization_nside: int | None = None
    mask: np.ndarray | None = field(default=None, repr=False)

    @property
    def polarized(self) -> bool:
        return self.table.polarized and self.polarization_nside is not None

    @cached_property
    def allowed(self) -> np.ndarray:
        """For each of the table's pixels."""
        pixels = self.table.pixels
        return np.ones(pixels.size, bool) if self.mask is None else self.mask[pixels]

    @cached_property
    def patches(self) -> np.ndarray:
        pixels = self.table.pixels
        shift = nested_shift(self.table.nside, self.polarization_nside or self.table.nside)
        changes = np.diff(pixels >> (shift if self.polarized else 0), prepend=-1, append=-1)
        return np.flatnonzero(changes) if pixels.size else np.zeros(1, np.int64)

    @cached_property
    def parts(self) -> list[int]:
        """Ranges of patches with about equal work. They depend on the data alone."""
        table = self.table
        least = max(_LEAST_PART_ENTRIES, 64 * len(table.baselines))
        count = 1 << (min(max(len(table) // least, 1), _MOST_PARTS).bit_length() - 1)
        before = table.start[self.patches]
        return np.searchsorted(before, np.linspace(0, len(table), count + 1)).tolist()

    @cached_property
    def largest_patch(self) -> int:
        return int(np.diff(self.patches).max(initial=1))

    def summed(
        self, shape: tuple[int, ...], add: Callable[[int, int, np.ndarray], None]
    ) -> np.ndarray:
        """Call `add(first patch, last patch, sums)` on threads, and total the sums."""
        parts = self.parts
        sums = _aligned_zeros((len(parts) - 1, *shape))

        def work(first: int, last: int) -> None:
            for i in range(first, last):
                add(parts[i], parts[i + 1], sums[i])

        over_ranges(work, len(sums))
        return sums.sum(axis=0)


class OffsetOperator:
    """F for a sky model and each baseline's weight per sample, 0 to leave it out.

    hits, freedom: each baseline's samples and degrees of freedom in the pixels that stay in.
    group: baselines that shared pixels join have one label, 0 for the largest; −1 if left out.
    """

    def __init__(self, sky: SkyModel, weight: np.ndarray) -> None:
        self.sky, self.weight = sky, weight
        table, patches = sky.table, sky.patches
        by_pixel, by_patch = np.zeros((table.pixels.size, 3)), np.zeros((patches.size - 1, 3))
        self._fit = SkyFit(table.geometry, table.start, patches, by_pixel, by_patch)
        self.hits, free_hits, self.freedom = self._factorize(None).T * (weight > 0)
        self.active = self.hits > 0
        # A ring that is alone in its pixels has a diagonal of 0, but for rounding.
        self.diagonal = weight * np.where(free_hits > 1e-9 * self.hits, free_hits, 0)
        self.group = _by_size(link_baselines(self._fit, self.active), self.active)

    @property
    def used_pixels(self) -> np.ndarray:
        return self._fit.by_pixel[:, 0] > 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """F x, for x of shape (n,) or (n, LANES)."""
        fitted = self._fit_offsets(x) if x.ndim == 1 else self._pass(x, None, None, 1)[0]
        return (self.weight * (self.hits * x.T - fitted.T)).T

    def remove_sky(self, values: np.ndarray) -> np.ndarray:
        """Replace the entries' values v by Zv, and return ΓᵀN⁻¹Zv."""
        return self.weight * self._pass(np.ones(self.weight.size), values, values, 1)[0]

    def template_products(self, template: np.ndarray, x: np.ndarray) -> np.ndarray:
        """ΓᵀN⁻¹ZTΓx and ΓᵀTN⁻¹ZTΓx, T the diagonal matrix of the entries' `template`."""
        return self.weight[:, None] * self._pass(x, template, None, 2)

    def diagonal_of_z(self) -> np.ndarray:
        free = np.zeros(len(self.sky.table))
        self._factorize(free)
        return free

    def centred(self, x: np.ndarray) -> np.ndarray:
        """x less its mean in each group, which F cannot see; 0 where a baseline is left out."""
        if x.ndim == 2:
            return np.column_stack([self.centred(column) for column in x.T])
        label = self.group + 1
        means = np.bincount(label, x) / np.maximum(np.bincount(label), 1)
        return np.where(self.active, x - means[label], 0)

    def _factorize(self, free: np.ndarray | None) -> np.ndarray:
        inputs = self._fit, self.weight, self.sky.allowed, self.sky.polarized
        return self.sky.summed(
            (self.weight.size, 3), lambda a, b, sums: factorize(*inputs, a, b, sums, free)
        )

    def _fit_offsets(self, x: np.ndarray) -> np.ndarray:
        fit, weighted, size = self._fit, self.weight * x, self.sky.largest_patch
        terms = self.sky.summed(
            (x.size, 1, QUAD),
            lambda a, b, sums: fit_offsets(fit, weighted, a, b, np.empty(size), sums),
        )
        return terms[:, 0, 0] + terms[:, 0, 1] + terms[:, 0, 2]

    def _pass(
        self, x: np.ndarray, template: np.ndarray | None, residual: np.ndarray | None, outputs: int
    ) -> np.ndarray:
        assert x.shape in ((self.weight.size,), (self.weight.size, LANES))
        x, weighted = np.ascontiguousarray(x), _aligned_zeros(x.shape)
        weighted[:] = (self.weight * x.T).T

        def add(first: int, last: int, sums: np.ndarray) -> None:
            scratch = np.empty((self.sky.largest_patch, *x.shape[1:]))
            second = sums[1] if outputs == 2 else None
            inputs = self._fit, x, weighted, template, residual
            fit_and_sum(*inputs, first, last, scratch, sums[0], second)

        return self.sky.summed((outputs, *x.shape), add)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Starting on a cache line, so that a row of LANES numbers fills exactly one."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    skip = -spare.ctypes.data // 8 % LANES
    return spare[skip : skip + size].reshape(shape)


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
