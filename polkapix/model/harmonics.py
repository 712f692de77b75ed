"""Harmonics of the spin: the noise that is left within a ring once its turns are averaged."""

import numpy as np

from polkapix.model.circles import is_circle, require_circles, spin_frequency
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.model.views import EntryView
from polkapix.rings.ringset import RingList

# A harmonic is taken as constant on each of these arcs. Of the noise at the spin frequency, the
# steps leave 0.08%, and move it to harmonics near this number.
ARCS = 64
MOST_HARMONICS = 24
# A harmonic is solved if its noise is this far above white. Fitting it gains half the square.
_LEAST_EXCESS = 0.15


def harmonic_excess(
    ring_list: RingList, spectra: tuple[NoiseSpectrum, ...], count: int
) -> np.ndarray:
    """(baselines, count): the noise at each harmonic, less white, over white."""
    spin, duration = (
        spin_frequency(ring_list),
        _samples(ring_list) * ring_list.table["sample_interval"],
    )
    excess = np.zeros((len(ring_list), count))
    for d, spectrum in enumerate(spectra):
        if spin[own := ring_list.of(d)].size:
            excess[own] = spectrum.at_harmonics(spin[own], np.maximum(duration[own], 1e-3), count)
    return excess


def harmonic_precision(ring_list: RingList, spectra: tuple[NoiseSpectrum, ...]) -> np.ndarray:
    """(baselines, harmonics): 1 / the prior variance, for a white noise of 1 per sample.

    A cosine's variance is S/T, for the one-sided spectrum S of a ring that lasts T. There are as
    many harmonics as the spectra call for, and none for white noise.
    """
    if not any(spectrum.excess(np.array(1e-3)) for spectrum in spectra):
        return np.empty((len(ring_list), 0))
    require_circles(ring_list, "destriping.noise", "Leave it out")
    table, excess = ring_list.table, harmonic_excess(ring_list, spectra, MOST_HARMONICS)
    used = is_circle(ring_list) & (table["hits"] > 0)
    typical = [
        np.median(excess[own], axis=0)
        for d in range(len(spectra))
        if (own := used & (ring_list.detector == d)).any()
    ]
    count = int((np.max(typical, axis=0) > _LEAST_EXCESS).sum())
    return _samples(ring_list)[:, None] / (2 * np.maximum(excess[:, :count] * used[:, None], 1e-6))


def _samples(ring_list: RingList) -> np.ndarray:
    """Used or not. A half ring has the times of the whole one, so these do not tell."""
    table = ring_list.table
    return np.maximum(table["hits"] + table["flagged"] + table["not_finite"] + table["spikes"], 1)


def arc_basis(harmonics: int) -> np.ndarray:
    """(ARCS, 1 + 2 harmonics): a constant, then each cosine and sine as its mean on each arc."""
    k = np.arange(1, harmonics + 1)
    waves = np.exp(2j * np.pi * k * (np.arange(ARCS)[:, None] + 0.5) / ARCS) * np.sinc(k / ARCS)
    return np.column_stack([np.ones(ARCS), waves.view(float)])


def arc_of(view: EntryView, bases: np.ndarray) -> np.ndarray:
    """Which of its ring's ARCS each entry lies in."""
    return (view.phases(bases) * ARCS).astype(np.uint8)
