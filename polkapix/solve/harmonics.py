"""Harmonics of the spin: the noise that is left within a ring once its turns are averaged."""

from dataclasses import dataclass

import numpy as np

from polkapix.rings.ringset import Baselines
from polkapix.solve.circles import is_circle, require_circles, spin_frequency
from polkapix.solve.views import EntryView

# A harmonic is taken as constant on each of these arcs. Of the noise at the spin frequency, the
# steps leave 0.08%, and move it to harmonics near this number.
ARCS = 64
MOST_HARMONICS = 24
# A harmonic is solved if its noise is this far above white. Fitting it gains half the square.
_LEAST_EXCESS = 0.15


@dataclass(frozen=True)
class NoiseSpectrum:
    """A detector's noise power, over its white level. Frequencies are in Hz.

    The `quadrature` form is ((f² + f_knee²) / (f² + f_min²))^(α/2), as in the simulation.
    The `additive` form is (f^α + f_knee^α) / (f^α + f_min^α), as in most instrument models.
    `level` is the white level, over the variance that the weights assume.
    """

    alpha: float = 0.0
    f_knee: float = 0.0
    f_min: float = 1e-5
    form: str = "quadrature"
    level: float = 1.0

    def excess(self, frequency: np.ndarray) -> np.ndarray:
        """The spectrum less its white part."""
        if not (self.alpha > 0 and self.f_knee > self.f_min):
            return np.zeros_like(frequency)
        power = 2 if self.form == "quadrature" else self.alpha
        f, knee, cutoff = frequency**power, self.f_knee**power, self.f_min**power
        return ((f + knee) / (f + cutoff)) ** (self.alpha / power) - 1

    def at_harmonics(self, spin_hz: np.ndarray, duration_s: np.ndarray, count: int) -> np.ndarray:
        """(rings, count): the excess that such rings keep, over the weights' variance.

        A drift between a ring's two ends folds into a sawtooth, which adds a term in 1/f².
        """
        frequency = spin_hz[:, None] * np.arange(1, count + 1)
        durations = np.geomspace(duration_s.min(), duration_s.max() * 1.01, 12)
        sawtooth = [self._sawtooth(duration, np.median(spin_hz)) for duration in durations]
        ends = np.interp(np.log(duration_s), np.log(durations), sawtooth)
        return self.level * (self.excess(frequency) + ends[:, None] / frequency**2)

    def _sawtooth(self, duration_s: float, spin_hz: float) -> float:
        """2/(π²T) ∫ excess · sin²(πfT) df, over the frequencies below half the spin's."""
        frequency = np.geomspace(1e-4 / max(duration_s, 1 / spin_hz), spin_hz / 2, 400)
        cycles = frequency * duration_s
        window = np.where(cycles < 4, np.sin(np.pi * cycles) ** 2, 0.5)
        return (
            2 / (np.pi**2 * duration_s) * np.trapezoid(self.excess(frequency) * window, frequency)
        )


def harmonic_excess(
    baselines: Baselines, spectra: tuple[NoiseSpectrum, ...], count: int
) -> np.ndarray:
    """(baselines, count): the noise at each harmonic, less white, over white."""
    spin, duration = (
        spin_frequency(baselines),
        _samples(baselines) * baselines.table["sample_interval"],
    )
    excess = np.zeros((len(baselines), count))
    for d, spectrum in enumerate(spectra):
        if spin[own := baselines.of(d)].size:
            excess[own] = spectrum.at_harmonics(spin[own], np.maximum(duration[own], 1e-3), count)
    return excess


def harmonic_precision(baselines: Baselines, spectra: tuple[NoiseSpectrum, ...]) -> np.ndarray:
    """(baselines, harmonics): 1 / the prior variance, for a white noise of 1 per sample.

    A cosine's variance is S/T, for the one-sided spectrum S of a ring that lasts T. There are as
    many harmonics as the spectra call for, and none for white noise.
    """
    if not any(spectrum.excess(np.array(1e-3)) for spectrum in spectra):
        return np.empty((len(baselines), 0))
    require_circles(baselines, "destriping.noise", "Leave it out")
    table, excess = baselines.table, harmonic_excess(baselines, spectra, MOST_HARMONICS)
    used = is_circle(baselines) & (table["hits"] > 0)
    typical = [
        np.median(excess[own], axis=0)
        for d in range(len(spectra))
        if (own := used & (baselines.detector == d)).any()
    ]
    count = int((np.max(typical, axis=0) > _LEAST_EXCESS).sum())
    return _samples(baselines)[:, None] / (2 * np.maximum(excess[:, :count] * used[:, None], 1e-6))


def _samples(baselines: Baselines) -> np.ndarray:
    """Used or not. A half ring has the times of the whole one, so these do not tell."""
    table = baselines.table
    return np.maximum(table["hits"] + table["flagged"] + table["not_finite"] + table["spikes"], 1)


def arc_basis(harmonics: int) -> np.ndarray:
    """(ARCS, 1 + 2 harmonics): a constant, then each cosine and sine as its mean on each arc."""
    k = np.arange(1, harmonics + 1)
    waves = np.exp(2j * np.pi * k * (np.arange(ARCS)[:, None] + 0.5) / ARCS) * np.sinc(k / ARCS)
    return np.column_stack([np.ones(ARCS), waves.view(float)])


def arc_of(view: EntryView, bases: np.ndarray) -> np.ndarray:
    """Each entry's segment, when every ring is cut into ARCS."""
    return view.baseline * np.uint32(ARCS) + (view.phases(bases) * ARCS).astype(np.uint32)
