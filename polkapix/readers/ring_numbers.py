"""Ring numbers for files that have none."""

from dataclasses import dataclass

import numpy as np

from polkapix.config.inputs import RingTable, TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.formats.tables import open_table
from polkapix.limits import MAX_RINGS
from polkapix.readers.adapter import Adapter
from polkapix.readers.clock import Clock, mjd_text, table_clock
from polkapix.readers.ring_flags import FlagRings
from polkapix.sphere.ephemeris import J2000_MJD, seconds_since_j2000

# Rounding must not move a sample that lies on a boundary: OBT ticks are 1.5e-5 s.
_ROUNDING_S = 5e-5


@dataclass(frozen=True)
class RingIntervals:
    start: np.ndarray
    stop: np.ndarray
    number: np.ndarray

    def at(self, time: np.ndarray) -> np.ndarray:
        """Both ends belong to a ring; a shared boundary belongs to the later one."""
        if not self.start.size:
            return np.full(time.size, -1)
        index = np.searchsorted(self.start, time + _ROUNDING_S, "right") - 1
        inside = (index >= 0) & (time <= self.stop[index] + _ROUNDING_S)
        return np.where(inside, self.number[index], -1)

    def count(self, start: float, stop: float) -> int:
        return int(((self.start <= stop) & (self.stop >= start) & (self.number >= 0)).sum())


@dataclass(frozen=True)
class FixedRings:
    path: str
    origin: float
    duration: float

    def at(self, time: np.ndarray) -> np.ndarray:
        ring = np.floor((time - self.origin + _ROUNDING_S) / self.duration)
        if (ring < 0).any():
            raise PolkapixError(
                f"{self.path}: starts at {mjd_text(np.nanmin(time))}, before the first ring at "
                f"{mjd_text(self.origin)}: set timelines.ring_origin_mjd earlier"
            )
        return np.nan_to_num(ring, nan=-1, posinf=-1).astype(np.int64)

    def count(self, start: float, stop: float) -> int:
        first, last = self.at(np.array([start, stop]))
        return int(last - first + 1)


# None if the file's own numbers apply.
RingRule = RingIntervals | FixedRings | FlagRings | None


def ring_numbers(
    rule: RingRule, adapter: Adapter, rows: slice, time: np.ndarray
) -> np.ndarray | None:
    """None if neither the rule nor the file has any, which will do for short baselines."""
    if isinstance(rule, FlagRings):
        return rule.at_rows(rows)
    if rule is None and not adapter.has_rings:
        return None
    return rule.at(time) if rule else adapter.rings(rows)


def ring_rule(
    settings: TimelineFiles, adapter: Adapter, tables: dict[Clock, RingIntervals]
) -> RingRule:
    """`tables` keeps the ring table between sources."""
    if settings.ring_table:
        if adapter.clock not in tables:
            tables[adapter.clock] = _read_ring_table(settings.ring_table, adapter.clock)
        return tables[adapter.clock]
    if settings.ring_duration_s:
        origin = J2000_MJD if settings.ring_origin_mjd is None else settings.ring_origin_mjd
        return FixedRings(adapter.path, seconds_since_j2000(origin), settings.ring_duration_s)
    if settings.ring_intervals:
        return _own_intervals(adapter, settings.ring_intervals)
    if settings.ring_flag_bits:
        return FlagRings(adapter, settings.ring_flag_bits)
    return None


def _own_intervals(adapter: Adapter, name: str) -> RingIntervals:
    """Numbered by the second in which they start, which no other file has to be opened for."""
    start, stop = adapter.intervals(name)
    number = np.floor(start - adapter.clock.seconds(0) + _ROUNDING_S).astype(np.int64)
    if (np.diff(number) <= 0).any() or (number < 0).any():
        raise PolkapixError(
            f"{adapter.path}: the intervals {name} must start at positive times, in order and a "
            "second or more apart: choose others in timelines.ring_intervals"
        )
    return RingIntervals(start, stop - 2 * _ROUNDING_S, number)


def _read_ring_table(settings: RingTable, timelines: Clock) -> RingIntervals:
    section = "timelines.ring_table"
    with open_table(settings.file, settings.start_column, settings.hdu) as table:
        where = table.where
        if not 1 <= table.rows <= MAX_RINGS:
            raise PolkapixError(f"{where}: lists {table.rows} rings: give 1 to {MAX_RINGS}")
        table.index(settings.stop_column, f"add it, or name it in {section}.stop_column")
        clock = table_clock(table, settings.start_column, section, settings, timelines)
        stop_clock = clock
        if table.unit(settings.stop_column):
            stop_clock = table_clock(table, settings.stop_column, section, settings, timelines)
        start = clock.seconds(table.numbers(settings.start_column))
        stop = stop_clock.seconds(table.numbers(settings.stop_column))
        order = np.argsort(start)
        number = np.arange(table.rows, dtype=np.float64)
        if settings.ring_column or table.has("RING"):
            number = table.numbers(settings.ring_column or "RING")[order]
    start, stop = start[order], stop[order]
    overlapping = np.append(False, (start[1:] < stop[:-1] - _ROUNDING_S) | (np.diff(start) == 0))
    for wrong, problem in (
        (~np.isfinite(start + stop + number), "has an empty or infinite value: fill it in"),
        (stop < start, "stops before it starts: correct it"),
        (overlapping, "overlaps the ring before it: correct their times"),
        (number != number.round(), "has a ring number that is not whole: correct it"),
        (
            (number >= 0) & (number < np.maximum.accumulate(number)),
            "has a lower number than an earlier ring: number the rings in time order",
        ),
    ):
        if wrong.any():
            raise PolkapixError(f"{where}: row {order[wrong.argmax()] + 1} {problem}")
    return RingIntervals(start, stop, number.astype(np.int64))
