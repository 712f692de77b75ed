"""The orbit of the Sun-Earth L2 point. Times are TDB seconds since J2000."""

import warnings

import erfa
import numpy as np

from polkapix.sphere.frames import rotation

DAY_S = 86400.0
YEAR_S = 365.256363 * DAY_S
J2000_MJD = 51544.5
_L2_OVER_EARTH_DISTANCE = 0.01
_AU_KM = erfa.DAU / 1e3


def seconds_since_j2000(mjd: float) -> float:
    return (mjd - J2000_MJD) * DAY_S


def l2_orbit(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the anti-Sun direction and the barycentric velocity (km/s): (n, 3), ecliptic."""
    heliocentric, barycentric = _earth(time)
    velocity = (barycentric["v"] + _L2_OVER_EARTH_DISTANCE * heliocentric["v"]) * _AU_KM / DAY_S
    anti_sun = heliocentric["p"] / np.linalg.norm(heliocentric["p"], axis=-1, keepdims=True)
    to_ecliptic = rotation("equatorial", "ecliptic").T
    return anti_sun @ to_ecliptic, velocity @ to_ecliptic


def l2_position(time: np.ndarray) -> np.ndarray:
    """From the Sun, in au: (n, 3), ecliptic."""
    earth = _earth(time)[0]["p"] @ rotation("equatorial", "ecliptic").T
    return (1 + _L2_OVER_EARTH_DISTANCE) * earth


def _earth(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        return erfa.epv00(erfa.DJ00, time / DAY_S)
