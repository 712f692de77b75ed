"""Cutting a timeline into stretches of rings, and checking its order on the way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import borrowing, kernel
from polkapix.kernels.prefetch import prefetch
from polkapix.limits import MAX_RINGS
from polkapix.rings.stretches import find_stretches
from polkapix.timelines.timeline import Timeline

# Short rings are taken together, to spread the cost of a call; long ones are cut, to bound memory.
_BATCH_SAMPLES = 1 << 19
_LONGEST_BATCH = 1 << 20
_SCANNED_AT_ONCE, _AHEAD = 64, 512


def batches_of(
    timeline: Timeline, baseline_s: float = 0.0
) -> Iterator[tuple[Timeline, np.ndarray]]:
    """For each stretch: the timeline, and the first and past-the-last sample of its rings."""
    spans, interrupted = _ring_spans(timeline, baseline_s)
    if interrupted and timeline.ring is not None:
        repointing = timeline.ring < 0
        flag = repointing if timeline.flag is None else repointing | timeline.flag
        timeline = replace(timeline, flag=flag)
    ring = 0
    while ring < len(spans):
        start = spans[ring, 0]
        end = max(int(np.searchsorted(spans[:, 1], start + _BATCH_SAMPLES, "right")), ring + 1)
        stop = min(spans[end - 1, 1], start + _LONGEST_BATCH)
        yield timeline, np.minimum(spans[ring:end], stop)
        if stop < spans[end - 1, 1]:
            spans[ring, 0] = stop
            if timeline.ring is not None:
                spans[ring, 0] += np.argmax(timeline.ring[stop : spans[ring, 1]] >= 0)
        else:
            ring = end


def _ring_spans(timeline: Timeline, baseline_s: float) -> tuple[np.ndarray, bool]:
    time, ring = timeline.time, timeline.ring
    if ring is not None:
        spans = np.empty((min(time.size, MAX_RINGS), 2), np.int64)
        count, interrupted, fault = _find_spans(time, ring, spans)
    elif baseline_s:
        spans, fault = find_stretches(time, baseline_s)
        count, interrupted = len(spans), False
    else:
        raise PolkapixError(
            "the timeline has no ring numbers: give them, or give baseline_s, such as 4, for a "
            "scan that does not repeat its circles"
        )
    if fault < 0:
        return spans[:count], interrupted
    if (
        ring is None
        or not np.isfinite(time[fault])
        or (fault and not time[fault] > time[fault - 1])
    ):
        where = "" if ring is None else f" in ring {ring[fault]}"
        raise PolkapixError(
            f"times must increase, but {time[fault]:.6f} s follows {time[max(fault - 1, 0)]:.6f} s"
            f"{where}: sort the samples and drop repeated times"
        )
    if ring[fault] < (previous := ring[spans[count - 1, 0]]):
        raise PolkapixError(
            f"ring {ring[fault]} comes after ring {previous}: ring numbers must not decrease"
        )
    raise PolkapixError(f"more than {MAX_RINGS} rings: is each ring one stable pointing period?")


@kernel
def _find_spans(time: np.ndarray, ring: np.ndarray, spans: np.ndarray) -> tuple[int, bool, int]:
    """Returns the count, whether repointing interrupts a ring, and a sample out of order or −1."""
    count, number, now, interrupted = 0, -1, -np.inf, False
    for first in range(0, time.size, _SCANNED_AT_ONCE):
        last = min(first + _SCANNED_AT_ONCE, time.size)
        if count and _goes_on(time, ring, first - 1, last, number):
            spans[count - 1, 1], now = last, time[last - 1]
            continue
        for i in range(first, last):
            if not now < time[i] < np.inf:
                return count, interrupted, i
            now = time[i]
            if ring[i] < 0:
                continue
            if ring[i] == number:
                interrupted |= spans[count - 1, 1] < i
            elif ring[i] < number or count == len(spans):
                return count, interrupted, i
            else:
                spans[count, 0], number, count = i, ring[i], count + 1
            spans[count - 1, 1] = i + 1
    return count, interrupted, -1


@borrowing
def _goes_on(times: np.ndarray, rings: np.ndarray, first: int, last: int, number: int) -> bool:
    """The usual case, in a loop that vectorizes."""
    time, ring = times[first:last], rings[first:last]
    for i in range(_AHEAD, _AHEAD + _SCANNED_AT_ONCE, 8):
        prefetch(time, i)
        prefetch(ring, i)
    sound = (ring[0] == number) & (time[-1] < np.inf)
    for i in range(time.size - 1):
        sound &= (time[i] < time[i + 1]) & (ring[i + 1] == number)
    return sound
