"""Times and angles whose number type is too coarse for them.

Both checks take values as they were stored, since conversion hides the type but keeps the damage.
"""

from typing import Any

import numpy as np

from polkapix.errors import PolkapixError

_MOST_SLIPS = 4
_COARSEST_RAD = 0.1
# Larger values mark missing samples.
LARGEST_UNWRAPPED = 1e12


def check_time_precision(stored: Any) -> None:
    """Refuse times that repeat because their type cannot tell successive samples apart."""
    time = np.asarray(stored)
    is_whole = time.dtype.kind in "iu"
    if time.ndim != 1 or not (is_whole or _is_narrow(time)):
        return
    steps = np.diff(time)
    if (repeated := time[1:][steps == 0]).size <= _MOST_SLIPS:
        return
    grain = 1.0 if is_whole else float(np.spacing(np.abs(repeated).max()))
    if np.median(steps) <= grain:
        raise PolkapixError(
            f"the times are stored as {time.dtype.name}, whose precision near "
            f"{float(repeated[-1]):.6g} is {grain:g}, too coarse to tell the samples apart: "
            "compute them again in double precision (float64), since converting these cannot "
            "restore them"
        )


def check_angle_precision(name: str, stored: Any, radians_per_unit: float = 1.0) -> None:
    """Refuse an angle that has grown until its type no longer resolves a turn."""
    angle = np.asarray(stored)
    if angle.ndim != 1 or not _is_narrow(angle):
        return
    size = np.abs(angle[:: angle.size // 64 + 1])
    size = size[size < LARGEST_UNWRAPPED]
    large = np.unique(size[np.spacing(size) * radians_per_unit > _COARSEST_RAD])
    # One value, however often it occurs, could be a mark.
    if large.size > 1:
        raise PolkapixError(
            f"{name} is stored as {angle.dtype.name} and reaches {large[-1]:.3g}, where its "
            f"precision is only {np.spacing(large[-1]):g}: compute it again in double precision "
            "(float64), or wrap it to one turn before rounding it"
        )


def _is_narrow(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and values.dtype.itemsize < 8
