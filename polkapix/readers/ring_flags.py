"""Rings as the stretches between runs of a shared flag bit.

A file's ring numbers depend on that file alone, and yet a ring that crosses into the next file has
one number in both. A ring within a file is numbered 2s + 1, where s is the Unix second in which it
starts. One that touches an end of the file is numbered 2s, where s is the second of that end, which
the files on both sides of it know.
"""

from functools import cached_property

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.readers.adapter import Adapter, rejected
from polkapix.readers.clock import UNIX_ORIGIN_MJD, mjd_text
from polkapix.sphere.ephemeris import seconds_since_j2000

_SCANNED_AT_ONCE = 2**20
# Files often meet on a round time, which must not be where one second turns into the next.
_SECOND_STARTS_S = 0.382
# A file's end is put this early, lest jitter give it a later second than the next file's start.
_JITTER_S = 0.002
# Any shorter stretch could share its second with the next.
_SHORTEST_RING_S = 1.0
# A gap in time that exceeds both of these could hide a repointing.
_LONG_GAP_S, _LONG_GAP_STEPS = 120.0, 10


class FlagRings:
    def __init__(self, adapter: Adapter, bits: list[int]) -> None:
        self._adapter, self._bits = adapter, bits

    def inside(self, rows: slice) -> np.ndarray:
        return ~rejected(self._adapter.path, self._adapter.shared_flags(rows), self._bits)

    def at_rows(self, rows: slice) -> np.ndarray:
        first, number = self._stretches
        stretch = np.searchsorted(first, np.arange(*rows.indices(self._adapter.samples)), "right")
        return number[stretch - 1]

    def estimate(self) -> tuple[int, bool]:
        """About how many rings the file has, from its start, and whether the flag is ever set."""
        samples, changes, last = self._adapter.samples, 0, np.zeros(0, bool)
        for first in range(0, samples, _SCANNED_AT_ONCE):
            inside = np.append(last, self.inside(slice(first, first + _SCANNED_AT_ONCE)))
            changes, last = changes + int(np.diff(inside).sum()), inside[-1:]
            if changes >= 4:
                break
        if not changes:
            return int(last[0]), not last[0]
        scanned = min(first + _SCANNED_AT_ONCE, samples)
        return round((changes // 2 + 1) * samples / scanned), True

    @cached_property
    def _stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each ring and of each repointing, and its number."""
        adapter = self._adapter
        steps = np.diff(adapter.times(slice(max(adapter.samples - 256, 0), adapter.samples)))
        step = steps.min() if steps.size else 0.0
        longest_gap = max(_LONG_GAP_S, _LONG_GAP_STEPS * step)
        found: list[tuple] = []
        for first in range(0, adapter.samples, _SCANNED_AT_ONCE):
            rows = slice(max(first - 1, 0), first + _SCANNED_AT_ONCE)
            time, inside = adapter.times(rows), self.inside(rows)
            if not first:
                found.append(([0], inside[:1], time[:1], time[:0]))
            new = np.flatnonzero(np.diff(inside) | (np.diff(time) > longest_gap)) + 1
            found.append((rows.start + new, inside[new], time[new], time[new - 1]))
        row, inside, start, stop = map(np.concatenate, zip(*found, strict=True))
        stop = np.append(stop, time[-1])

        number = np.where(stop - start >= _SHORTEST_RING_S, 2 * self._second(start) + 1, -1)
        number[-1] = 2 * self._second(time[-1:] + max(step - _JITTER_S, 0))[0]
        number[0] = 2 * self._second(start[:1])[0]
        return row, np.where(inside, number, -1)

    def _second(self, time: np.ndarray) -> np.ndarray:
        second = np.floor(time - seconds_since_j2000(UNIX_ORIGIN_MJD) - _SECOND_STARTS_S) + 1
        if (second < 0).any():
            raise PolkapixError(
                f"{self._adapter.path}: starts at {mjd_text(np.nanmin(time))}, but rings from a "
                "flag are numbered from 1970: check timelines.time_origin_mjd"
            )
        return np.nan_to_num(second, nan=-1, posinf=-1).astype(np.int64)
