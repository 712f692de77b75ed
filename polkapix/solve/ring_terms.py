"""The terms that have amplitudes of their own in every ring: the Γx of the model.

They give each segment of a ring one level. So the kernels need to know segments alone, and run
as fast whatever the terms are.
"""

from collections.abc import Callable

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store
from polkapix.solve.entries import SortedEntries
from polkapix.solve.entry_table import EntryTable
from polkapix.solve.harmonics import ARCS, arc_basis
from polkapix.solve.views import TableView

Preconditioner = Callable[[np.ndarray], np.ndarray]


@kernel
def by_row(factors: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each row of x, which has one column or LANES, times its factor."""
    out = np.empty_like(x)
    for i in range(factors.size):
        store(out, i, factors[i] * load(x, i))
    return out


class RingTerms:
    """One free offset for each ring, which is a single segment.

    Amplitudes x have `size` rows, and levels a row for each segment; either may have columns.
    offset_rows: where the offsets are in x.
    baseline_of: by segment.
    entries: those that the terms are fitted on.
    """

    entries: EntryTable

    def __init__(self, entries: SortedEntries) -> None:
        self.geometry, self.size = entries.geometry, len(entries.baselines)
        self.entries, self.offset_rows = entries, slice(None)
        self.baseline_of = np.arange(self.size)

    def segments(self, view: TableView) -> np.ndarray:
        return self.geometry["segment"][view.place]

    def offsets(self, x: np.ndarray) -> np.ndarray:
        return x[self.offset_rows]

    def offset_shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`offsets` as a sparse matrix: each element's amplitude, ring and value."""
        rows = np.arange(self.size)[self.offset_rows]
        return rows, np.arange(rows.size), np.ones(rows.size)

    def levels(self, x: np.ndarray) -> np.ndarray:
        return x

    def totals(self, by_segment: np.ndarray) -> np.ndarray:
        """The transpose of `levels`."""
        return by_segment

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Add C⁻¹x, for each baseline's weight per sample."""

    def preconditioner(self, weight: np.ndarray, diagonal: np.ndarray) -> Preconditioner:
        """`diagonal` is that of N⁻¹Z, summed in each segment."""
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        return lambda residual: by_row(inverse, residual)

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        """x from its offsets, and from what `within` gave, if anything."""
        return offsets

    def within(self, x: np.ndarray) -> np.ndarray | None:
        """The amplitudes that are not offsets."""
        return None


class SpinHarmonics(RingTerms):
    """A free offset, and the cosine and sine of each harmonic of the spin, with a prior.

    `precision` is (baselines, harmonics): each one's inverse variance, for a weight of 1.
    """

    def __init__(self, entries: SortedEntries, precision: np.ndarray) -> None:
        self._rings, self._basis = len(precision), arc_basis(precision.shape[1])
        self._precision = np.pad(np.repeat(precision, 2, axis=1), ((0, 0), (1, 0)))
        self.geometry, self.size = entries.arc_geometry, self._precision.size
        self.entries, self.offset_rows = entries, slice(None, None, self._precision.shape[1])
        self.baseline_of = np.repeat(np.arange(self._rings, dtype=np.int32), ARCS)

    def levels(self, x: np.ndarray) -> np.ndarray:
        return self._in_each_ring(self._basis, x)

    def totals(self, by_segment: np.ndarray) -> np.ndarray:
        return self._in_each_ring(self._basis.T, by_segment)

    def _in_each_ring(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        if x.ndim == 1:
            return (x.reshape(self._rings, -1) @ matrix.T).ravel()
        return (matrix @ x.reshape(self._rings, -1, x.shape[1])).reshape(-1, x.shape[1])

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        _add_prior(weight, self._precision, np.ascontiguousarray(x), out)

    def preconditioner(self, weight: np.ndarray, diagonal: np.ndarray) -> Preconditioner:
        """The diagonal. A block for each ring saves only a fifth of the steps under a mask."""
        seen = diagonal.reshape(self._rings, ARCS) @ self._basis**2
        total = (seen + weight[:, None] * self._precision) * (seen[:, :1] > 0)
        return super().preconditioner(weight, total.ravel())

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        x = np.zeros(self._precision.shape)
        x[:, 0], x[:, 1:] = offsets, 0 if within is None else within
        return x.ravel()

    def within(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self._rings, -1)[:, 1:]


@kernel
def _add_prior(weight: np.ndarray, precision: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    rings, width = precision.shape
    for ring in range(rings):
        for k in range(width):
            i = ring * width + k
            store(out, i, load(out, i) + weight[ring] * precision[ring, k] * load(x, i))
