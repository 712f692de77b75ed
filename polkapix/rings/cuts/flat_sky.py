"""Finding glitches on a sky that is flat in each pixel, as a simulated one may be.

Where a ring shows that its sky has steps only between pixels, all its samples in a pixel must fit
one I, Q and U, however bright. That finds glitches which lie too close for `glitches`' windows, or
in too short a visit.
"""

from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import borrowing, kernel
from polkapix.rings.samples import median, quantile

# In deviations from what the pixel's other samples predict.
_GLITCH, _FITS = 12.0, 4.0
_SOUND, _OUTLYING, _UNEXPLAINED = 0, 1, 2
# Of the large steps between pixels, a flat sky has at most this share inside them.
_INSIDE = 0.2
# Of a glitch's height: how far the samples beside it may differ, and the step that it may trail.
_CALM, _TRAILED = 0.25, 10.0
_LONGEST_GLITCH, _LEAST_FITTED, _ROUNDS = 2, 3, 4
_REVISIT = 64


class Path(NamedTuple):
    """A ring's sound samples along the scan's path. `sample` is each one's index in the ring."""

    sample: np.ndarray
    slot: np.ndarray
    value: np.ndarray


@kernel
def mark_on_flat_sky(
    path: Path, cos: np.ndarray, sin: np.ndarray, noise: float, spike: np.ndarray
) -> None:
    """Set `spike` at the glitches, unless the sky is not flat. The last three are by sample."""
    sample, slot, value = path
    if not _is_flat(slot, value, _GLITCH * noise):
        return
    slots = slot.max() + 1
    first, last, earlier = np.full(slots, -1), np.full(slots, -1), np.empty(slot.size, np.int32)
    low, high = np.full(slots, np.inf), np.full(slots, -np.inf)
    for k in range(slot.size):
        s = np.uintp(slot[k])
        first[s] = k if last[s] < 0 else first[s]
        earlier[k], last[s] = last[s], k
        low[s], high[s] = min(low[s], value[k]), max(high[s], value[k])
    drift, usual_span = _drift(value, first, last)
    state, miss = np.zeros(slot.size, np.int8), np.zeros(slot.size, np.float32)
    members, count = np.empty(slot.size, np.int32), 0
    for p in range(slots):
        # A random walk strays the further, the longer it is given.
        walked = max(drift**2 - noise**2, 0) * max((last[p] - first[p]) / usual_span, 1)
        deviation = np.sqrt(noise**2 + walked * (last[p] - first[p] > _REVISIT))
        if high[p] - low[p] > _GLITCH * deviation:
            size, k = 0, last[p]
            while k >= 0:
                members[size], size, k = k, size + 1, earlier[k]
            count += _judge_pixel(path, members[:size], cos, sin, deviation, state, miss)
    for k in range(2, slot.size - 2 - _LONGEST_GLITCH if count else 0):
        end = k
        while end < k + _LONGEST_GLITCH and state[end] == _OUTLYING:
            end += 1
        if end > k and _is_calm(path, state, miss, k, -1):
            for j in range(k, end if _is_calm(path, state, miss, end - 1, 1) else k):
                spike[sample[j]] = True


@borrowing
def _is_flat(slot: np.ndarray, value: np.ndarray, least: float) -> bool:
    inside = between = edges = 0
    for k in range(value.size - 1):
        large, edge = abs(value[k + 1] - value[k]) > least, slot[k + 1] != slot[k]
        inside, between, edges = inside + (large & ~edge), between + (large & edge), edges + edge
    return inside + 2 < _INSIDE * between * min((value.size - edges) / max(edges, 1), 1)


