"""Reading timelines of any format in chunks, and checking them before any job starts."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise

import numpy as np

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.limits import MAX_DETECTORS, MAX_RINGS
from polkapix.readers.adapter import Adapter, Stream
from polkapix.readers.clock import Clock, check_same_scale, mjd_text
from polkapix.readers.finding import find_sources
from polkapix.readers.ring_numbers import FixedRings, RingIntervals, ring_rule
from polkapix.readers.velocities import Velocities
from polkapix.timelines.timeline import Timeline
from polkapix.units import same_unit

CHUNK_SAMPLES = 2**20
_PROBE_SAMPLES = 256
_MODULES = {
    "polkapix": "native",
    "planck-hfi": "planck",
    "toast": "toast",
    "litebird": "litebird",
    "fits": "fits_layout",
}


@dataclass(frozen=True)
class SourceSummary:
    """`start` and `stop` are seconds since J2000. `rings` may be an estimate."""

    source: tuple[str, ...]
    samples: int
    start: float
    stop: float
    rings: int


def _open(settings: TimelineFiles, source: tuple[str, ...]) -> AbstractContextManager[Adapter]:
    return import_module(f"{__package__}.{_MODULES[settings.format]}").open_source(settings, source)


def read_timeline(
    settings: TimelineFiles, source: tuple[str, ...], detector: str, angle: float | None = None
) -> Iterator[Timeline]:
    """One detector's samples. `angle` (rad) is added where the file's ψ lacks it."""
    velocities = Velocities(settings)
    with _open(settings, source) as adapter:
        stream = adapter.stream(detector, angle)
        rule = ring_rule(settings, adapter, {}) if adapter.samples else None
        for first in range(0, adapter.samples, CHUNK_SAMPLES):
            yield _chunk(adapter, stream, rule, velocities, slice(first, first + CHUNK_SAMPLES))


def _chunk(
    adapter: Adapter,
    stream: Stream,
    rule: RingIntervals | FixedRings | None,
    velocities: Velocities,
    rows: slice,
) -> Timeline:
    time = _finite_times(adapter, rows)
    _check_times_increase(adapter, time)
    return Timeline(
        time=time,
        ring=rule.at(time) if rule else adapter.rings(rows),
        velocity=velocities.covering(adapter, rows, time),
        frame=stream.frame,
        unit=stream.unit,
        **stream.read(rows)._asdict(),
    )


def _finite_times(adapter: Adapter, rows: slice) -> np.ndarray:
    time = adapter.times(rows)
    if not (finite := np.isfinite(time)).all():
        row = rows.start + finite.argmin() + 1
        raise PolkapixError(
            f"{adapter.path}: the time in row {row} is not a number: remove the row"
        )
    return time


def _check_times_increase(adapter: Adapter, time: np.ndarray) -> None:
    if (stalled := np.diff(time) <= 0).any():
        raise PolkapixError(
            f"{adapter.path}: times repeat or go back after {mjd_text(time[stalled.argmax()])}: "
            "sort the rows, drop repeats, and store times in double precision"
        )


@dataclass(frozen=True)
class _Probe:
    summary: SourceSummary
    clock: Clock
    units: dict[str, str]
    ring_range: tuple[int, int] | None

    @property
    def path(self) -> str:
        return self.summary.source[0]


def check_sources(
    settings: TimelineFiles, detectors: dict[str, float | None]
) -> list[SourceSummary]:
    """Check each source's headers and a few of its rows. Summaries are in time order."""
    if len(detectors) > MAX_DETECTORS:
        raise PolkapixError(f"{len(detectors)} detectors are too many: give up to {MAX_DETECTORS}")
    _check_detectors_differ(settings, list(detectors))
    velocities = Velocities(settings)
    ring_tables: dict[Clock, RingIntervals] = {}
    probes = []
    for source in find_sources(settings):
        with _open(settings, source) as adapter:
            if not adapter.samples:
                raise PolkapixError(
                    f"{adapter.path}: has no samples: leave it out of timelines.files"
                )
            rule = ring_rule(settings, adapter, ring_tables)
            probes.append(_probe(source, adapter, rule, velocities, detectors))
    probes.sort(key=lambda probe: probe.summary.start)
    _check_succession(probes)
    _check_ring_count(settings, probes)
    _check_tables_have_one_clock(settings, ring_tables, velocities)
    return [probe.summary for probe in probes]


def _check_detectors_differ(settings: TimelineFiles, detectors: list[str]) -> None:
    hdu = settings.hdus.signal if settings.hdus else "{detector}"
    column = settings.columns.signal if settings.columns else ""
    if len(detectors) > 1 and "{detector}" not in hdu + column:
        raise PolkapixError(
            "every detector would read the same signal: put {detector} in timelines.hdus.signal "
            "or timelines.columns.signal"
        )


