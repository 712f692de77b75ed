"""The spectrum of a detector's noise, as the prior, the simulation and campaigns all mean it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class NoiseSpectrum:
    """A detector's noise power, over its white level. Frequencies are in Hz.

    The `quadrature` form is ((f² + f_knee²) / (f² + f_min²))^(α/2), as in the paper.
    The `additive` form is (f^α + f_knee^α) / (f^α + f_min^α), as in most instrument models.
    `level` is the white level, over the variance that the weights assume.
    """

    alpha: float = 0.0
    f_knee: float = 0.0
    f_min: float = 1e-5
    form: str = "quadrature"
    level: float = 1.0

    @property
    def is_white(self) -> bool:
        return not (self.alpha > 0 and self.f_knee > self.f_min)

    @property
    def white_part(self) -> "NoiseSpectrum":
        return replace(self, alpha=0.0, f_knee=0.0)

    def power(self, frequency: np.ndarray) -> np.ndarray:
        if self.is_white:
            return np.ones_like(frequency)
        power = 2 if self.form == "quadrature" else self.alpha
        f, knee, cutoff = frequency**power, self.f_knee**power, self.f_min**power
        return ((f + knee) / (f + cutoff)) ** (self.alpha / power)

    def excess(self, frequency: np.ndarray) -> np.ndarray:
        """The spectrum less its white part."""
        return self.power(frequency) - 1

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


def for_each(spectra: Sequence[NoiseSpectrum], detectors: int) -> tuple[NoiseSpectrum, ...]:
    """From no spectrum, which is white noise, from one for all detectors, or from one for each."""
    return tuple(spectra) if len(spectra) > 1 else (*spectra, NoiseSpectrum())[:1] * detectors


def usual_spectrum(baseline_s: float) -> NoiseSpectrum:
    """What such baselines suit, as a prior until the noise is measured."""
    return NoiseSpectrum(alpha=1.5, f_knee=1 / (8 * baseline_s))
