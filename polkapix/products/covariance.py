"""Covariances of the offsets and of the destriped map (the paper's section 2.3).

They are under white noise, and under the noise prior if the destriper has one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polkapix.fit.offsets import Destriper
from polkapix.kernels.lanes import LANES
from polkapix.model.entry_table import EntryTable
from polkapix.model.gains import Gains
from polkapix.model.stokes import MAX_CONDITION
from polkapix.model.views import TableView
from polkapix.operators.entries import SortedEntries
from polkapix.operators.interface import Operator, in_lanes
from polkapix.operators.ring_terms import RingTerms
from polkapix.operators.sky_model import SkyModel
from polkapix.sphere.pixels import nested_shift

if TYPE_CHECKING:
    from scipy import sparse

_TOLERANCE, _TYPICAL_STEPS = 1e-8, 30
_COLUMNS_AT_ONCE, _NUMBERS_AT_ONCE = 8 * LANES, 1 << 26


@dataclass(frozen=True)
class OffsetCovariance:
    """Of the mean offset of each bin of rings, in K², with all offsets summing to 0.

    bin: for each ring, its row of the matrix, or −1.
    """

    names: tuple[str, ...]
    detector: np.ndarray = field(repr=False)
    first_ring: np.ndarray = field(repr=False)
    last_ring: np.ndarray = field(repr=False)
    bin: np.ndarray = field(repr=False)
    matrix: np.ndarray = field(repr=False)

    def binned(self, offsets: np.ndarray) -> np.ndarray:
        """One solution's offsets, as the matrix has them."""
        used = self.bin >= 0
        return np.bincount(self.bin[used], offsets[used]) / np.bincount(self.bin[used])


@dataclass(frozen=True)
class MapCovariance:
    """In K². Row i is Stokes parameter stokes[i] (0, 1, 2 for I, Q, U) of the NESTED pixel[i]."""

    nside: int
    frame: str
    stokes: np.ndarray = field(repr=False)
    pixel: np.ndarray = field(repr=False)
    matrix: np.ndarray = field(repr=False)


def offset_covariance(destriper: Destriper, gains: Gains, bin_rings: int = 1) -> OffsetCovariance:
    operator = destriper.operator(gains)
    ring_list, used = destriper.sky.entries.ring_list, np.flatnonzero(operator.active)
    labels = ring_list.detector * len(ring_list) + ring_list.rank // bin_rings
    _, first, bins, sizes = np.unique(labels[used], True, True, True)
    row = np.full(len(ring_list), -1)
    row[used] = bins
    amplitude, ring, share = operator.terms.offset_shares()
    amplitude, of_bin, share = (each[row[ring] >= 0] for each in (amplitude, row[ring], share))
    mean = _sparse(share / sizes[of_bin], amplitude, of_bin, (operator.terms.size, sizes.size))
    solve = _solver(destriper, operator, sizes.size)
    matrix = _by_columns(mean, lambda columns: mean.T @ solve(columns))
    # The solver may have made other amplitudes sum to 0 than the offsets.
    for group in np.unique(operator.group[used]):
        own = operator.group[used[first]] == group
        share = own * sizes / max(sizes[own].sum(), 1)
        matrix[own] -= share @ matrix
        matrix[:, own] -= (matrix @ share)[:, None]
    rings = ring_list.ring[used[first]], ring_list.ring[used[first + sizes - 1]]
    detector = ring_list.detector[used[first]]
    return OffsetCovariance(ring_list.names, detector, *rings, row, (matrix + matrix.T) / 2)


