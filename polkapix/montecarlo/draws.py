"""What a realization has of its own besides noise: its CMB, and its faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import healpy
import numpy as np

from polkapix.model.terms import FittedTemplate
from polkapix.products.spectra import nested_maps
from polkapix.rings.ringset import RingList
from polkapix.simulation.harmonics import unit_alm
from polkapix.simulation.random import normal, stream_key

_DRIFT_WAVES = 64


@dataclass(frozen=True)
class Draw:
    """cmb: (3, npix), NESTED, in the rings' frame.

    faults: templates, with the amplitudes that the signal has of them.
    drift: by ring, the gain over its nominal value, less 1.
    """

    index: int
    cmb: np.ndarray | None = field(default=None, repr=False)
    faults: tuple[FittedTemplate, ...] = ()
    drift: np.ndarray | None = field(default=None, repr=False)

    @property
    def faultless(self) -> "Draw":
        return Draw(self.index, self.cmb)


@dataclass(frozen=True)
class Cmb:
    """`spectra` are the C_ℓ of TT, EE, BB and TE in K², with no beam."""

    spectra: np.ndarray = field(repr=False)
    nside: int
    fwhm_arcmin: float
    seed: int

    def map(self, index: int, modes: str = "TEB") -> np.ndarray:
        """Its values at the pixels' centres. Only the given modes are in it."""
        lmax = max(min(3 * self.nside - 1, self.spectra.shape[1] - 1), 2)
        beam = healpy.gauss_beam(np.radians(self.fwhm_arcmin / 60), lmax)
        tt, ee, bb, te = self.spectra[:, : lmax + 1] * beam**2
        t, e, b = (unit_alm(self.seed, f"realization {index} {each}", lmax) for each in "TEB")
        shared = te / np.sqrt(np.where(tt > 0, tt, 1))
        e = healpy.almxfl(t, shared) + healpy.almxfl(e, np.sqrt(np.maximum(ee - shared**2, 0)))
        alm = np.array([healpy.almxfl(t, np.sqrt(tt)), e, healpy.almxfl(b, np.sqrt(bb))])
        alm[[each not in modes for each in "TEB"]] = 0
        return nested_maps(alm, self.nside, lmax)


@dataclass(frozen=True)
class Variation:
    """`faults` are the entries of `monte_carlo.faults`, each with its `label`.

    Each is drawn by its name and the detector's, so adding one leaves the others as they were.
    """

    ring_list: RingList = field(repr=False)
    seed: int
    cmb: Cmb | None = None
    faults: Sequence[Mapping[str, Any]] = ()

    def draw(self, index: int) -> Draw:
        drifts = [self._drift(each, index) for each in self.faults if each["kind"] == "gain_drift"]
        faults = (self._fault(each, index) for each in self.faults if each["kind"] != "gain_drift")
        cmb = self.cmb.map(index) if self.cmb else None
        return Draw(index, cmb, tuple(faults), np.sum(drifts, axis=0) if drifts else None)

    def _fault(self, settings: Mapping[str, Any], index: int) -> FittedTemplate:
        template = FittedTemplate.first_guess(settings, len(self.ring_list.names))
        own, shared = self._normal(settings, index, template.amplitude.shape[1])
        drawn = settings["spread"] * own + settings["shared_spread"] * shared
        return replace(template, amplitude=settings["mean"] + drawn)

    def _drift(self, settings: Mapping[str, Any], index: int) -> np.ndarray:
        """Waves of Gaussian frequencies, so that the correlation after t is exp(−t²/2τ²)."""
        table = self.ring_list.table
        days = ((table["start"] + table["stop"]) / 2 - table["start"].min()) / 86400

        def waves(numbers: np.ndarray, rows: slice) -> np.ndarray:
            frequency, cos, sin = numbers.reshape(3, -1)
            phase = np.outer(days[rows] / settings["correlation_days"], frequency)
            return (np.cos(phase) @ cos + np.sin(phase) @ sin) / np.sqrt(_DRIFT_WAVES)

        own, shared = self._normal(settings, index, 3 * _DRIFT_WAVES)
        drift = np.zeros(table.size)
        for d, numbers in enumerate(own):
            rows = self.ring_list.of(d)
            for size, each in ((settings["spread"], numbers), (settings["shared_spread"], shared)):
                drift[rows] += size * waves(each, rows) if size else 0
        return drift

    def _normal(
        self, settings: Mapping[str, Any], index: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """So many numbers for each detector, and so many that all share."""
        labels = "fault", self.seed, settings["label"]
        own = [normal(stream_key(*labels, name), index, count) for name in self.ring_list.names]
        return np.array(own), normal(stream_key(*labels), index, count)
