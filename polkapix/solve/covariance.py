"""White-noise covariances of the offsets and of the destriped map (the paper's section 2.3)."""

from dataclasses import dataclass, field

import numpy as np

from polkapix.solve.entries import SortedEntries
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.solvers import Cholesky, conjugate_gradient
from polkapix.solve.stokes import MAX_CONDITION

_TOLERANCE, _MAX_STEPS, _TYPICAL_STEPS = 1e-8, 5000, 30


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


def offset_covariance(operator: OffsetOperator, bin_rings: int = 1) -> OffsetCovariance:
    baselines, used = operator.sky.table.baselines, np.flatnonzero(operator.active)
    labels = baselines.detector * len(baselines) + baselines.rank // bin_rings
    _, first, bins, sizes = np.unique(labels[used], True, True, True)
    mean = np.zeros((len(baselines), sizes.size))
    mean[used, bins] = 1 / sizes[bins]
    matrix = np.add.reduceat(_solve(operator, mean)[used], first) / sizes[:, None]
    row = np.full(len(baselines), -1)
    row[used] = bins
    rings = baselines.ring[used[first]], baselines.ring[used[first + sizes - 1]]
    detector = baselines.detector[used[first]]
    return OffsetCovariance(baselines.names, detector, *rings, row, (matrix + matrix.T) / 2)


def map_covariance(
    operator: OffsetOperator, table: SortedEntries, polarized: bool
) -> MapCovariance:
    """M⁻¹ + P F⁻¹ Pᵀ, where M = AᵀN⁻¹A and P = M⁻¹AᵀN⁻¹Γ, at the table's nside."""
    entries, size = table.geometry, 3 if polarized else 1
    weight = (operator.weight * operator.active)[entries["baseline"]] * entries["hits"]
    sums = np.column_stack([entries[name] for name in ("hits", "hits_q", "hits_u")[:size]])
    response = sums / sums[:, :1].astype(float)
    products = weight[:, None, None] * response[:, :, None] * response[:, None, :]
    normal = np.add.reduceat(products, table.start[:-1])
    eigenvalues = np.linalg.eigvalsh(normal)
    solved = np.flatnonzero(eigenvalues[:, -1] < MAX_CONDITION * eigenvalues[:, 0])
    inverse = np.linalg.inv(normal[solved])

    transfer = np.zeros((len(table.baselines), size, solved.size))
    for i, p in enumerate(solved):
        own = slice(table.start[p], table.start[p + 1])
        transfer[entries["baseline"][own], :, i] = weight[own, None] * response[own] @ inverse[i]
    columns = transfer.reshape(len(transfer), -1)
    matrix = columns.T @ _solve(operator, columns)
    diagonal = np.arange(solved.size)
    matrix.reshape(size, solved.size, size, solved.size)[:, diagonal, :, diagonal] += inverse
    stokes, pixel = np.repeat(np.arange(size), solved.size), np.tile(table.pixels[solved], size)
    return MapCovariance(table.nside, table.frame, stokes, pixel, matrix)


def _solve(operator: OffsetOperator, columns: np.ndarray) -> np.ndarray:
    """F⁻¹ times many columns, by whichever solver takes fewer passes over the entries."""
    rows, count = columns.shape
    if rows < _TYPICAL_STEPS * count and rows <= max(2 * count, 8000):
        return Cholesky(operator).solve(columns)

    def solve(b: np.ndarray) -> np.ndarray:
        return conjugate_gradient(operator, b, np.zeros_like(b), _TOLERANCE, _MAX_STEPS).x

    return in_lanes(solve, columns)
