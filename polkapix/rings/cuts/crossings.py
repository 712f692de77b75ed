"""Finding faint jumps on a scan that does not repeat its circles, from where it crosses itself.

Two visits to a pixel see the same sky. They differ by a jump if it lies between them, and only by
their noise if it does not. So the sky's own steps, which may be larger, do not hide it.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.rings.samples import median, probe_at, quantile

# In deviations of two visits: a pair that differs, and a jump.
_DIFFERS, _JUMP = 3.0, 6.0
# Of the jump, the median distance from it of the pairs that show it.
_AGREED = 0.25
# In samples. A scan that comes back sooner has only grazed the pixel's edge.
_LEAST_APART = 32
_LEAST_PAIRS, _WITNESSES, _PROBES = 12, 63, 256
# A step in the samples that matches the jump counts for so many pairs.
_STEP_VOTES = 4.0


class _Pairs(NamedTuple):
    """The middles of successive visits to a pixel, in the order of the later, and their change."""

    early: np.ndarray
    late: np.ndarray
    change: np.ndarray


@kernel
def crossed_jump(value: np.ndarray, slot: np.ndarray, slot_count: int) -> tuple[int, float]:
    """The first place after the clearest jump, and its size; 0 for both if there is none."""
    pairs = _pairs(value, slot, slot_count)
    change = pairs.change
    if change.size < 2 * _LEAST_PAIRS:
        return 0, 0.0
    probes = np.empty(_PROBES)
    for probe in range(_PROBES):
        probes[probe] = abs(change[probe_at(probe, _PROBES, change.size)])
    # The lower quartile holds even if most pairs lie across the jump.
    t = _most_differing(pairs, _DIFFERS * quantile(probes, 0.25) / 0.319, value.size)
    size = _shift(pairs, t)
    if size:
        t = _likeliest_place(pairs, value, size)
        size = _shift(pairs, t)
    return (t, size) if size else (0, 0.0)


@kernel
def _pairs(value: np.ndarray, slot: np.ndarray, slot_count: int) -> _Pairs:
    place, mean = np.full(slot_count, -1, np.int32), np.empty(slot_count)
    early, late = np.empty(value.size, np.int32), np.empty(value.size, np.int32)
    change, count, first, total = np.empty(value.size), 0, 0, 0.0
    for k in range(value.size):
        total += value[k]
        if k + 1 == value.size or slot[k + 1] != slot[k]:
            p, middle, own = np.uintp(slot[k]), (first + k) // 2, total / (k + 1 - first)
            early[count], late[count], change[count] = place[p], middle, own - mean[p]
            count += 0 <= place[p] < middle - _LEAST_APART
            place[p], mean[p], first, total = middle, own, k + 1, 0.0
    return _Pairs(early[:count], late[:count], change[:count])


@kernel
def _most_differing(pairs: _Pairs, least: float, size: int) -> int:
    """The place across which the pairs differ most clearly in one sense, to a few samples."""
    (early, late, change), best, place, votes, count = pairs, 0.0, 0, 0, 0
    starts = np.zeros((size // _LEAST_APART + 2, 2), np.int32)
    for j in range(change.size):
        a, b = early[j] // _LEAST_APART + 1, late[j] // _LEAST_APART + 1
        vote = int(change[j] > least) - int(change[j] < -least)
        starts[a, 0], starts[a, 1] = starts[a, 0] + vote, starts[a, 1] + 1
        starts[b, 0], starts[b, 1] = starts[b, 0] - vote, starts[b, 1] - 1
    for k in range(len(starts)):
        votes, count = votes + starts[k, 0], count + starts[k, 1]
        if votes**2 > best * count and 2 * abs(votes) > count:
            best, place = votes**2 / count, k * _LEAST_APART
    return place


@kernel
def _shift(pairs: _Pairs, t: int) -> float:
    """That of the first pairs across t; 0 unless they agree, and the others drift far less."""
    early, late, change = pairs
    across, beside, seen, others = np.empty((2, _WITNESSES)), np.empty((2, change.size)), 0, 0
    for j in range(change.size if t else 0):
        if not early[j] < t <= late[j]:
            beside[0, others], beside[1, others] = abs(change[j]), late[j] - early[j]
            others += 1
        elif seen < _WITNESSES:
            across[0, seen], across[1, seen], seen = change[j], late[j] - early[j], seen + 1
    if min(seen, others) < _LEAST_PAIRS:
        return 0.0
    shift = median(across[0, :seen])
    for j in range(seen):
        across[0, j] = abs(across[0, j] - shift)
    # A random walk strays the further, the longer it is given.
    longer = max(median(across[1, :seen]) / median(beside[1, :others]), 1)
    drift = median(beside[0, :others]) / 0.6745 * np.sqrt(longer)
    return shift if abs(shift) > max(_JUMP * drift, median(across[0, :seen]) / _AGREED) else 0.0


@kernel
def _likeliest_place(pairs: _Pairs, value: np.ndarray, size: float) -> int:
    """Each pair says whether the jump lies inside it. Between them, the samples' steps decide."""
    (early, late, change), starts = pairs, np.zeros(value.size + 1, np.int32)
    for j in range(change.size):
        vote = 1 if change[j] / size > 0.5 else -1
        starts[early[j] + 1] += vote
        starts[late[j] + 1] -= vote
    best, place, votes = 0.0, 0, 0
    for t in range(1, value.size):
        votes += starts[t]
        score = votes + _STEP_VOTES * max(1 - abs((value[t] - value[t - 1]) / size - 1), 0)
        if score > best:
            best, place = score, t
    return place
