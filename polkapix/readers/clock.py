"""From a file's times to seconds since J2000."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from polkapix.config.inputs import TimeTable
from polkapix.errors import PolkapixError
from polkapix.formats.facts import agreed, agreed_unit
from polkapix.formats.tables import Table
from polkapix.sphere.ephemeris import DAY_S, J2000_MJD, seconds_since_j2000
from polkapix.units import SECONDS

UNIX_ORIGIN_MJD = 40587.0
JD_OF_MJD_ZERO = 2400000.5
_DAY_COUNTS = {"MJD": 0.0, "JD": -JD_OF_MJD_ZERO}
MJD_ZERO = datetime(1858, 11, 17)
_ORIGIN_KEYWORDS = re.compile(r"M?JDREF[IF]?|DATEREF|TIMEZERO")
_DATE = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[TZ ]+(\d\d?):(\d\d)(?::(\d\d\.?\d*))?)?"
    r"\s*(?:Z|UTC|TAI|TT|TDB|\+00:?00)?",
    re.IGNORECASE,
)
# Closer than this, two origins are one date that was rounded in two ways.
_SAME_ORIGIN_DAYS = 1e-8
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
    stated_origin = _stated_origin(table, f"{section}.time_origin_mjd", origin_mjd)
    if (zero := _DAY_COUNTS.get(text.strip().upper())) is not None:
        text, default_origin_mjd = "day", zero
    elif (zero := _described_origin(table, column)) is not None and unit in (None, "day"):
        default_unit, default_origin_mjd = "day", zero
    unit = agreed_unit(where, text, SECONDS, f"{section}.time_unit", unit, default_unit)
    origin_mjd = agreed(
        table.where,
        "time origin (MJDREF)",
        stated_origin,
        f"{section}.time_origin_mjd",
        origin_mjd,
        default_origin_mjd,
    )
    origin_mjd += (_as_number(table.header.get("TIMEZERO")) or 0) * SECONDS[unit] / DAY_S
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


def same_origin_keywords(first: Table, second: Table) -> bool:
    keys = filter(_ORIGIN_KEYWORDS.fullmatch, first.header | second.header)
    return all(first.header.get(key) == second.header.get(key) for key in keys)


def _described_origin(table: Table, column: str) -> float | None:
    """For a column named MJD or JD, or of which a comment says, say, `TIME in MJD`."""
    said = re.search(rf"\b{re.escape(column)}(?: in| is|:| =) (M?JD)\b(?! ?[-−])", table.comments)
    return _DAY_COUNTS.get(said[1] if said else column.upper())


def _stated_origin(table: Table, key: str, setting: float | None) -> float | None:
    """The setting stands in for a date that is not understood, and picks among two that differ."""
    origins = [] if (reference := _reference_day(table)) is None else [reference]
    for keyword in ("TIMEZERO",) if origins else ("TIMEZERO", "DATEREF"):
        text = table.header.get(keyword)
        if text is None or _as_number(text) is not None:
            continue
        if (mjd := _mjd_of_date(str(text))) is not None:
            origins.append(mjd)
        elif setting is None:
            raise PolkapixError(
                f"{table.where}: {keyword} is {text!r}, which is neither a number nor a date like "
                f"1958-01-01T00:00: give the date of time 0 in {key}"
            )
    if setting is not None and any(abs(mjd - setting) < _SAME_ORIGIN_DAYS for mjd in origins):
        return setting
    if origins and np.ptp(origins) > _SAME_ORIGIN_DAYS:
        raise PolkapixError(
            f"{table.where}: its keywords give two time origins, MJD {origins[0]} and, in "
            f"TIMEZERO or DATEREF, {origins[1]}: give the right one in {key}"
        )
    return origins[0] if origins else None


def _mjd_of_date(text: str) -> float | None:
    if match := _DATE.fullmatch(text.strip()):
        year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
        with suppress(ValueError):
            date = datetime(year, month, day, hour, minute)
            return (date - MJD_ZERO) / timedelta(days=1) + float(match[6] or 0) / DAY_S
    return None


def _reference_day(table: Table) -> float | None:
    for name, zero in (("MJDREF", 0.0), ("JDREF", JD_OF_MJD_ZERO)):
        if f"{name}I" in table.header:
            return _number(table, f"{name}I") - zero + _number(table, f"{name}F")
        if name in table.header:
            return _number(table, name) - zero
    return None


def _number(table: Table, keyword: str) -> float:
    if (number := _as_number(table.header.get(keyword, 0))) is None:
        raise PolkapixError(f"{table.where}: {keyword} must be a number: correct it")
    return number


def _as_number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None
