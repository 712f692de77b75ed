"""A ring's sound samples as one series, less the dipole, for the cuts that follow it in time."""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.rings.samples import GOLDEN, Samples, median, probe_at, usable

PROBES = 256
_LONGEST_LAG = 512


class Series(NamedTuple):
    """sample: each one's index in the ring. contrast: the typical difference of two far apart."""

    sample: np.ndarray
    slot: np.ndarray
    value: np.ndarray
    contrast: float


@kernel
def series_of(samples: Samples) -> Series:
    slot, signal, flag, located, has_dipole = samples
    index, slots = np.empty(slot.size, np.int32), np.empty(slot.size, np.int32)
    value, size = np.empty(slot.size), np.uintp(0)
    for i in range(slot.size):
        index[size], slots[size], value[size] = i, slot[i], signal[i]
        size += np.uintp(usable(slot[i], flag[i], signal[i]))
    index, slots, value = index[:size], slots[:size], value[:size]
    if value.size < 2:
        return Series(index, slots, value, 0.0)
    # Medians of differences hold against jumps and glitches.
    changes, steps, scratch = np.empty(PROBES), np.zeros(PROBES), np.empty(PROBES)
    for probe in range(PROBES):
        lag = 1 + int(min(value.size // 8, _LONGEST_LAG) * (probe * GOLDEN % 1))
        early = probe_at(probe, PROBES, value.size - lag)
        i, j = index[early], index[early + lag]
        changes[probe] = signal[j] - signal[i]
        if has_dipole:
            steps[probe] = _dipole(located.solar, located.moving, j)
            steps[probe] -= _dipole(located.solar, located.moving, i)
        scratch[probe] = abs(steps[probe])
    least, count = median(scratch), 0
    for probe in range(PROBES):
        scratch[count] = changes[probe] / steps[probe]
        count += abs(steps[probe]) > least
    gain = median(scratch[:count])
    for k in range(value.size if has_dipole else 0):
        value[k] -= gain * _dipole(located.solar, located.moving, np.uintp(index[k]))
    for probe in range(PROBES):
        scratch[probe] = abs(changes[probe] - gain * steps[probe])
    return Series(index, slots, value, median(scratch))


@inlined
def _dipole(solar: np.ndarray, moving: np.ndarray, i: int | np.integer) -> float:
    return np.float64(solar[i]) + moving[i]
