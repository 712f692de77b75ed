"""Measured noise powers, with what each would be for any spectrum. A fit needs nothing else."""

from dataclasses import dataclass, field

import numpy as np

from polkapix.solve.harmonics import NoiseSpectrum

# In Hz. Between these, a power law is a straight line in log f to 0.3%.
GRID_HZ = np.geomspace(1e-7, 1e4, 11 * 24 + 1)


@dataclass(frozen=True)
class Bands:
    """One detector's powers, in units of a variance of the measurer's choice.

    For a white noise of `level` in that unit, the mean of `power` is

        level · (1 + response @ excess(GRID_HZ)) + background + floor · in_floor + free @ amplitudes

    frequency: in Hz, to name and draw each band.
    modes: (power / its error)², which is the number of complex Fourier modes in the band.
    response: (bands, GRID_HZ), from `on_grid`.
    background: what is known to be in the power, and is not the detector's own noise.
    in_floor: whether the band would hold a flat power that is not white noise, as the sky inside
        pixels leaves. This floor is fitted if some bands are free of it, and show that it is there.
    free: (bands, any number), shapes whose amplitudes are fitted and of no interest.
    misses: (any number, bands); missesᵀ misses estimates the covariance of `power`.
    steepest: the largest slope that these bands can tell from a steeper one.
    """

    frequency: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    response: np.ndarray = field(repr=False)
    background: np.ndarray = field(repr=False)
    in_floor: np.ndarray = field(repr=False)
    free: np.ndarray = field(repr=False)
    misses: np.ndarray = field(repr=False)
    steepest: float = 3.0

    def of(self, spectrum: NoiseSpectrum) -> np.ndarray:
        """The powers that this noise alone would give, over its white level."""
        return 1 + self.response @ spectrum.excess(GRID_HZ)


def on_grid(frequency: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A `response`, for bands that are shares @ spectrum(frequency)."""
    place = np.interp(np.log(frequency), np.log(GRID_HZ), np.arange(GRID_HZ.size))
    reached = np.arange(int(place.min()), int(np.ceil(place.max())) + 1)
    response = np.zeros((len(shares), GRID_HZ.size))
    response[:, reached] = shares @ np.maximum(1 - np.abs(place[:, None] - reached), 0)
    return response
