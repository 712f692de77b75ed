"""Reading timelines of any format in chunks, and checking them before any job starts."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from importlib import import_module

from polkapix.checks.plate import PlateSearch
from polkapix.checks.plate_angle import AngleSearch
from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.limits import MAX_DETECTORS
from polkapix.readers.across_sources import checked_together
from polkapix.readers.adapter import Adapter, Column, Stream
from polkapix.readers.clock import Clock
from polkapix.readers.excerpts import search_for_plate, try_plate_angles
from polkapix.readers.finding import find_sources
from polkapix.readers.probe import (
    SourceSummary,
    check_times_increase,
    finite_times,
    further_columns,
    probe_source,
)
from polkapix.readers.ring_numbers import RingIntervals, RingRule, ring_numbers, ring_rule
from polkapix.readers.statements import Stated
from polkapix.readers.velocities import Velocities
from polkapix.timelines.timeline import Timeline

CHUNK_SAMPLES = 2**20
_SEARCHED_SOURCES = 16
# Pairs of a file and a detector whose rows are read, unless each needs more to have its turn.
_PROBED_PAIRS = 2048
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
    return read_sources(settings, [source], detector, angle, columns)


def read_sources(
    settings: TimelineFiles,
    sources: Iterable[Sequence[str]],
    detector: str,
    angle: float | None = None,
    columns: Sequence[str] = (),
) -> Iterator[Timeline]:
    """`read_timeline` of each source in turn."""
    velocities = Velocities(settings)
    ring_tables: dict[Clock, RingIntervals] = {}
    for source in sources:
        with open_source(settings, tuple(source)) as adapter:
            adapter.check_signal_is_named(columns)
            if not adapter.holds(detector):
                continue
            stream = adapter.stream(detector, angle)
            further = further_columns(adapter, stream, columns)
            rule = ring_rule(settings, adapter, ring_tables) if adapter.samples else None
            for first in range(0, adapter.samples, CHUNK_SAMPLES):
                rows = slice(first, first + CHUNK_SAMPLES)
                yield _chunk(adapter, stream, further, rule, velocities, rows)


def stated_detectors(
    settings: TimelineFiles, sources: Iterable[tuple[str, ...]], wanted: list[str] | None = None
) -> dict[str, Stated]:
    """Each detector as its first file describes it. The search ends once the `wanted` are found."""
    found: dict[str, Stated] = {}
    seen: set[str] = set()
    for source in sources:
        with open_source(settings, source) as adapter:
            for name in adapter.names:
                if name.lower() not in seen:
                    seen.add(name.lower())
                    found[name] = adapter.stated(name)
        if wanted and all(name.lower() in seen for name in wanted):
            break
    return found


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
    baseline_s: float | None = None,
) -> list[SourceSummary]:
    """Check each source's headers and a few of its rows. Summaries are in time order.

    detectors, columns: each detector's angle, and further columns, as `read_timeline` takes them.
    baseline_s: with short baselines, the files need no ring numbers.
    """
    if len(detectors) > MAX_DETECTORS:
        raise PolkapixError(f"{len(detectors)} detectors are too many: give up to {MAX_DETECTORS}")
    _check_detectors_differ(settings, list(detectors))
    velocities = Velocities(settings)
    ring_tables: dict[Clock, RingIntervals] = {}
    probes, sources, plate = [], find_sources(settings), PlateSearch()
    searched, angles = sources[:: -(-len(sources) // _SEARCHED_SOURCES)], AngleSearch()
    seen: set[str] = set()
    for turn, source in enumerate(sources):
        with open_source(settings, source) as adapter:
            if not adapter.samples:
                raise PolkapixError(
                    f"{adapter.path}: has no samples: leave it out of timelines.files"
                )
            rule = ring_rule(settings, adapter, ring_tables)
            held = [name for name in detectors if adapter.holds(name)]
            probed = _to_probe(held, seen, turn, max(_PROBED_PAIRS // len(sources), 1))
            seen.update(probed)
            wanted = held, {name: detectors[name] for name in probed}, columns, baseline_s
            probes.append(probe_source(source, adapter, rule, velocities, *wanted))
            if source in searched:
                try_plate_angles(angles, adapter, detectors, len(searched))
            if source in searched and not settings.hwp_angle:
                search_for_plate(plate, adapter, detectors, searched.index(source), len(searched))
    if absent := [name for name in detectors if name not in seen]:
        with open_source(settings, sources[0]) as adapter:
            adapter.stream(absent[0], detectors[absent[0]])  # It raises, and names those present.
    probes.sort(key=lambda probe: probe.summary.start)
    if warning := plate.warning(_PLATE_CURE) or angles.warning():
        for probe in probes:
            probe.warnings.append(warning)
    summaries = checked_together(settings, probes)
    _check_tables_have_one_clock(settings, ring_tables, velocities)
    return summaries


def _to_probe(held: list[str], seen: set[str], turn: int, count: int) -> list[str]:
    """The first, by which files are compared; any that is new; others in turn, up to `count`."""
    others = (held[1:] * 2)[turn * (count - 1) % max(len(held) - 1, 1) :][: count - 1]
    chosen = {*held[:1], *others}
    return [name for name in held if name in chosen or name not in seen]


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
