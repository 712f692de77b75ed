"""The pointing and the plate's angle that litebird_sim leaves to be computed from its files."""

from collections.abc import Callable
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any

import erfa
import numpy as np

from polkapix.errors import PolkapixError
from polkapix.readers import hdf5
from polkapix.readers.attitude import angles_of, product, slerp
from polkapix.readers.clock import JD_OF_MJD_ZERO, MJD_ZERO

BORESIGHT = "pointing_provider_rot_quaternion"
PLATE = "pointing_provider_hwp"
_FULL = "write the file with write_full_pointings=True"
_DAY_S = 86400
# In steps of the quaternions: what rounded dates can put a sample beyond their ends.
_OVERHANG = 1e-2


class Attitude:
    """The quaternions of a file, which often span the whole mission, and its samples among them."""

    def __init__(self, path: str, file: Any, tod: Any) -> None:
        self._path, self._file = path, file
        cure = "call prepare_pointings before writing it"
        self._boresight = hdf5.member(path, file, BORESIGHT, cure)
        hdf5.check_shape(path, self._boresight, (max(len(self._boresight), 2), 4))
        self._rate_hz = float(hdf5.attribute(path, self._boresight, "sampling_rate_hz"))
        self._step = self._rate_hz / float(hdf5.attribute(path, tod, "sampling_rate_hz"))
        self.elapsed_s = _elapsed_s(path, self._boresight, tod)
        first, last = self._places(np.array([0, tod.shape[-1] - 1]))
        if not (first > -_OVERHANG and last < len(self._boresight) - 1 + _OVERHANG):
            raise PolkapixError(
                f"{path}: its quaternions cover {(len(self._boresight) - 1) / self._rate_hz:g} s, "
                f"but its samples run from {first / self._rate_hz:g} to {last / self._rate_hz:g} s "
                f"after their start: make the scan cover the observation, or {_FULL}"
            )

    def _places(self, samples: np.ndarray) -> np.ndarray:
        return self.elapsed_s * self._rate_hz + samples * self._step

    def pointing(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        """Gives θ, φ and ψ at some of this detector's samples, as the package's own are."""
        own = hdf5.member(self._path, self._file, f"rot_quaternion_{index:04d}", _FULL)
        # Pointing errors give a detector a quaternion for each of the boresight's.
        varies = len(own) > 1
        hdf5.check_shape(self._path, own, self._boresight.shape if varies else (1, 4))

        def at(samples: np.ndarray) -> np.ndarray:
            places = self._places(samples)
            first = int(np.clip(places[0], 0, len(self._boresight) - 2))
            rows = slice(first, max(int(places[-1]), first) + 2)
            nodes = product(self._boresight[rows], own[rows] if varies else own[:])
            angles = angles_of(slerp(nodes, places - first))
            # litebird_sim counts from east towards north.
            angles[2] -= np.pi / 2
            return angles

        return at


def plate_motion(path: str, plate: Any) -> tuple[float, float]:
    """Its angle at the start of an observation, and its speed, in radians and seconds."""
    if "HWP" not in str(hdf5.attribute(path, plate, "class_name")):
        raise PolkapixError(f"{path}: its half-wave plate is of an unknown kind: {_FULL}")
    start, speed = (
        float(hdf5.attribute(path, plate, name))
        for name in ("start_angle_rad", "ang_speed_radpsec")
    )
    return start, speed


def _elapsed_s(path: str, quaternions: Any, tod: Any) -> float:
    """From the first quaternion to the first sample. A date as a float would lose a microsecond."""
    origin, start = (hdf5.attribute(path, each, "start_time") for each in (quaternions, tod))
    try:
        if not hdf5.attribute(path, tod, "mjd_time"):
            return float(start) - float(origin)
        days = _exact_mjd(str(origin)), Fraction(start)
    except ValueError:
        raise PolkapixError(
            f"{path}: its quaternions start at {origin!r}, which cannot be compared with the "
            f"samples' {start!r}: start the simulation at an ISO date or an MJD, or {_FULL}"
        ) from None
    leaps = erfa.leap_seconds.get()
    dates = erfa.cal2jd(leaps["year"], leaps["month"], 1)[1]
    # A day that ends in a leap second is longer, so its fractions count too.
    if ((dates > float(min(days))) & (dates - 1 < float(max(days)))).any():
        raise PolkapixError(
            f"{path}: a leap second lies between the start of its quaternions and of its samples, "
            f"and it does not say whether its dates are UTC: start after 2016, or {_FULL}"
        )
    return float((days[1] - days[0]) * _DAY_S)


def _exact_mjd(text: str) -> Fraction:
    """astropy prints a time in the format that it was given in."""
    if text.replace(".", "", 1).isdigit():
        days = Fraction(text)
        return days - Fraction(JD_OF_MJD_ZERO) if days > JD_OF_MJD_ZERO else days
    since = datetime.fromisoformat(text).replace(tzinfo=None) - MJD_ZERO
    return Fraction(since // timedelta(microseconds=1), _DAY_S * 10**6)
