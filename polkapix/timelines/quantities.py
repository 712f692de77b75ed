"""Plain arrays from astropy's quantities and times, without importing astropy."""

from typing import Any

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.ephemeris import DAY_S

_J2000_JD = 2451545.0


def unit_of(given: Any) -> str:
    """The unit of a quantity or a table's column; empty for plain numbers."""
    unit = getattr(given, "unit", None)
    return str(unit) if hasattr(unit, "to") else ""


def in_unit(name: str, given: Any, unit: str) -> Any:
    """A quantity's values in `unit`. Plain numbers are taken to be in it already."""
    if isinstance(given, list | tuple) and given and unit_of(given[0]):
        return [in_unit(name, each, unit) for each in given]
    if unit == "s" and hasattr(given, "jd1"):
        is_duration = hasattr(given, "sec")
        return given.sec if is_duration else (given.jd1 - _J2000_JD + given.jd2) * DAY_S
    if not unit_of(given):
        return given
    try:
        return scaled(given, given.unit.to(unit))
    except (TypeError, ValueError):
        raise PolkapixError(
            f"{name} is in {given.unit}, which cannot be converted to {unit}: correct its unit"
        ) from None


def scaled(given: Any, factor: float) -> np.ndarray:
    """Without its unit, and NaN where masked."""
    values = np.asarray(given, np.float64) * factor
    return np.where(given.mask, np.nan, values) if hasattr(given, "mask") else values
