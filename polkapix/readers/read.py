"""Reading timelines of any format in chunks, and checking them before any job starts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from importlib import import_module

from polkapix.checks.plate import PlateSearch
from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.limits import MAX_DETECTORS
from polkapix.readers.across_sources import check_together, summaries
from polkapix.readers.adapter import Adapter, Column, MissingDetectorError, Stream
from polkapix.readers.clock import Clock
from polkapix.readers.excerpts import search_for_plate
from polkapix.readers.finding import find_sources
from polkapix.readers.probe import (
    SourceSummary,
    check_times_increase,
    finite_times,
    further_columns,
    probe_source,
)
from polkapix.readers.ring_numbers import RingIntervals, RingRule, ring_numbers, ring_rule
from polkapix.readers.velocities import Velocities
from polkapix.timelines.timeline import Timeline

CHUNK_SAMPLES = 2**20
_SEARCHED_SOURCES = 16
_PLATE_CURE = (
    "save the plate's angle in the files and name it in timelines.hwp_angle, or set that to none "
    "if there is no plate"
)
_MODULES = {
    "polkapix": "native",
    "planck-hfi": "planck",
    "toast": "toast",
    "litebird": "litebird",
    "fits": "fits_layout",
}


def open_source(
    settings: TimelineFiles, source: tuple[str, ...]
) -> AbstractContextManager[Adapter]:
    return import_module(f"{__package__}.{_MODULES[settings.format]}").open_source(settings, source)


def read_timeline(
    settings: TimelineFiles,
    source: tuple[str, ...],
    detector: str,
    angle: float | None = None,
    columns: Sequence[str] = (),
) -> Iterator[Timeline]:
    """One detector's samples, or nothing if the source lacks it.

    angle: in radians, added where the file's ψ lacks it.
    columns: further columns or datasets to read, under these names, into `Timeline.columns`.
    """
    velocities = Velocities(settings)
    with open_source(settings, source) as adapter:
        adapter.check_signal_is_named(columns)
        try:
            stream = adapter.stream(detector, angle)
        except MissingDetectorError:
            return
        further = further_columns(adapter, stream, columns)
        rule = ring_rule(settings, adapter, {}) if adapter.samples else None
        for first in range(0, adapter.samples, CHUNK_SAMPLES):
            rows = slice(first, first + CHUNK_SAMPLES)
            yield _chunk(adapter, stream, further, rule, velocities, rows)


def _chunk(
    adapter: Adapter,
    stream: Stream,
    further: dict[str, Column],
    rule: RingRule,
    velocities: Velocities,
    rows: slice,
) -> Timeline:
    time = finite_times(adapter, rows)
    check_times_increase(adapter, time)
    return Timeline(
        time=time,
        ring=ring_numbers(rule, adapter, rows, time),
        velocity=velocities.covering(adapter, rows, time),
        frame=stream.frame,
        unit=stream.unit,
        columns={name: column.read(rows) for name, column in further.items()},
        **stream.read(rows)._asdict(),
    )


def check_sources(
    settings: TimelineFiles,
    detectors: dict[str, float | None],
    columns: Sequence[str] = (),
    frequencies: Mapping[str, float | None] | None = None,
    baseline_s: float | None = None,
) -> list[SourceSummary]:
    """Check each source's headers and a few of its rows. Summaries are in time order.

    detectors, columns: each detector's angle, and further columns, as `read_timeline` takes them.
    frequencies: each detector's configured frequency in GHz, or None, to compare with the files'.
    baseline_s: with short baselines, the files need no ring numbers.
    """
    if len(detectors) > MAX_DETECTORS:
        raise PolkapixError(f"{len(detectors)} detectors are too many: give up to {MAX_DETECTORS}")
    _check_detectors_differ(settings, list(detectors))
    velocities = Velocities(settings)
    ring_tables: dict[Clock, RingIntervals] = {}
    probes, sources, plate = [], find_sources(settings), PlateSearch()
    searched = [] if settings.hwp_angle else sources[:: -(-len(sources) // _SEARCHED_SOURCES)]
    for source in sources:
        with open_source(settings, source) as adapter:
            if not adapter.samples:
                raise PolkapixError(
                    f"{adapter.path}: has no samples: leave it out of timelines.files"
                )
            rule = ring_rule(settings, adapter, ring_tables)
            wanted = detectors, columns, baseline_s
            probes.append(probe_source(source, adapter, rule, velocities, *wanted))
            if source in searched:
                search_for_plate(plate, adapter, detectors, searched.index(source), len(searched))
    probes.sort(key=lambda probe: probe.summary.start)
    if warning := plate.warning(_PLATE_CURE):
        for probe in probes:
            probe.warnings.append(warning)
    check_together(settings, probes, list(detectors))
    _check_tables_have_one_clock(settings, ring_tables, velocities)
    return summaries(settings, probes, frequencies)


def _check_detectors_differ(settings: TimelineFiles, detectors: list[str]) -> None:
    hdu = settings.hdus.signal if settings.hdus else "{detector}"
    column = settings.columns.signal if settings.columns else ""
    if len(detectors) > 1 and "{detector}" not in hdu + column:
        raise PolkapixError(
            "every detector would read the same signal: put {detector} in timelines.hdus.signal "
            "or timelines.columns.signal"
        )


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
