"""Each pixel's weighted sums, from entries in the order of their rings."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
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


@kernel
def coadd(
    pointing: Pointing,
    weight: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    low: int,
    high: int,
) -> None:
    """For the pixels low:high, and each ring's weight per sample. No values count as zeros."""
    (efficiency, bounds, pixel, hits, cos, sin), flat = pointing, sums.reshape(-1)
    for r in range(weight.size):
        if weight[r] == 0:
            continue
        ring_weight = weight[r]
        for i in range(
            first_at_least(pixel, bounds[r], bounds[r + 1], low),
            first_at_least(pixel, bounds[r], bounds[r + 1], high),
        ):
            soon = SUMS * upcoming(pixel, i)
            prefetch(flat, soon)
            prefetch(flat, soon + SUMS - 1)
            w, q, u = ring_weight * hits[i], efficiency * cos[i], efficiency * sin[i]
            y = values[i] if values.size else 0.0
            terms = w, w * q, w * u, w * q * q, w * q * u, w * u * u, w * y, w * q * y, w * u * y
            place = np.uintp(SUMS * np.int64(np.uint32(pixel[i])))
            for k in range(9):
                flat[place + np.uintp(k)] += terms[k]
            flat[place + np.uintp(9)] += hits[i]
