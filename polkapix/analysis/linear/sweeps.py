"""Passes over the stored tables, each for LANES realizations of the noise."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polkapix.analysis.linear import lane_kernels
from polkapix.analysis.linear.tables import Piece, Table, over_pieces
from polkapix.kernels.lanes import LANES
from polkapix.solve.operator import OffsetOperator
from polkapix.solve.sky_model import aligned_zeros
from polkapix.sphere.pixels import pixel_count

# A piece's values, as (entries, LANES).
Values = Callable[[Piece], np.ndarray]


class Products(NamedTuple):
    """For one sky model: ΓᵀN⁻¹Zn, and Σ hits · column · Zn as (baselines, k, LANES) by name."""

    b: np.ndarray
    columns: dict[str, np.ndarray]


class _Sums:
    """Of the noise, less those of the sky that an operator fits to it."""

    def __init__(self, operator: OffsetOperator, columns: dict[str, int]) -> None:
        entries, rings = operator.sky.entries, operator.weight.size
        self.operator, self.nside = operator, entries.nside
        self.used = np.zeros(pixel_count(entries.nside), bool)
        self.used[entries.pixels] = operator.used_pixels
        self.by_segment = aligned_zeros((operator.terms.baseline_of.size, LANES))
        self.by_column = {name: np.zeros((rings * k, LANES)) for name, k in columns.items()}

    def add(self, piece: Piece, values: np.ndarray, sign: float, but: Sequence[str] = ()) -> None:
        table = piece.table(self.nside)
        segment = piece.segments(self.nside, len(self.by_segment) / self.operator.weight.size)
        lane_kernels.add_to_segments(table, segment, self.used, values, sign, self.by_segment)
        for name, sums in self.by_column.items():
            if name not in but:
                columns = piece.columns(self.nside, name)
                lane_kernels.add_products(table, columns, values, sign, sums)

    def less_sky(self, tables: Path, by_pixel: np.ndarray, but: Sequence[str]) -> Products:
        operator, sky = self.operator, aligned_zeros(by_pixel.shape)
        _, _, *factors = operator._fit
        lane_kernels.fit_sky(operator.sky.entries.pixels, *factors, by_pixel, sky)

        def subtract(piece: Piece) -> None:
            table = piece.table(self.nside)
            seen = np.empty((table.pixel.size, LANES))
            lane_kernels.observe(table, sky, seen)
            self.add(piece, seen, -1.0, but)

        deque(over_pieces(tables, self.nside, subtract), maxlen=0)
        weight, rings = operator.weight[operator.terms.baseline_of, None], operator.weight.size
        columns = {name: sums.reshape(rings, -1, LANES) for name, sums in self.by_column.items()}
        return Products(operator.terms.totals(weight * self.by_segment), columns)


def products(
    tables: Path,
    noise: Values,
    wanted: Sequence[tuple[OffsetOperator, dict[str, int]]],
    with_sky: Sequence[str] = (),
) -> list[Products]:
    """For operators of one nside and one weight, each with the names and widths of its columns.

    Z does not act for the columns `with_sky`.
    """
    sums = [_Sums(*each) for each in wanted]

    def values(piece: Piece) -> np.ndarray:
        drawn = noise(piece)
        for each in sums:
            each.add(piece, drawn, 1.0)
        return drawn

    by_pixel = pixel_sums(tables, sums[0].nside, sums[0].operator.weight, values)
    return [each.less_sky(tables, by_pixel, with_sky) for each in sums]


def pixel_sums(tables: Path, nside: int, weight: np.ndarray, values: Values) -> np.ndarray:
    """AᵀN⁻¹v. Threads make the values, and one alone adds them up, always in the same order."""
    sums = aligned_zeros((3 * pixel_count(nside), LANES))

    def made(piece: Piece) -> tuple[Table, np.ndarray | None]:
        return piece.table(nside), values(piece) if weight[piece.rows].any() else None

    for table, part in over_pieces(tables, nside, made):
        if part is not None:
            lane_kernels.add_to_pixels(table, weight, part, sums)
    return sums