def _probe(
    source: tuple[str, ...],
    adapter: Adapter,
    rule: RingIntervals | FixedRings | None,
    velocities: Velocities,
    detectors: dict[str, float | None],
) -> _Probe:
    size = min(_PROBE_SAMPLES, adapter.samples // 3)
    firsts = (0, (adapter.samples - size) // 2, adapter.samples - size) if size else (0,)
    stretches = [slice(first, first + (size or adapter.samples)) for first in firsts]
    units = {}
    for name, angle in detectors.items():
        stream = adapter.stream(name, angle)
        units[name] = stream.unit
        samples = stream.read(stretches[0])
        time = _finite_times(adapter, stretches[0])
        in_ring = (rule.at(time) if rule else adapter.rings(stretches[0])) >= 0
        _check_theta(source[-1], name, samples.theta[in_ring & ~samples.flag])

    times = [_finite_times(adapter, rows) for rows in stretches]
    time = np.concatenate(times)
    _check_times_increase(adapter, time)
    for rows, part in zip(stretches, times, strict=True):
        velocities.covering(adapter, rows, part)
    ring = rule.at(time) if rule else np.concatenate([adapter.rings(rows) for rows in stretches])
    ring = ring[ring >= 0]
    ring_range = (int(ring.min()), int(ring.max())) if ring.size else None
    count = rule.count(time[0], time[-1]) if rule else _estimated_rings(adapter, ring)
    summary = SourceSummary(source, adapter.samples, float(time[0]), float(time[-1]), count)
    return _Probe(summary, adapter.clock, units, ring_range)


def _estimated_rings(adapter: Adapter, seen: np.ndarray) -> int:
    """From the span of the numbers seen, unless they plainly skip."""
    span = int(np.ptp(seen)) + 1 if seen.size else 0
    if 0 < span <= min(adapter.samples // 16, 10_000):
        return span
    numbers: set[int] = set()
    for first in range(0, adapter.samples, CHUNK_SAMPLES):
        ring = np.unique(adapter.rings(slice(first, first + CHUNK_SAMPLES)))
        numbers.update(ring[ring >= 0].tolist())
        if len(numbers) > MAX_RINGS:
            break
    return len(numbers)


def _check_theta(path: str, detector: str, theta: np.ndarray) -> None:
    if (outside := theta[np.isfinite(theta) & ((theta < 0) | (theta > np.pi))]).size:
        raise PolkapixError(
            f"{path}: θ of {detector} reaches {outside[0]:.4g} rad, outside [0, π]: it must be a "
            "colatitude; for degrees, state the unit or give timelines.angle_unit"
        )


def _check_succession(probes: list[_Probe]) -> None:
    for earlier, later in pairwise(probes):
        if later.summary.start <= earlier.summary.stop:
            raise PolkapixError(
                f"{earlier.path} and {later.path} overlap in time: the first runs to "
                f"{mjd_text(earlier.summary.stop)}, and the second starts at "
                f"{mjd_text(later.summary.start)}: leave one out, or correct their time origins"
            )
        for name, unit in later.units.items():
            if not same_unit(unit, earlier.units[name]):
                raise PolkapixError(
                    f"{later.path}: the signal of {name} is in {unit!r}, but in {earlier.path} "
                    f"it is in {earlier.units[name]!r}: convert the files to one unit"
                )
    for earlier, later in pairwise(probe for probe in probes if probe.clock.scale):
        check_same_scale(later.path, later.clock, earlier.path, earlier.clock)
    ranges = [(probe.path, *probe.ring_range) for probe in probes if probe.ring_range]
    for (earlier_path, _, last), (path, first, _) in pairwise(ranges):
        if first < last:
            raise PolkapixError(
                f"{path}: holds ring {first}, but the earlier {earlier_path} reaches ring {last}: "
                "number the rings in time order across all files"
            )


def _check_ring_count(settings: TimelineFiles, probes: list[_Probe]) -> None:
    count = sum(probe.summary.rings for probe in probes)
    if count > MAX_RINGS + len(probes):
        raise PolkapixError(
            f"timelines: about {count} rings are more than the limit of {MAX_RINGS}: "
            "make the rings longer"
        )
    if count:
        return
    span = f"{mjd_text(probes[0].summary.start)} to {mjd_text(probes[-1].summary.stop)}"
    if settings.ring_table:
        raise PolkapixError(
            f"{settings.ring_table.file}: no ring lies within the samples, {span}: check "
            "time_unit and time_origin_mjd in timelines.ring_table"
        )
    raise PolkapixError(f"{probes[0].path}: no sample lies in a ring: check the ring numbers")


def _check_tables_have_one_clock(
    settings: TimelineFiles, ring_tables: dict[Clock, RingIntervals], velocities: Velocities
) -> None:
    """A table that counts time as the timelines do is ambiguous if they differ in that."""
    for table, ends in (
        (settings.ring_table, {rings.start[-1] for rings in ring_tables.values()}),
        (settings.velocity_table, velocities.table_ends()),
    ):
        if table and len(ends) > 1:
            raise PolkapixError(
                f"{table.file}: the timeline files count time in different ways, so give this "
                "table its own time_unit and time_origin_mjd"
            )
