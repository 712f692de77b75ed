"""Finding stretches in which a read-out repeats one value, such as 0."""

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.rings.samples import Samples, usable

# How often noise may give a run that is cut, for each sample.
_CHANCE = 1e-11


@borrowing
def _has_repeats(signal: np.ndarray) -> bool:
    repeats = 0
    for i in range(signal.size - 1):
        repeats += signal[i] == signal[i + 1]
    return repeats > 1


@kernel
def mark_frozen(samples: Samples, frozen: np.ndarray) -> int:
    """Count the samples in runs that are too long for chance, and set `frozen` there if given."""
    slot, signal, flag, _, has_dipole = samples
    if not _has_repeats(signal):
        return 0
    starts, values = np.empty(signal.size + 1, np.int32), np.empty(signal.size)
    lengths, runs, repeated, longest = np.empty(signal.size, np.int32), 0, 0, 0
    for i in range(signal.size):
        if not usable(slot[i], flag[i], signal[i]):
            continue
        if not runs or signal[i] != values[runs - 1]:
            starts[runs], values[runs], lengths[runs] = i, signal[i], 0
            runs += 1
        lengths[runs - 1] += 1
        repeated, longest = repeated + (lengths[runs - 1] == 2), max(longest, lengths[runs - 1])
    # Coarse digits repeat by chance, and much more often where the signal lies mid-way in a step.
    share, starts[runs] = max(repeated, 1) / (runs + 1), signal.size
    least = 1 + np.log(_CHANCE) / np.log(share) + 40 * share / (1 - share) ** 4
    if longest < least or not (has_dipole or _is_noisy(values[:runs])):
        return 0
    count = 0
    for run in range(runs):
        if lengths[run] >= least:
            count += lengths[run]
            for i in range(starts[run], starts[run + 1] if frozen.size else 0):
                frozen[i] = usable(slot[i], flag[i], signal[i])
    return count


@borrowing
def _is_noisy(values: np.ndarray) -> bool:
    """With neither noise nor a dipole, a constant signal may be an empty sky.

    The third differences of noise change sign three times in four, and a smooth sky's seldom.
    """
    changes, previous = 0, 0.0
    for i in range(values.size - 3):
        third = values[i + 3] - values[i] - 3 * (values[i + 2] - values[i + 1])
        changes, previous = changes + (third * previous < 0), third
    return 2 * changes > max(values.size - 4, 4)
