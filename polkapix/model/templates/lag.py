"""Slow time constants: a share of the signal arrives through 1 / (1 + 2πifτ).

A column is the model through that filter, less the model. Along a ring the model is periodic,
so the filter acts on its harmonics. The map stands for the sky, since a ring's own noise in its
column would bias the fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.model.circles import circle_bases, is_circle, require_circles, spin_frequency
from polkapix.model.entry_table import EntryTable
from polkapix.model.templates.base import Columns, Known, Template, Term
from polkapix.model.views import EntryView, TableView
from polkapix.rings.ringset import RingList

_FEWEST_BINS, _MOST_BINS = 16, 256
# The dipole has no higher harmonic. What the bins show there is the jitter of pixel centres.
_DIPOLE_HARMONICS = 2


class Lag(Template, kind="lag"):
    uses_sky = True
    largest_error = 0.05

    @property
    def parts(self) -> Sequence[float]:
        return self.settings["time_constants_s"]

    @property
    def part_names(self) -> Sequence[str]:
        return [f"{seconds:g} s" for seconds in self.parts]

    def learn(self, entries: EntryTable, sky: np.ndarray, known: Known) -> np.ndarray:
        """(2, baselines, k): the harmonics of the sky and of the dipole along each ring."""
        ring_list = entries.ring_list
        require_circles(ring_list, f"the template {self.name}", "Leave it out")
        if ring_list.table["sense_unknown"][ring_list.table["hits"] > 0].any():
            raise PolkapixError(
                f"the template {self.name} needs the sense of each ring's spin, which rings of "
                "format version 1 do not hold: make them again from the timelines"
            )
        sums, bases = _empty_bins(len(ring_list), entries.nside), circle_bases(ring_list)

        def located(view: TableView) -> tuple[np.ndarray, ...]:
            seen = view.seen(sky)
            values = seen, view.solar + view.moving if entries.has_dipole else 0 * seen
            return view.ring_row, view.phases(bases), view.hits, *values

        for ring_row, phases, hits, seen, dipole in entries.over_views(located):
            _add_to_bins(ring_row, phases, hits, seen, dipole, sums)
        return _harmonics(entries.share.summed(sums))

    def columns(self, ring_list: RingList, sky: np.ndarray, learnt: np.ndarray) -> Columns:
        return self._mixtures(ring_list, sky, learnt, self._each_part(ring_list))

    def _each_part(self, ring_list: RingList) -> np.ndarray:
        count = len(self.parts)
        return np.broadcast_to(np.eye(count)[:, None], (count, len(ring_list), count))

    def term(self, ring_list: RingList, sky: Any, learnt: Any, amplitude: np.ndarray) -> Term:
        mixture = amplitude[None, ring_list.detector]
        return self._mixtures(ring_list, sky, learnt, mixture), np.ones((1, len(ring_list)))

    def _mixtures(
        self, ring_list: RingList, sky: np.ndarray, learnt: np.ndarray, shares: np.ndarray
    ) -> Columns:
        tables, bases = self._tables(ring_list, learnt, shares), circle_bases(ring_list)

        def columns(view: EntryView) -> Sequence[np.ndarray]:
            return list(_less_model(*tables, view.ring_row, view.phases(bases), view.seen(sky)))

        return columns

    def _tables(
        self, ring_list: RingList, learnt: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`shares` is (columns, baselines, parts): how much of each time constant a column has."""
        shares = (shares * is_circle(ring_list)[:, None]).astype(np.float32)
        turns = 2 * np.pi * spin_frequency(ring_list)[:, None] * self.parts
        filtered = np.empty((len(ring_list), 2 * learnt.shape[-1] - 1, len(shares)), np.float32)
        for column, own in enumerate(shares):
            filtered[:, :-1, column] = np.fft.irfft(_filtered(learnt, turns, own))
        filtered[:, -1] = filtered[:, 0]
        return filtered, np.ascontiguousarray(shares.sum(axis=2).T)


def _empty_bins(rings: int, nside: int) -> np.ndarray:
    return np.zeros((rings, np.clip(4 * nside, _FEWEST_BINS, _MOST_BINS), 4), np.float32)


def _harmonics(sums: np.ndarray) -> np.ndarray:
    harmonics, bins = np.fft.rfft(_on_even_phases(sums)), sums.shape[1]
    # Binning, and interpolating twice, smooth the harmonics. That is undone here.
    harmonics /= np.sinc(np.arange(bins // 2 + 1) / bins).astype(np.float32) ** 3
    harmonics[1, :, _DIPOLE_HARMONICS + 1 :] = 0
    return harmonics


@kernel
def _filtered(harmonics: np.ndarray, turns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The harmonics of sky and dipole through the filters, less those of the dipole as it was."""
    _, rings, count = harmonics.shape
    out = np.zeros((rings, count), np.complex64)
    for b in range(rings):
        for part in range(shares.shape[1]):
            for k in range(count if shares[b, part] else 0):
                sky, dipole, x = harmonics[0, b, k], harmonics[1, b, k], k * turns[b, part]
                response = complex(1, -x) * (1 / (1 + x * x))
                out[b, k] += shares[b, part] * (response * (sky + dipole) - dipole)
    return out


@kernel
def _add_to_bins(
    ring_row: np.ndarray,
    phases: np.ndarray,
    hits: np.ndarray,
    sky: np.ndarray,
    dipole: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Bin j is centred on the phase j / bins. It gets hits, and their phase from there, in bins."""
    bins = sums.shape[1]
    for e in range(phases.size):
        place = phases[e] * bins
        nearest = int(place + 0.5)
        b, j = ring_row[e], nearest if nearest < bins else 0
        sums[b, j, 0] += hits[e]
        sums[b, j, 1] += hits[e] * (place - nearest)
        sums[b, j, 2] += hits[e] * sky[e]
        sums[b, j, 3] += hits[e] * dipole[e]


@kernel
def _on_even_phases(sums: np.ndarray) -> np.ndarray:
    """Interpolate each ring's bins, from their mean phases to their centres and across gaps."""
    rings, bins = sums.shape[:2]
    out, filled = np.zeros((2, rings, bins), np.float32), np.empty(bins, np.int64)
    for b in range(rings):
        count = 0
        for j in range(bins):
            filled[count] = j
            count += sums[b, j, 0] > 0
        for n in range(count):
            left, right = sums[b, filled[n]], sums[b, filled[(n + 1) % count]]
            start = filled[n] + left[1] / left[0]
            stop = filled[(n + 1) % count] + right[1] / right[0] + bins * (n + 1 == count)
            for j in range(int(np.ceil(start)), int(np.ceil(stop))):
                share = (j - start) / (stop - start)
                for what in range(2):
                    before, after = left[2 + what] / left[0], right[2 + what] / right[0]
                    out[what, b, j % bins] = before + share * (after - before)
    return out


@kernel
def _less_model(
    filtered: np.ndarray,
    total: np.ndarray,
    ring_row: np.ndarray,
    phases: np.ndarray,
    sky: np.ndarray,
) -> np.ndarray:
    bins, parts = filtered.shape[1] - 1, filtered.shape[2]
    out = np.zeros((parts, phases.size), np.float32)
    for e in range(phases.size):
        b, place = ring_row[e], phases[e] * np.float32(bins)
        j = min(np.uint32(place), np.uint32(bins - 1))
        for part in range(parts):
            before, after = filtered[b, j, part], filtered[b, j + 1, part]
            out[part, e] = (
                before + (place - np.float32(j)) * (after - before) - total[b, part] * sky[e]
            )
    return out
