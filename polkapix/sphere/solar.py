"""The Sun's motion through the CMB."""

from collections.abc import Sequence

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.frames import rotation

T_CMB = 2.72548
SPEED_OF_LIGHT_KM_S = 299792.458
MAX_SOLAR_SPEED_KM_S = 1000.0

# Speed in km/s, then Galactic longitude and latitude in degrees.
SOLAR_DIPOLES = {
    "planck2018": (369.816, 264.021, 48.253),
    "wmap5": (369.0, 263.99, 48.26),
}


def solar_velocity(dipole: str | Sequence[float], frame: str) -> np.ndarray:
    """In km/s, from a name in SOLAR_DIPOLES or from three values like theirs."""
    values = SOLAR_DIPOLES.get(dipole, ()) if isinstance(dipole, str) else dipole
    if len(values) != 3 or not 0 <= values[0] <= MAX_SOLAR_SPEED_KM_S:
        raise PolkapixError(
            f"solar_dipole must be {', '.join(SOLAR_DIPOLES)} or (km/s, l, b), not {dipole!r}"
        )
    longitude, latitude = np.radians(values[1:])
    towards = np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude), np.tan(latitude)])
    return rotation("galactic", frame) @ (values[0] * towards)
