"""What map-making needs to know about a detector."""

import math
from dataclasses import dataclass

from polkapix.errors import PolkapixError


@dataclass(frozen=True)
class Detector:
    """A detector. `sigma` and `gain` are estimated from the data when left out.

    efficiency: polarization efficiency; 0 is a total-power detector.
    sigma: white noise per sample, in signal units.
    gain: signal units per K_CMB; a first guess when calibrating.
    frequency_ghz: with it, the dipole is the one that a detector reports at that frequency.
    """

    name: str
    efficiency: float = 1.0
    sigma: float | None = None
    gain: float | None = None
    frequency_ghz: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        if not 0 <= self.efficiency <= 1:
            raise PolkapixError(f"{self.name}: efficiency must be in [0, 1], not {self.efficiency}")
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise PolkapixError(f"{self.name}: sigma must be positive, not {self.sigma}")
        if self.gain is not None and not 0 < abs(self.gain) < math.inf:
            raise PolkapixError(f"{self.name}: gain must be finite and not 0, not {self.gain}")
