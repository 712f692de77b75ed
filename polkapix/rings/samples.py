"""One detector's samples during one ring, as the kernels take them."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.sphere.pointing import Located

GOLDEN = (5**0.5 - 1) / 2
_RADIX_BITS = 8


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


@inlined
def middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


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


@kernel
def sort_order(keys: np.ndarray, limit: int) -> np.ndarray:
    """A radix sort: several times faster than argsort on keys this short."""
    source, target = np.empty(keys.size, np.int32), np.empty(keys.size, np.int32)
    for i in range(keys.size):
        source[i] = i
    places, mask, shift = np.empty(1 << _RADIX_BITS, np.int32), (1 << _RADIX_BITS) - 1, 0
    while limit >> shift:
        places[:] = 0
        for key in keys:
            places[(key >> shift) & mask] += 1
        total = 0
        for digit in range(places.size):
            places[digit], total = total, total + places[digit]
        for index in source:
            digit = (keys[np.uintp(index)] >> shift) & mask
            target[np.uintp(places[digit])] = index
            places[digit] += 1
        source, target, shift = target, source, shift + _RADIX_BITS
    return source
