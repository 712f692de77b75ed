"""From samples to rings, less what is cut in a detector or in the other one of its horn."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from polkapix.rings.cuts.frozen import mark_frozen
from polkapix.rings.cuts.glitches import mark_glitches
from polkapix.rings.cuts.jumps import find_jumps
from polkapix.rings.cuts.levels import JUMP, fitted_sizes, note_jumps, take_out
from polkapix.rings.cuts.series import series_of
from polkapix.rings.cuts.spikes import mark_fill_values, mark_spikes
from polkapix.rings.refine import RingSamples, refined
from polkapix.rings.rings import RING_ROW, Rings, repeats_circle
from polkapix.rings.samples import Samples

_COUNTS = ("spikes", "frozen", "jumps", "jump_time", "jump_size", "stepped")
# What is cut within so many samples of a jump belongs to it, and is no fault of its own.
_AT_JUMP = 16


class Mend(NamedTuple):
    """By sample: which to skip beside the flagged ones, and what to take from the signal."""

    dropped: np.ndarray | None = None
    steps: np.ndarray | None = None

    def of(self, signal: np.ndarray, flag: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        return (
            signal[own] if self.steps is None else signal[own] - self.steps[own],
            flag[own] if self.dropped is None else flag[own] | self.dropped[own],
        )

    def applied(self, samples: Samples) -> Samples:
        signal, flag = self.of(samples.signal, samples.flag, slice(None))
        return samples._replace(signal=signal, flag=flag)

    def dropping(self, more: np.ndarray) -> "Mend":
        return self._replace(dropped=more if self.dropped is None else self.dropped | more)


class Binner(Protocol):
    """One detector during some rings. Ring r has the samples spans[r, 0]:spans[r, 1]."""

    @property
    def spans(self) -> np.ndarray: ...

    def unusable(self) -> np.ndarray:
        """Its samples that are flagged or not numbers."""

    def means(self, mend: Mend) -> Rings:
        """An entry for each ring and pixel. The dropped samples count as flagged."""

    def samples(self, mend: Mend, ring: int) -> RingSamples: ...


def cut_rings(
    binners: Sequence[Binner], cut: bool, baseline_s: float, seek_jumps: bool = True
) -> list[Rings]:
    """The rings of detectors that were sampled together, with no sample that any of them drops."""
    together, mends = len(binners) > 1, [Mend()]
    if together:
        # Each keeps the reason for its own faults, so that its counts name them.
        own = [binner.unusable() for binner in binners]
        anyones = reduce(np.logical_or, own)
        mends = [Mend(anyones & ~faults) for faults in own]
    made = [binner.means(mend) for binner, mend in zip(binners, mends, strict=True)]
    found = {
        d: faults
        for d, binner in enumerate(binners)
        if cut and (faults := _faults(binner, mends[d], made[d].table, baseline_s, seek_jumps))
    }
    if found:
        dropped = reduce(np.logical_or, (faults.dropped for faults in found.values()))
        for d, binner in enumerate(binners):
            steps = found[d].steps if d in found else None
            mends[d] = mends[d].dropping(dropped)._replace(steps=steps)
            made[d] = binner.means(mends[d])
        for d, faults in found.items():
            for name in _COUNTS:
                made[d].table[name] = faults.counts[name]
            made[d].table["flagged"] -= faults.counts["spikes"]
    for rings in made:
        rings.table["by_horn"] = together
        if not cut:
            rings.table["suspect_size"] = 0
        if not (cut and seek_jumps):
            rings.table["spread"] = 0
    return [
        refined(rings, baseline_s, partial(binner.samples, mend))
        for rings, binner, mend in zip(made, binners, mends, strict=True)
    ]


class _Faults(NamedTuple):
    dropped: np.ndarray
    steps: np.ndarray
    counts: np.ndarray


def _faults(
    binner: Binner, mend: Mend, table: np.ndarray, baseline_s: float, seek_jumps: bool
) -> _Faults | None:
    """Those of the rings that `binning` could not pass as sound; None if there are none."""
    doubtful = np.flatnonzero((table["uneven"] | table["unsteady"]) * (table["stuck"] == 0))
    if not doubtful.size:
        return None
    size = binner.spans[:, 1].max()
    found = _Faults(np.zeros(size, bool), np.zeros(size), np.zeros(len(table), RING_ROW))
    for r in doubtful.tolist():
        own = slice(*binner.spans[r])
        search = _Search(binner.samples(mend, r), table[r : r + 1], found.dropped[own])
        fills = search.fill_values()
        found.counts[r]["frozen"] = search.frozen()
        if seek_jumps and (jumps := search.jumps(found.steps[own], not baseline_s)).size:
            note_jumps(found.counts[r], jumps["time"], jumps["size"])
        found.counts[r]["spikes"] = fills + search.spikes()
    return found if found.dropped.any() else None


class _Search:
    """One ring's cuts, in turn. Each sees the samples as those before it have left them."""

    def __init__(self, given: RingSamples, table: np.ndarray, dropped: np.ndarray) -> None:
        self._samples, self._time, self._slots = given.samples, given.time, given.slots.pixel.size
        self._row, self._dropped = table[0], dropped
        self._circle, self._uneven = bool(repeats_circle(table)[0]), bool(self._row["uneven"])
        self._series, self._at_jumps = series_of(self._samples), np.empty(0, int)

    def _mended(self, steps: np.ndarray | None = None) -> None:
        self._samples = Mend(self._dropped, steps).applied(self._samples)
        self._series, self._uneven = series_of(self._samples), True

    def fill_values(self) -> int:
        if self._uneven:
            mark_fill_values(self._samples, self._dropped)
        if count := int(np.count_nonzero(self._dropped)):
            self._mended()
        return count

    def frozen(self) -> int:
        if count := mark_frozen(self._samples, self._dropped):
            self._mended()
        return count

    def jumps(self, steps: np.ndarray, fit: bool) -> np.ndarray:
        """With no `fit`, a jump's size is the step itself: the solver fits the rest."""
        series, interval = self._series, float(self._row["sample_interval"])
        places, sizes = find_jumps(series, self._slots, self._time, interval, self._circle)
        jumps = np.empty(places.size, JUMP)
        if places.size:
            places, sizes = np.sort(places), sizes[np.argsort(places)]
            jumps["time"], jumps["until"] = self._time[series.sample[places]], np.inf
            jumps["size"] = fitted_sizes(series, places, sizes) if fit else sizes
            take_out(jumps, self._time, interval, steps, self._dropped)
            self._mended(steps)
            self._at_jumps = series.sample[places, None] + np.arange(-_AT_JUMP, _AT_JUMP)
        return jumps

    def spikes(self) -> int:
        row, spike = self._row, np.zeros(self._dropped.size, bool)
        if self._uneven:
            mark_spikes(self._samples, self._slots, row, spike)
        step = row["spin_rate"] * row["sample_interval"]
        folds = row["wander"] < step and step * spike.size > 3 * np.pi
        mark_glitches(self._samples, self._series, 2 * np.pi / step if folds else 0.0, spike)
        self._dropped |= spike
        np.put(spike, self._at_jumps, False, "clip")
        return int(np.count_nonzero(spike))
