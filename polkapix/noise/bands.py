"""Measured noise powers, with what each would be for any spectrum. A fit needs nothing else."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polkapix.model.spectrum import NoiseSpectrum

# In Hz. Between these, a power law is a straight line in log f to 0.3%.
GRID_HZ = np.geomspace(1e-7, 1e4, 11 * 24 + 1)
_RUNS_OF_RINGS, _LEAST_RUNS = 48, 8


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
    steepest, gentlest: the slopes beyond which these bands cannot tell one from another.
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
    gentlest: float = 0.3

    @classmethod
    def of_rings(
        cls,
        frequency: np.ndarray,
        power: np.ndarray,
        weight: np.ndarray,
        modes: np.ndarray,
        response: np.ndarray,
        in_floor: bool,
    ) -> "Bands":
        """`power` and `weight` are (rings, bands).

        Neighbouring rings share pixels, so their scatter is taken in runs, if there are enough.
        """
        share, runs, count = (
            weight / weight.sum(axis=0),
            min(len(power), _RUNS_OF_RINGS),
            len(modes),
        )
        mean, misses = (share * power).sum(axis=0), np.zeros((_RUNS_OF_RINGS, count))
        if runs >= _LEAST_RUNS:
            starts = np.arange(runs) * len(power) // runs
            misses[:runs] = np.add.reduceat(share * (power - mean), starts)
        floored, free = np.full(count, in_floor), np.empty((count, 0))
        return cls(frequency, mean, modes, response, np.zeros(count), floored, free, misses)

    def of(self, spectrum: NoiseSpectrum) -> np.ndarray:
        """The powers that this noise alone would give, over its white level."""
        return 1 + self.response @ spectrum.excess(GRID_HZ)

    def followed_by(self, other: "Bands | None") -> "Bands":
        """The other bands have none of the free shapes."""
        if other is None:
            return self
        names = "frequency", "power", "modes", "response", "background", "in_floor"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in names
        }
        return replace(
            self,
            **joined,
            free=np.pad(self.free, ((0, other.power.size), (0, 0))),
            misses=np.column_stack([self.misses, other.misses]),
        )


def on_grid(frequency: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A `response`, for bands that are Σ shares · spectrum(frequency) along the last axis."""
    place = np.log(np.maximum(frequency, GRID_HZ[0]) / GRID_HZ[0]) / np.log(GRID_HZ[1] / GRID_HZ[0])
    place = np.minimum(place, GRID_HZ.size - 1.000001)
    below, size = place.astype(np.int64), len(shares) * GRID_HZ.size
    cell, upper = below + GRID_HZ.size * np.arange(len(shares))[:, None], shares * (place - below)
    response = np.bincount(cell.ravel(), (shares - upper).ravel(), size)
    response[1:] += np.bincount(cell.ravel(), upper.ravel(), size)[:-1]
    return response.reshape(len(shares), -1)
