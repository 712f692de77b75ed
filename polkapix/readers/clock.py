"""From a file's times to seconds since J2000."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polkapix.config.inputs import TimeTable
from polkapix.errors import PolkapixError
from polkapix.formats.facts import agreed, agreed_unit
from polkapix.formats.tables import Table
from polkapix.sphere.ephemeris import DAY_S, J2000_MJD, seconds_since_j2000
from polkapix.units import SECONDS

_JD_OF_MJD_ZERO = 2400000.5
# TT and TDB never differ by more than 2 ms.
_SAME_SCALE = {"TDB": "TT", "TDT": "TT", "ET": "TT"}


@dataclass(frozen=True)
class Clock:
    """How a file counts time. `scale` is its TIMESYS, if it states one."""

    unit: str
    origin_mjd: float
    scale: str | None = None

    def seconds(self, times: Any) -> np.ndarray:
        elapsed = np.asarray(times, np.float64) * SECONDS[self.unit]
        return elapsed + seconds_since_j2000(self.origin_mjd)


def mjd_text(seconds: float) -> str:
    return f"MJD {J2000_MJD + seconds / DAY_S:.6f}"


def column_clock(
    table: Table,
    column: str,
    section: str,
    unit: str | None,
    origin_mjd: float | None,
    *,
    default_unit: str | None,
    default_origin_mjd: float | None,
) -> Clock:
    """The clock of a time column, from its header, the settings of `section`, or a default."""
    where = f"{table.where}, column {column}"
    text = table.unit(column) or str(table.header.get("TIMEUNIT", ""))
    unit = agreed_unit(where, text, SECONDS, f"{section}.time_unit", unit, default_unit)
    origin_mjd = agreed(
        table.where,
        "time origin (MJDREF)",
        _stated_origin(table),
        f"{section}.time_origin_mjd",
        origin_mjd,
        default_origin_mjd,
    )
    if "TIMEZERO" in table.header:
        origin_mjd += _number(table, "TIMEZERO") * SECONDS[unit] / DAY_S
    scale = str(table.header.get("TIMESYS", "")).upper()
    return Clock(unit, origin_mjd, _SAME_SCALE.get(scale, scale) or None)


def table_clock(
    table: Table, column: str, section: str, settings: TimeTable, timelines: Clock
) -> Clock:
    clock = column_clock(
        table,
        column,
        section,
        settings.time_unit,
        settings.time_origin_mjd,
        default_unit=timelines.unit,
        default_origin_mjd=timelines.origin_mjd,
    )
    check_same_scale(table.where, clock, "the timelines", timelines)
    return clock


def check_same_scale(where: str, clock: Clock, other_name: str, other: Clock) -> None:
    if clock.scale and other.scale and clock.scale != other.scale:
        raise PolkapixError(
            f"{where}: its times are {clock.scale}, but those of {other_name} are {other.scale} "
            "(TIMESYS): convert them to one time scale"
        )


def _stated_origin(table: Table) -> float | None:
    for name, zero in (("MJDREF", 0.0), ("JDREF", _JD_OF_MJD_ZERO)):
        if f"{name}I" in table.header:
            return _number(table, f"{name}I") - zero + _number(table, f"{name}F")
        if name in table.header:
            return _number(table, name) - zero
    return None


def _number(table: Table, keyword: str) -> float:
    try:
        return float(table.header.get(keyword, 0))
    except ValueError:
        raise PolkapixError(f"{table.where}: {keyword} must be a number: correct it") from None
