"""What map-making needs to know about a detector."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polkapix.errors import PolkapixError, prefixed
from polkapix.units import antenna_kelvin_per_unit, kelvin_per_unit

LOWEST_GHZ, HIGHEST_GHZ = 1.0, 1500.0
# Beyond this, a gain is nearer to what another prefix of the unit would give.
_WIDEST_GAIN_RATIO = 1000**0.5
# 143-1a and 143-1b, LFI18M and LFI18S, 0T and 0B; or a letter set apart, as in D0A-150_B.
_HORN_AND_ARM = re.compile(r"(.*\d)[abmst]|(.+?)[-_ ][abt]", re.IGNORECASE)
# No beam's moments are this far from a pencil's. Such numbers are on other axes, or in per cent.
_MOST_EXCESS = 0.2
WIDEST_FWHM_ARCMIN = 1800.0
Row = tuple[float, ...]


class BeamMoments(NamedTuple):
    """Of the direction on the beam's x, y and z, over the whole beam and in main beams."""

    first: Row = (0.0, 0.0, 1.0)
    second: tuple[Row, ...] | None = None

    @classmethod
    def of(cls, given: "Mapping[str, Any] | BeamMoments") -> "BeamMoments":
        form = "give {first: [x, y, z]}, and optionally second as three rows of three"
        try:
            mean, second = given if isinstance(given, cls) else cls(**given)  # type: ignore[arg-type]
            first = np.array(mean, float)
            whole = np.diag([0.0, 0, 1]) if second is None else np.array(second, float)
        except (TypeError, ValueError):
            raise PolkapixError(form) from None
        if (first.shape, whole.shape) != ((3,), (3, 3)):
            raise PolkapixError(form)
        excess = np.append(first - [0, 0, 1], whole - np.diag([0, 0, 1]))
        if not (np.abs(excess) < _MOST_EXCESS).all():
            raise PolkapixError(
                "these are far from a pencil beam's, whose first is [0, 0, 1] and whose second is "
                "0 but for its last element of 1: give the whole moments, with z the line of sight"
            )
        if not np.allclose(whole, whole.T, rtol=1e-3, atol=1e-9):
            raise PolkapixError("second must be symmetric")
        rows = None if second is None else tuple(map(tuple, whole.tolist()))
        return cls(tuple(first.tolist()), rows)


@dataclass(frozen=True)
class Detector:
    """A detector. `sigma` and `gain` are estimated from the data when left out.

    name: what the results call it.
    efficiency: polarization efficiency; 0 is a total-power detector.
    sigma: white noise per sample, in signal units.
    gain: signal units per K_CMB; a first guess when calibrating.
    frequency_ghz: with it, the dipole is the one that a detector reports at that frequency.
    horn: shared by detectors that look through one horn; taken from the name if left out.
    angle_deg: the polarizer's angle from the beam's x axis, which `psi` includes already. If it is
        left out, x lies along the scan.
    fwhm_arcmin: the beam's width.
    beam_moments: {"first": [x, y, z]}, and optionally "second" (3 × 3). The dipole is then the one
        that the whole beam sees.
    """

    name: str
    efficiency: float = 1.0
    sigma: float | None = None
    gain: float | None = None
    frequency_ghz: float | None = None
    horn: str | None = None
    angle_deg: float | None = None
    fwhm_arcmin: float | None = None
    beam_moments: Mapping[str, Any] | BeamMoments | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        if not 0 <= self.efficiency <= 1:
            raise PolkapixError(f"{self.name}: efficiency must be in [0, 1], not {self.efficiency}")
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise PolkapixError(f"{self.name}: sigma must be positive, not {self.sigma}")
        if self.gain is not None and not 0 < abs(self.gain) < math.inf:
            raise PolkapixError(f"{self.name}: gain must be finite and not 0, not {self.gain}")
        if self.frequency_ghz is not None and not LOWEST_GHZ <= self.frequency_ghz <= HIGHEST_GHZ:
            raise PolkapixError(
                f"{self.name}: frequency_ghz must be from {LOWEST_GHZ:g} to {HIGHEST_GHZ:g} GHz, "
                f"not {self.frequency_ghz}"
            )
        if self.horn is not None:
            object.__setattr__(self, "horn", str(self.horn))
        if self.angle_deg is not None and not math.isfinite(self.angle_deg):
            raise PolkapixError(f"{self.name}: angle_deg must be finite, not {self.angle_deg}")
        if self.fwhm_arcmin is not None and not 0 < self.fwhm_arcmin <= WIDEST_FWHM_ARCMIN:
            raise PolkapixError(
                f"{self.name}: fwhm_arcmin must be above 0 and at most {WIDEST_FWHM_ARCMIN:g}, not "
                f"{self.fwhm_arcmin}"
            )
        with prefixed(f"{self.name}: beam_moments"):
            object.__setattr__(self, "beam_moments", moments_of(self))


def moments_of(detector: Detector) -> BeamMoments | None:
    return None if detector.beam_moments is None else BeamMoments.of(detector.beam_moments)


def horn_of(detector: Detector) -> str:
    """Its stated horn, else its name less the letter of its arm, else its whole name."""
    if detector.horn:
        return detector.horn
    match = _HORN_AND_ARM.fullmatch(detector.name)
    return (match[1] or match[2]) if match else detector.name


def gain_against_unit(name: str, gain: float | None, unit: str) -> str | None:
    """Why a gain cannot suit a signal in this unit, if it cannot."""
    if gain is None:
        return None
    said = f"the signal of {name} is in {unit}, but its gain is {gain:g} signal units per K_CMB"
    if kelvin := kelvin_per_unit(unit):
        if 1 / _WIDEST_GAIN_RATIO < abs(gain) * kelvin < _WIDEST_GAIN_RATIO:
            return None
        return f"{said}: give a gain near {1 / kelvin:g}, or leave it out, or correct the unit"
    antenna = antenna_kelvin_per_unit(unit)
    if (antenna or "jy" in unit.lower()) and gain in (1, 1 / (antenna or 1)):
        return f"{said}: give the conversion from K_CMB at its frequency as the gain"
    return None
