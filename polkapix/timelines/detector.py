"""What map-making needs to know about a detector."""

import math
import re
from dataclasses import dataclass

from polkapix.errors import PolkapixError
from polkapix.units import antenna_kelvin_per_unit, kelvin_per_unit

LOWEST_GHZ, HIGHEST_GHZ = 1.0, 1500.0
# Beyond this, a gain is nearer to what another prefix of the unit would give.
_WIDEST_GAIN_RATIO = 1000**0.5
# 143-1a and 143-1b, LFI18M and LFI18S, 0T and 0B; or a letter set apart, as in D0A-150_B.
_HORN_AND_ARM = re.compile(r"(.*\d)[abmst]|(.+?)[-_ ][abt]", re.IGNORECASE)


@dataclass(frozen=True)
class Detector:
    """A detector. `sigma` and `gain` are estimated from the data when left out.

    name: what the results call it.
    efficiency: polarization efficiency; 0 is a total-power detector.
    sigma: white noise per sample, in signal units.
    gain: signal units per K_CMB; a first guess when calibrating.
    frequency_ghz: with it, the dipole is the one that a detector reports at that frequency.
    horn: shared by detectors that look through one horn; taken from the name if left out.
    """

    name: str
    efficiency: float = 1.0
    sigma: float | None = None
    gain: float | None = None
    frequency_ghz: float | None = None
    horn: str | None = None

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
