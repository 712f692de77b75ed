"""Slow time constants: a share of the signal arrives through 1 / (1 + 2πifτ).

A column is the model through that filter, less the model. Along a ring the model is periodic,
so the filter acts on its harmonics. The map stands for the sky, since a ring's own noise in its
column would bias the fit.
"""

from collections.abc import Sequence

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.ringset import Baselines
from polkapix.solve.circles import circle_bases, is_circle, require_circles, spin_frequency
from polkapix.solve.entries import SortedEntries
from polkapix.solve.templates.base import Columns, Template
from polkapix.solve.views import EntryView, PixelView

_FEWEST_BINS, _MOST_BINS = 16, 256
# The dipole has no higher harmonic. What the bins show there is the jitter of pixel centres.
_DIPOLE_HARMONICS = 2


class Lag(Template):
    uses_sky = True
    largest_error = 0.05

    @property
    def parts(self) -> Sequence[float]:
        return self.settings["time_constants_s"]

    def learn(self, entries: SortedEntries, sky: np.ndarray) -> np.ndarray:
        """(2, baselines, bins): the sky and the dipole along each ring, in even bins of phase."""
        baselines = entries.baselines
        require_circles(baselines, f"the template {self.name}", "Leave it out")
        if baselines.table["sense_unknown"][baselines.table["hits"] > 0].any():
            raise PolkapixError(
                f"the template {self.name} needs the sense of each ring's spin, which rings of "
                "format version 1 do not hold: make them again from the timelines"
            )
        bins, bases = np.clip(4 * entries.nside, _FEWEST_BINS, _MOST_BINS), circle_bases(baselines)
        sums = np.zeros((len(baselines), bins, 4), np.float32)

        def located(view: PixelView) -> tuple[np.ndarray, ...]:
            values = view.seen(sky), view.solar + view.moving
            return view.baseline, view.phases(bases), view.hits, *values

        for baseline, phases, hits, seen, dipole in entries.over_views(located):
            _add_to_bins(baseline, phases, hits, seen, dipole, sums)
        return _on_even_phases(sums)

    def columns(self, baselines: Baselines, sky: np.ndarray, learnt: np.ndarray) -> Columns:
        bases, bins = circle_bases(baselines), learnt.shape[-1]
        k = np.arange(bins // 2 + 1)
        # Binning, and interpolating twice, smooth the harmonics. That is undone where it is small.
        of_sky, of_dipole = np.fft.rfft(learnt) / np.sinc(k / bins).astype(np.float32) ** 3
        of_dipole[:, _DIPOLE_HARMONICS + 1 :] = 0
        frequency = (spin_frequency(baselines)[:, None] * k).astype(np.float32)
        filtered = np.empty((len(baselines), bins + 1, len(self.parts)), np.float32)
        for part, time_constant in enumerate(self.parts):
            response = 1 / (1 + np.complex64(2j * np.pi * time_constant) * frequency)
            filtered[:, :-1, part] = np.fft.irfft(response * (of_sky + of_dipole) - of_dipole)
        filtered[:, -1] = filtered[:, 0]
        known = is_circle(baselines)

        def columns(view: EntryView) -> Sequence[np.ndarray]:
            phases, seen = view.phases(bases), view.seen(sky)
            return list(_less_model(filtered, known, view.baseline, phases, seen))

        return columns


@kernel
def _add_to_bins(
    baseline: np.ndarray,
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
        b, j = baseline[e], nearest if nearest < bins else 0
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
    known: np.ndarray,
    baseline: np.ndarray,
    phases: np.ndarray,
    sky: np.ndarray,
) -> np.ndarray:
    bins, parts = filtered.shape[1] - 1, filtered.shape[2]
    out = np.zeros((parts, phases.size), np.float32)
    for e in range(phases.size):
        b, place = baseline[e], phases[e] * np.float32(bins)
        j = min(np.uint32(place), np.uint32(bins - 1))
        for part in range(parts if known[b] else 0):
            before, after = filtered[b, j, part], filtered[b, j + 1, part]
            out[part, e] = before + (place - np.float32(j)) * (after - before) - sky[e]
    return out
