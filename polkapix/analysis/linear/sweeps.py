"""Passes over the stored tables, each for LANES realizations of the noise."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.tables import Piece, Table, over_pieces
from polkapix.kernels.lanes import LANES
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.sky_model import aligned_zeros
from polkapix.sphere.pixels import pixel_count

# A piece's values, as (entries, LANES).
Values = Callable[[Piece], np.ndarray]


class Noise(Protocol):
    """See `noise.LaneNoise`."""

    offsets: np.ndarray

    def on(self, piece: Piece, nside: int, white: bool, correlated: bool) -> np.ndarray: ...


def fitted_sky(operator: OffsetOperator, by_pixel: np.ndarray) -> np.ndarray:
    sky, fit = aligned_zeros(by_pixel.shape), operator.sky_fit
    factors = fit.patch, fit.by_pixel, fit.by_patch
    lane_kernels.fit_sky(operator.sky.entries.pixels, *factors, by_pixel, sky)
    return sky


def observed(table: Table, sky: np.ndarray) -> np.ndarray:
    seen = np.empty((table.pixel.size, LANES))
    lane_kernels.observe(table, sky, seen)
    return seen


class ColumnSums:
    """Σ hits · column · values, for the stored columns of one name."""

    def __init__(self, name: str, nside: int, baselines: int, count: int) -> None:
        self._name, self.nside = name, nside
        self.by_baseline = np.zeros((baselines, count, LANES))

    def add(self, piece: Piece, values: np.ndarray, sign: float = 1.0) -> None:
        table, columns = piece.table(self.nside), piece.columns(self.nside, self._name)
        lane_kernels.add_products(table, columns, values, sign, self.by_baseline.reshape(-1, LANES))


class SkyFreeSums:
    """`b` becomes ΓᵀN⁻¹Zn, and `columns` get Zn: the noise, less the sky that fits it."""

    def __init__(self, operator: OffsetOperator, columns: Sequence[ColumnSums] = ()) -> None:
        self.operator, self._columns, self.nside = operator, columns, operator.sky.entries.nside
        self._used = operator.used_map
        self._sums = aligned_zeros((operator.terms.baseline_of.size, LANES))

    @property
    def b(self) -> np.ndarray:
        terms = self.operator.terms
        return terms.totals(self.operator.weight[terms.baseline_of, None] * self._sums)

    def add(self, piece: Piece, values: np.ndarray, sign: float = 1.0) -> None:
        table = piece.table(self.nside)
        segment = piece.segments(self.nside, len(self._sums) / self.operator.weight.size)
        lane_kernels.add_to_segments(table, segment, self._used, values, sign, self._sums)
        for each in self._columns:
            each.add(piece, values, sign)

    def subtract_sky(self, tables: Path, by_pixel: np.ndarray) -> None:
        sky = fitted_sky(self.operator, by_pixel)

        def subtract(piece: Piece) -> None:
            self.add(piece, observed(piece.table(self.nside), sky), -1.0)

        deque(over_pieces(tables, self.nside, subtract), maxlen=0)


def fill_sums(
    tables: Path, nside: int, noise: Values, sums: Sequence[ColumnSums | SkyFreeSums]
) -> np.ndarray:
    """Their operators must have one weight, since they share the noise's `pixel_sums`.

    It returns those, or nothing if there is no operator.
    """

    def values(piece: Piece) -> np.ndarray:
        drawn = noise(piece)
        for each in sums:
            each.add(piece, drawn)
        return drawn

    if not (sky_free := [each for each in sums if isinstance(each, SkyFreeSums)]):
        deque(over_pieces(tables, nside, values), maxlen=0)
        return np.empty((0, LANES))
    by_pixel = pixel_sums(tables, nside, sky_free[0].operator.weight, values)
    for each in sky_free:
        each.subtract_sky(tables, by_pixel)
    return by_pixel


def pixel_sums(tables: Path, nside: int, weight: np.ndarray, values: Values) -> np.ndarray:
    """AᵀN⁻¹v. Threads make the values, and one alone adds them up, always in the same order."""
    sums = aligned_zeros((3 * pixel_count(nside), LANES))

    def made(piece: Piece) -> tuple[Table, np.ndarray | None]:
        return piece.table(nside), values(piece) if weight[piece.rows].any() else None

    for table, part in over_pieces(tables, nside, made):
        if part is not None:
            lane_kernels.add_to_pixels(table, weight, part, sums)
    return sums
