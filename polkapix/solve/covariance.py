"""Covariances of the offsets and of the destriped map (the paper's section 2.3).

They are under white noise, and under the noise prior if the destriper has one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from polkapix.kernels.lanes import LANES
from polkapix.solve.baseline_operator import BaselineOperator
from polkapix.solve.entries import SortedEntries
from polkapix.solve.gains import Gains
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.short_baselines import ShortBaselines
from polkapix.solve.sky_model import SkyModel
from polkapix.solve.solvers import Cholesky, conjugate_gradient
from polkapix.solve.stokes import MAX_CONDITION
from polkapix.solve.track import Track, TrackView
from polkapix.sphere.pixels import nested_shift

if TYPE_CHECKING:
    from scipy import sparse

_TOLERANCE, _TYPICAL_STEPS = 1e-8, 30
_COLUMNS_AT_ONCE, _NUMBERS_AT_ONCE = 8 * LANES, 1 << 26


@dataclass(frozen=True)
class OffsetCovariance:
    """Of the mean offset of each bin of rings, in K², with all offsets summing to 0.

    bin: for each baseline, its row of the matrix, or −1.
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
    baselines, used = destriper.sky.entries.baselines, np.flatnonzero(operator.active)
    labels = baselines.detector * len(baselines) + baselines.rank // bin_rings
    _, first, bins, sizes = np.unique(labels[used], True, True, True)
    row = np.full(len(baselines), -1)
    row[used] = bins
    amplitude, ring, share = operator.terms.offset_shares()
    amplitude, of_bin, share = (each[row[ring] >= 0] for each in (amplitude, row[ring], share))
    mean = _sparse(share / sizes[of_bin], amplitude, of_bin, (operator.terms.size, sizes.size))
    solve = _solver(destriper, operator, sizes.size)
    matrix = _by_columns(mean, lambda columns: mean.T @ solve(columns))
    if isinstance(operator, BaselineOperator):
        # The solver has made the baselines sum to 0, and not the offsets.
        alike = operator.group[used[first], None] == operator.group[used[first]]
        centring = np.eye(sizes.size) - alike * sizes / (alike @ sizes)[:, None]
        matrix = centring @ matrix @ centring.T
    rings = baselines.ring[used[first]], baselines.ring[used[first + sizes - 1]]
    detector = baselines.detector[used[first]]
    return OffsetCovariance(baselines.names, detector, *rings, row, (matrix + matrix.T) / 2)


def map_covariance(
    destriper: Destriper, gains: Gains, entries: SortedEntries, polarized: bool
) -> MapCovariance:
    """M⁻¹ + P F⁻¹ Pᵀ, where M = AᵀN⁻¹A and P = M⁻¹AᵀN⁻¹Γ, at the nside of `entries`."""
    operator, size = destriper.operator(gains), 3 if polarized else 1
    weight = gains.weight(entries.nside) * operator.active
    per_hit, response = _pointing(entries, weight, size)
    products = (per_hit * entries.geometry["hits"])[:, None, None] * response[:, :, None]
    products = products * response[:, None, :]
    normal = np.add.reduceat(products, entries.start[:-1])
    eigenvalues = np.linalg.eigvalsh(normal)
    solved = np.flatnonzero(eigenvalues[:, -1] < MAX_CONDITION * eigenvalues[:, 0])
    inverse, count = np.linalg.inv(normal[solved]), solved.size

    pixel_of = np.repeat(np.arange(len(normal)), np.diff(entries.start))
    own = destriper.sky.entries
    if isinstance(terms := destriper.terms, ShortBaselines):
        baseline, segment, hits, pixel, *polarization = _along_track(entries.track)
        per_hit, response = weight[baseline], np.column_stack([hits > 0, *polarization])[:, :size]
        pixel_of, shape = np.searchsorted(entries.pixels, pixel), (terms.size, hits.size)
        to_segments = _sparse(hits.astype(float), segment, np.arange(hits.size), shape)
    elif own.nside > entries.nside and _has_split_cells(entries):
        # No fine entry belongs to any one of a coarse cell's, so the fine ones are mapped.
        per_hit, response = _pointing(own, weight, size)
        to_segments = _hits_by_segment(destriper, own)
        coarse = np.searchsorted(
            entries.pixels, own.pixels >> nested_shift(own.nside, entries.nside)
        )
        pixel_of = np.repeat(coarse, np.diff(own.start))
    else:
        to_segments = _hits_by_segment(destriper, entries)
    used = np.flatnonzero(np.isin(pixel_of, solved))
    place = np.searchsorted(solved, pixel_of[used])
    share = per_hit[used, None] * np.einsum("ei,eij->ej", response[used], inverse[place])
    column = place[:, None] + count * np.arange(size)
    to_map = _sparse(share, np.repeat(used, size), column, (pixel_of.size, size * count))
    transfer = to_segments @ to_map
    solve = _solver(destriper, operator, size * count)
    matrix = _by_columns(transfer, lambda c: transfer.T @ terms.levels(solve(terms.totals(c))))
    diagonal = np.arange(count)
    matrix.reshape(size, count, size, count)[:, diagonal, :, diagonal] += inverse
    stokes, pixel = np.repeat(np.arange(size), count), np.tile(entries.pixels[solved], size)
    return MapCovariance(entries.nside, entries.frame, stokes, pixel, matrix)


