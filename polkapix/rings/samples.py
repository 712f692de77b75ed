"""One detector's samples during one ring, as the kernels take them."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.pointing import Located

GOLDEN = (5**0.5 - 1) / 2


class Samples(NamedTuple):
    """`slot` is `Slots.of_sample`. The arrays of `located` may be longer than the others."""

    slot: np.ndarray
    signal: np.ndarray
    flag: np.ndarray
    located: Located
    has_dipole: bool


@inlined
def usable(slot: int, flag: bool, signal: float) -> bool:
    return (slot >= 0) & (not flag) & (abs(signal) < np.inf)


@inlined
def probe_at(probe: int, probes: int, size: int) -> int:
    """One place in each of so many shares of range(size), at steps that no spin falls in with."""
    jitter = probe * probe * GOLDEN
    return int((probe + (jitter - np.floor(jitter))) * (size / probes))


@kernel
def quantile(values: np.ndarray, fraction: float) -> float:
    """The nearest of the values, which it reorders; 0 of none. numba's own is slow to compile."""
    if not values.size:
        return 0.0
    low, high, wanted = 0, values.size - 1, int(fraction * (values.size - 1) + 0.5)
    while low < high:
        pivot, i, j = values[wanted], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < wanted else low), (j if wanted < i else high)
    return values[wanted]


@kernel
def median(values: np.ndarray) -> float:
    """It reorders the values."""
    upper = quantile(values, 0.5)
    return upper if values.size % 2 else (upper + quantile(values[: values.size // 2], 1.0)) / 2
