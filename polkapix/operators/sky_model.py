"""The sky that a stage marginalizes, and how its pixels are shared among threads."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from polkapix.kernels.lanes import LANES
from polkapix.kernels.threads import over_ranges
from polkapix.operators import ranks
from polkapix.operators.entries import SortedEntries
from polkapix.sphere.pixels import nested_shift

_MOST_PARTS = 32
_LEAST_PART_ENTRIES = 1 << 16
# Each part has sums of its own to clear and to add up, which must cost little beside its entries.
_ENTRIES_PER_SUM = 24


@dataclass(frozen=True)
class SkyModel:
    """Intensity at the entries' nside, and Q and U at `polarization_nside` unless that is None.

    It has only the pixels that `mask` (NESTED, at the entries' nside) keeps.
    """

    entries: SortedEntries
    polarization_nside: int | None = None
    mask: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        cut, coarsest = self.entries.cut_nside, self.qu_nside or self.entries.nside
        assert ranks.count() == 1 or 0 < cut <= coarsest, "ranks must hold whole patches"

    @property
    def polarized(self) -> bool:
        return self.entries.polarized and self.polarization_nside is not None

    @property
    def qu_nside(self) -> int | None:
        """None unless it has Q and U."""
        return self.polarization_nside if self.polarized else None

    @cached_property
    def allowed(self) -> np.ndarray:
        """For each of the entries' pixels."""
        pixels = self.entries.pixels
        return np.ones(pixels.size, bool) if self.mask is None else self.mask[pixels]

    @cached_property
    def patches(self) -> np.ndarray:
        pixels, nside = self.entries.pixels, self.entries.nside
        shift = nested_shift(nside, self.polarization_nside or nside)
        changes = np.diff(pixels >> (shift if self.polarized else 0), prepend=-1, append=-1)
        return np.flatnonzero(changes) if pixels.size else np.zeros(1, np.int64)

    @cached_property
    def largest_patch(self) -> int:
        return int(np.diff(self.patches).max(initial=1))

    @cached_property
    def _entries_before(self) -> np.ndarray:
        return self.entries.start[self.patches]

    def parts(self, rows: int) -> list[int]:
        """Ranges of patches with about equal work. They depend on the data alone."""
        size = len(self.entries)
        least = max(_LEAST_PART_ENTRIES, _ENTRIES_PER_SUM * rows, 64 * len(self.entries.ring_list))
        count = 1 << (min(max(size // least, 1), _MOST_PARTS).bit_length() - 1)
        return np.searchsorted(self._entries_before, np.arange(count + 1) * size // count).tolist()

    def summed(
        self, shape: tuple[int, ...], add: Callable[[int, int, np.ndarray], None]
    ) -> np.ndarray:
        """Call `add(first patch, last patch, sums)` on threads and ranks, and total the sums."""
        return ranks.summed(self.summed_here(shape, add))

    def summed_here(
        self, shape: tuple[int, ...], add: Callable[[int, int, np.ndarray], None]
    ) -> np.ndarray:
        parts = self.parts(shape[0])
        sums = aligned_zeros((len(parts) - 1, *shape))

        def work(first: int, last: int) -> None:
            for i in range(first, last):
                add(parts[i], parts[i + 1], sums[i])

        over_ranges(work, len(sums))
        return sums.sum(axis=0) if len(sums) > 1 else sums[0]


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Starting on a cache line, so that a row of LANES numbers fills exactly one."""
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    skip = -spare.ctypes.data // 8 % LANES
    return spare[skip : skip + size].reshape(shape)