def _pointing(
    entries: SortedEntries, weight: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """By entry: its weight per hit, and its response to the first `size` of I, Q and U."""
    geometry = entries.geometry
    sums = np.column_stack([geometry[name] for name in ("hits", "hits_q", "hits_u")[:size]])
    return weight[geometry["segment"]], sums / sums[:, :1].astype(float)


def _along_track(track: Track) -> list[np.ndarray]:
    """By entry: its stretch, short baseline, hits, pixel, and two polarization weights."""

    def arrays(view: TrackView) -> tuple[np.ndarray, ...]:
        labels = view.baseline, view.segments(track.baselines)
        return *labels, view.hits, view.pixel_runs[0], *view.polarization

    return [np.concatenate(each) for each in zip(*track.over_views(arrays), strict=True)]


def _has_split_cells(entries: SortedEntries) -> bool:
    """Whether angles alone set some entries of one ring and pixel apart."""
    repeated = np.diff(entries.geometry["segment"]) == 0
    repeated[entries.start[1:-1] - 1] = False
    return bool(repeated.any())


def _hits_by_segment(destriper: Destriper, entries: SortedEntries) -> "sparse.csc_array":
    """(segments, entries). A coarse entry can span several segments, which finer ones show."""
    own, terms = destriper.sky.entries, destriper.terms
    if terms.baseline_of.size == len(own.baselines) or own.nside <= entries.nside:
        geometry = replace(destriper, sky=SkyModel(entries)).terms.geometry
        entry = np.arange(len(entries))
    else:
        coarse, fine = (
            np.repeat(each.pixels >> nested_shift(each.nside, entries.nside), np.diff(each.start))
            * len(each.baselines)
            + each.geometry["segment"]
            for each in (entries, own)
        )
        geometry, entry = terms.geometry, np.searchsorted(coarse, fine)
    shape = terms.baseline_of.size, len(entries)
    return _sparse(geometry["hits"].astype(float), geometry["segment"], entry, shape)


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
    destriper: Destriper, operator: OffsetOperator, count: int
) -> Callable[[np.ndarray], np.ndarray]:
    """F⁻¹ for so many columns, by whichever solver takes fewer passes over the entries."""
    rows = operator.terms.size
    cheaper = rows < _TYPICAL_STEPS * count and rows <= max(2 * count, 8000)
    if cheaper or destriper.solver == "direct":
        return Cholesky(operator).solve

    def solve(b: np.ndarray) -> np.ndarray:
        return conjugate_gradient(operator, b, np.zeros_like(b), _TOLERANCE, destriper.max_steps).x

    return solve if isinstance(operator, BaselineOperator) else partial(in_lanes, solve)
