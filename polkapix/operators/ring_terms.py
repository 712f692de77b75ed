"""The terms that have amplitudes of their own in every ring: the Γx of the model.

They give each segment of a ring one level. So the kernels need to know segments alone.
"""

from functools import cached_property
from typing import TypeVar

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.lanes import load, store
from polkapix.model.circles import circle_bases
from polkapix.model.entry_table import EntryTable
from polkapix.model.harmonics import ARCS, arc_basis, arc_of
from polkapix.model.views import EntryView, PixelView
from polkapix.operators.entries import SortedEntries

Record = TypeVar("Record")


class RingTerms:
    """One free offset for each ring, which is a single segment.

    Amplitudes x have `size` rows, and levels a row for each segment; either may have lanes.
    Every rank has them all.
    entries: those that the terms are fitted on.
    bounds: ring r has the amplitudes bounds[r]:bounds[r + 1].
    offset_rows: where the offsets are in x.
    arcs: by sorted entry, which of its ring's segments it lies in, if those are arcs.
    """

    entries: EntryTable
    arcs: np.ndarray | None = None

    def __init__(self, entries: SortedEntries) -> None:
        self.entries, self.offset_rows = entries, slice(None)
        self.bounds = np.arange(len(entries.ring_list) + 1)

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    @property
    def whole_size(self) -> int:
        """Of all ranks' amplitudes."""
        return self.size

    @property
    def segment_count(self) -> int:
        return self.size

    @cached_property
    def ring_of(self) -> np.ndarray:
        """By segment."""
        return np.repeat(np.arange(self.bounds.size - 1, dtype=np.int32), np.diff(self.bounds))

    def segments(self, view: EntryView) -> np.ndarray:
        return view.ring_row

    def subtract(self, levels: np.ndarray, view: EntryView, out: np.ndarray) -> None:
        _subtract(self.segments(view), levels, out)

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

    def totals_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """`totals` of each row."""
        return rows

    def of_all_entries(self, by_amplitude: np.ndarray) -> np.ndarray:
        """From sums over this rank's entries."""
        return self.entries.share.summed(by_amplitude)

    def of_all_amplitudes(self, sums: np.ndarray) -> np.ndarray:
        """From sums over this rank's amplitudes."""
        return sums

    def to_store(self, record: Record) -> Record:
        """A record with amplitudes among its fields, made ready for a file."""
        return record

    def from_store(self, record: Record) -> Record:
        return record

    def ring_totals(self, x: np.ndarray) -> np.ndarray:
        totals, held = np.zeros((self.bounds.size - 1, *x.shape[1:])), np.diff(self.bounds) > 0
        totals[held] = np.add.reduceat(x, self.bounds[:-1][held])
        return self.of_all_amplitudes(totals)

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Add C⁻¹x, for each ring's weight per sample."""

    def prior_fit(self, weight: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        """(2, rings): the prior's χ², and the amplitudes in it; 0 where `Residuals` keep those."""
        return np.zeros((2, weight.size))

    def fitted_noise(self, weight: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """The χ² that a tolerance refers to, if that is not the right-hand side's.

        The stretches' offsets say nothing of the accuracy that short baselines need.
        """
        return np.zeros(x.shape[1:]) if self.entries.ring_list.baseline_s else None

    def diagonal(self, weight: np.ndarray, by_segment: np.ndarray) -> np.ndarray:
        """F's, from that of N⁻¹Z summed in each segment."""
        return by_segment

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        """x from its offsets, and from what `within` gave, if anything."""
        return offsets

    def within(self, x: np.ndarray) -> np.ndarray | None:
        """The amplitudes that are not offsets."""
        return None


class SpinHarmonics(RingTerms):
    """A free offset, and the cosine and sine of each harmonic of the spin, with a prior.

    `precision` is (rings, harmonics): each one's inverse variance, for a weight of 1.
    """

    def __init__(self, entries: SortedEntries, precision: np.ndarray) -> None:
        self._rings, self._basis = len(precision), arc_basis(precision.shape[1])
        self._precision = np.pad(np.repeat(precision, 2, axis=1), ((0, 0), (1, 0)))
        self._bases, width = circle_bases(entries.ring_list), self._precision.shape[1]
        self.entries, self.arcs, self.offset_rows = entries, entries.arcs, slice(None, None, width)
        self.bounds = width * np.arange(self._rings + 1)

    @property
    def segment_count(self) -> int:
        return ARCS * self._rings

    @cached_property
    def ring_of(self) -> np.ndarray:
        return np.repeat(np.arange(self._rings, dtype=np.int32), ARCS)

    def segments(self, view: EntryView) -> np.ndarray:
        if isinstance(view, PixelView) and self.arcs is not None:
            return view.ring_row * np.uint32(ARCS) + self.arcs[view.place]
        return view.ring_row * np.uint32(ARCS) + arc_of(view, self._bases)

    def levels(self, x: np.ndarray) -> np.ndarray:
        return self._in_each_ring(self._basis, x)

    def totals(self, by_segment: np.ndarray) -> np.ndarray:
        return self._in_each_ring(self._basis.T, by_segment)

    def totals_of_rows(self, rows: np.ndarray) -> np.ndarray:
        return (rows.reshape(-1, ARCS) @ self._basis).reshape(len(rows), -1)

    def _in_each_ring(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        if x.ndim == 1:
            return (x.reshape(self._rings, -1) @ matrix.T).ravel()
        return (matrix @ x.reshape(self._rings, -1, x.shape[1])).reshape(-1, x.shape[1])

    def add_prior(self, weight: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        _add_prior(weight, self._precision, np.ascontiguousarray(x), out)

    def diagonal(self, weight: np.ndarray, by_segment: np.ndarray) -> np.ndarray:
        seen = by_segment.reshape(self._rings, ARCS) @ self._basis**2
        return ((seen + weight[:, None] * self._precision) * (seen[:, :1] > 0)).ravel()

    def joined(self, offsets: np.ndarray, within: np.ndarray | None) -> np.ndarray:
        x = np.zeros(self._precision.shape)
        x[:, 0], x[:, 1:] = offsets, 0 if within is None else within
        return x.ravel()

    def within(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self._rings, -1)[:, 1:]


@kernel
def _subtract(segment: np.ndarray, levels: np.ndarray, values: np.ndarray) -> None:
    for e in range(segment.size):
        store(values, e, load(values, e) - load(levels, segment[e]))


@kernel
def _add_prior(weight: np.ndarray, precision: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    rings, width = precision.shape
    for ring in range(rings):
        for k in range(width):
            i = ring * width + k
            store(out, i, load(out, i) + weight[ring] * precision[ring, k] * load(x, i))
