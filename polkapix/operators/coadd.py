"""A and Aᵀ, on entries in the order of their rings.

A sky, or its weighted sums, has the rows I, Q and U of each pixel. With no lanes it has a fourth
too, so that a pixel is one vector.
"""

from typing import Any, NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.lanes import LANES, QUAD, four, load, quad, store, store_four
from polkapix.kernels.prefetch import prefetch, upcoming
from polkapix.kernels.search import first_at_least
from polkapix.rings.rings import Rings

# By pixel: Σw times 1, q, u, qq, qu, uu, y, qy and uy, and then the hits.
SUMS = 10


class Pointing(NamedTuple):
    """Of some rings of one detector; see `rings.Entries`."""

    efficiency: float
    bounds: np.ndarray
    pixel: np.ndarray
    hits: np.ndarray
    cos: np.ndarray
    sin: np.ndarray

    @classmethod
    def of(cls, rings: Rings) -> "Pointing":
        pixel, hits, _, cos, sin, *_ = rings.entries
        return cls(float(rings.detector.efficiency), rings.bounds, pixel, hits, cos, sin)


def stokes_shape(npix: int, lanes: tuple[int, ...]) -> tuple[int, ...]:
    return ((3 if lanes else QUAD) * npix, *lanes)


@borrowing
def first_stokes(sky: np.ndarray, pixel: int) -> Any:
    return np.uintp((QUAD if sky.ndim == 1 else 3) * np.int64(np.uint32(pixel)))


@borrowing
def add_stokes(sums: np.ndarray, pixel: int, q: float, u: float, weighted: Any) -> None:
    row, one = first_stokes(sums, pixel), np.uintp(1)
    if sums.ndim == 1:
        store_four(sums, row, four(sums, row) + weighted * quad(1, q, u, 0))
    else:
        store(sums, row, load(sums, row) + weighted)
        store(sums, row + one, load(sums, row + one) + q * weighted)
        store(sums, row + one + one, load(sums, row + one + one) + u * weighted)


@borrowing
def seen_stokes(sky: np.ndarray, pixel: int, q: float, u: float) -> Any:
    row, one = first_stokes(sky, pixel), np.uintp(1)
    return load(sky, row) + q * load(sky, row + one) + u * load(sky, row + one + one)


@kernel
def coadd(
    pointing: Pointing,
    weight: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For the pixels low:high, and each ring's weight per sample.

    One set of values has SUMS for each pixel, and counts as zeros if it is empty. LANES have
    only their sums of I, Q and U.
    """
    (efficiency, bounds, pixel, hits, cos, sin), flat = pointing, sums.reshape(-1)
    size = SUMS if values.ndim == 1 else 3 * LANES
    for r in range(weight.size):
        if weight[r] == 0:
            continue
        ring_weight = weight[r]
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low),
            first_at_least(pixel, bounds[r], bounds[r + 1], high),
        ):
            soon = size * upcoming(pixel, i)
            prefetch(flat, soon)
            prefetch(flat, soon + size - 1)
            w, q, u = ring_weight * hits[i], efficiency * cos[i], efficiency * sin[i]
            if values.ndim == 2:
                prefetch(flat, soon + LANES)
                add_stokes(sums, pixel[i], q, u, w * load(values, i))
            else:
                y, place = values[i] if values.size else 0.0, np.uintp(size * np.int64(pixel[i]))
                wq, wu = w * q, w * u
                terms = w, wq, wu, wq * q, wq * u, wu * u, w * y, wq * y, wu * y
                for k in range(9):
                    flat[place + np.uintp(k)] += terms[k]
                flat[place + np.uintp(9)] += hits[i]