@kernel
def _drift(value: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """The deviation between a pixel's first and last visit, and how far apart those usually are."""
    differences, count, spans = np.empty(first.size), 0, 0.0
    for p in range(first.size):
        if last[p] - first[p] > _REVISIT:
            differences[count] = abs(value[last[p]] - value[first[p]])
            count, spans = count + 1, spans + last[p] - first[p]
    return median(differences[:count]) / 0.954, max(spans, 1) / max(count, 1)


@kernel
def _judge_pixel(
    path: Path,
    members: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    deviation: float,
    state: np.ndarray,
    miss: np.ndarray,
) -> int:
    """Fit the half of its samples that agree best, then all that follow them. Count the rest."""
    size, outliers = members.size, 0
    data, rest, distance = np.empty((size, 3)), np.empty(size), np.empty(size)
    for j, k in enumerate(members):
        data[j, 0], data[j, 1], data[j, 2] = path.value[k], cos[path.sample[k]], sin[path.sample[k]]
        rest[j] = path.value[k]
    centre, fitted = median(rest), np.empty(size, np.bool_)
    for j in range(size):
        distance[j] = abs(data[j, 0] - centre) / deviation
    for turn in range(_ROUNDS):
        limit = _FITS
        if turn < _ROUNDS // 2:
            for j in range(size):
                rest[j] = distance[j]
            limit = quantile(rest, min(max(size // 2, 2) / (size - 1), 1.0))
        for j in range(size):
            fitted[j] = distance[j] <= limit
        freedom = _fit(data, fitted, deviation, rest, distance)
    count, low, high = 0, np.inf, -np.inf
    for j in range(size):
        if fitted[j]:
            count, low, high = count + 1, min(low, data[j, 0]), max(high, data[j, 0])
    for j, k in enumerate(members):
        # With little freedom the fit follows anything. And a visit that only clips the pixel may
        # have passed nearer a source. The others must then be nearly equal.
        clear = _CALM * abs(data[j, 0] - centre)
        if _clips(path.slot, k):
            shown = clear > max(high - low, _GLITCH * deviation)
        else:
            shown = clear > high - low or freedom > 1.5
        if count >= max(_LEAST_FITTED, size / 2) and distance[j] > _GLITCH and shown:
            state[k], miss[k], outliers = _OUTLYING, rest[j], outliers + 1
        elif not (2 * count >= size and distance[j] <= _FITS):
            state[k] = _UNEXPLAINED
    return outliers


@borrowing
def _clips(slot: np.ndarray, k: int) -> bool:
    """Whether its visit is no longer than a glitch."""
    same = 0
    for j in range(max(k - _LONGEST_GLITCH, 0), min(k + _LONGEST_GLITCH + 1, slot.size)):
        same += slot[j] == slot[k]
    return same <= _LONGEST_GLITCH


@borrowing
def _fit(
    data: np.ndarray, fitted: np.ndarray, deviation: float, rest: np.ndarray, distance: np.ndarray
) -> float:
    """Each sample less the I, Q and U of the fitted ones, also in deviations; and their freedom."""
    count = y = c = s = cy = sy = cs = 0.0
    cc = ss = 1e-6
    for j in range(len(data)):
        count, y = count + fitted[j], y + fitted[j] * data[j, 0]
        c, s = c + fitted[j] * data[j, 1], s + fitted[j] * data[j, 2]
    count = max(count, 1)
    y, c, s = y / count, c / count, s / count
    for j in range(len(data)):
        dy, dc, ds = data[j, 0] - y, fitted[j] * (data[j, 1] - c), fitted[j] * (data[j, 2] - s)
        cc, cs, ss, cy, sy = cc + dc * dc, cs + dc * ds, ss + ds * ds, cy + dc * dy, sy + ds * dy
    freedom, determinant = count, cc * ss - cs * cs
    for j in range(len(data)):
        dc, ds = data[j, 1] - c, data[j, 2] - s
        q, u = (ss * dc - cs * ds) / determinant, (cc * ds - cs * dc) / determinant
        leverage, rest[j] = 1 / count + q * dc + u * ds, data[j, 0] - y - q * cy - u * sy
        distance[j] = abs(rest[j]) / (deviation * np.sqrt(1 + leverage * (not fitted[j])))
        freedom -= fitted[j] * leverage
    return freedom


@borrowing
def _is_calm(path: Path, state: np.ndarray, miss: np.ndarray, k: int, side: int) -> bool:
    """Whether what lies on one side of an outlier is neither a source's flank nor a lagged edge."""
    (_, slot, value), near, far = path, k + side, k + 2 * side
    if slot[near] == slot[k]:
        return state[near] == _SOUND
    step = value[near] - value[k]
    level = slot[far] != slot[near] or state[far] == _OUTLYING
    level |= abs(value[far] - value[near]) < _CALM * abs(miss[k])
    return state[near] == _SOUND and level and step / miss[k] < (_TRAILED if side < 0 else np.inf)