def map_covariance(
    destriper: Destriper, gains: Gains, entries: SortedEntries, polarized: bool
) -> MapCovariance:
    """M⁻¹ + P F⁻¹ Pᵀ, where M = AᵀN⁻¹A and P = M⁻¹AᵀN⁻¹Γ, at the nside of `entries`."""
    operator, size = destriper.operator(gains), 3 if polarized else 1
    weight = gains.weight(entries.nside) * operator.active
    own, terms = destriper.sky.entries, destriper.terms
    # A coarse entry can span several arcs of its ring, which only finer entries show.
    finer = terms.arcs is not None and own.nside > entries.nside
    mapped = terms if finer else replace(destriper, sky=SkyModel(entries)).terms
    ring_row, segment, hits, pixel, response = _by_entry(mapped, entries.nside, size)
    if finer and not _has_split_cells(entries):
        response = _cell_means(pixel * len(own.ring_list) + ring_row, hits, response)
    normal = _normal_matrices(entries, weight, size)
    eigenvalues = np.linalg.eigvalsh(normal)
    solved = np.flatnonzero(eigenvalues[:, -1] < MAX_CONDITION * eigenvalues[:, 0])
    inverse, count = np.linalg.inv(normal[solved]), solved.size
    used = np.flatnonzero(np.isin(pixel, solved))
    place = np.searchsorted(solved, pixel[used])
    share = np.einsum("ei,eij->ej", response[used], inverse[place])
    share *= (weight[ring_row] * hits)[used, None]
    column, shape = place[:, None] + count * np.arange(size), (terms.segment_count, size * count)
    transfer = _sparse(share, np.repeat(segment[used], size), column, shape)
    solve = _solver(destriper, operator, size * count)
    matrix = _by_columns(transfer, lambda c: transfer.T @ terms.levels(solve(terms.totals(c))))
    diagonal = np.arange(count)
    matrix.reshape(size, count, size, count)[:, diagonal, :, diagonal] += inverse
    stokes, pixel = np.repeat(np.arange(size), count), np.tile(solved, size)
    return MapCovariance(entries.nside, entries.frame, stokes, pixel, matrix)


def _normal_matrices(entries: EntryTable, weight: np.ndarray, size: int) -> np.ndarray:
    """(npix, size, size): AᵀN⁻¹A, for the first `size` of I, Q and U."""
    q, u, _, total, qq, qu, uu, _, _ = entries.pixel_moments(weight, np.zeros(len(entries))).T
    means = np.column_stack([np.ones(q.size), q, u])
    normal = total[:, None, None] * means[:, :, None] * means[:, None]
    normal[:, 1:, 1:] += np.transpose([[qq, qu], [qu, uu]], (2, 0, 1))
    return normal[:, :size, :size]


def _by_entry(terms: RingTerms, nside: int, size: int) -> list[np.ndarray]:
    """Its ring, segment, hits, pixel at that nside, and response to the Stokes parameters."""

    def arrays(view: TableView) -> tuple[np.ndarray, ...]:
        pixels, bounds = view.pixel_runs
        pixel = np.repeat(pixels.astype(int), np.diff(bounds)) >> nested_shift(view.nside, nside)
        response = np.column_stack([np.ones(pixel.size), *view.polarization])[:, :size]
        return view.ring_row, terms.segments(view), view.hits, pixel, response

    return [np.concatenate(each) for each in zip(*terms.entries.over_views(arrays), strict=True)]


def _cell_means(cell: np.ndarray, hits: np.ndarray, values: np.ndarray) -> np.ndarray:
    label = np.unique(cell, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(label, hits * column) for column in values.T])
    return (sums / np.bincount(label, hits)[:, None])[label]


def _has_split_cells(entries: SortedEntries) -> bool:
    """Whether angles alone set some entries of one ring and pixel apart."""
    repeated = np.diff(entries.geometry["segment"]) == 0
    repeated[entries.start[1:-1] - 1] = False
    return bool(repeated.any())


def _sparse(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> "sparse.csc_array":
    from scipy import sparse

    return sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)


def _by_columns(
    matrix: "sparse.csc_array", function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The square result of a function of the columns, which are made dense a few at a time."""
    result = np.empty((matrix.shape[1],) * 2)
    width = min(max(_NUMBERS_AT_ONCE // matrix.shape[0], 1), _COLUMNS_AT_ONCE)
    for first in range(0, len(result), width):
        own = slice(first, first + width)
        result[:, own] = function(matrix[:, own].toarray(order="C"))
    return result


def _solver(
    destriper: Destriper, operator: Operator, count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """F⁻¹ for so many columns, by whichever solver takes fewer passes over the entries."""
    rows = operator.terms.size
    cheaper = rows < _TYPICAL_STEPS * count and rows <= max(2 * count, 8000)
    stage = replace(destriper, solver="direct") if cheaper else destriper
    respond = partial(stage.respond, operator, tolerance=_TOLERANCE)
    return respond if stage.solver == "direct" else partial(in_lanes, respond, width=operator.width)
