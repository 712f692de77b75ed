"""The check of one source, by its headers and a few of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polkapix.errors import PolkapixError, prefixed
from polkapix.limits import MAX_RINGS
from polkapix.readers.adapter import Adapter, Column, Samples, Stream, joined_samples
from polkapix.readers.clock import Clock, mjd_text
from polkapix.readers.ring_flags import FlagRings
from polkapix.readers.ring_numbers import RingRule
from polkapix.readers.statements import Stated
from polkapix.readers.velocities import Velocities
from polkapix.rings.stretches import Pace, grid_index, longest_stretch
from polkapix.timelines.angles import check_psi_unit, through_plate
from polkapix.timelines.timeline import kelvin_scale
from polkapix.units import kelvin_per_unit

_PROBE_SAMPLES = 256
_COUNTED_AT_ONCE = 2**20


@dataclass(frozen=True)
class SourceSummary:
    """`start` and `stop` are seconds since J2000. `rings` may be an estimate.

    `detectors` are the wanted ones that it holds, and `stated` is of those that were probed.
    A warning that concerns several sources is given once, with the first of them.
    """

    source: tuple[str, ...]
    samples: int
    start: float
    stop: float
    rings: int
    warnings: tuple[str, ...] = ()
    pace: Pace = field(default_factory=Pace)
    detectors: Sequence[str] = ()
    stated: dict[str, Stated] = field(default_factory=dict)


@dataclass(frozen=True)
class Probe:
    """`units` are by what they measure. `warnings` hold for this source, but do not name it."""

    summary: SourceSummary
    clock: Clock
    ring_range: tuple[int, int] | None
    has_repointing: bool
    block: tuple[int, int]
    plate_may_run_on: bool
    units: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def path(self) -> str:
        return self.summary.source[0]


def further_columns(adapter: Adapter, stream: Stream, names: Sequence[str]) -> dict[str, Column]:
    """With temperatures in K."""

    def in_kelvin(name: str) -> Column:
        stored = stream.column(name)
        scale = kelvin_scale(f"{adapter.path}: {name}", stored.unit)
        unit = "K" if kelvin_per_unit(stored.unit) else stored.unit
        return Column(unit, lambda rows: np.multiply(stored.read(rows), scale, dtype=np.float64))

    return {name: in_kelvin(name) for name in names}


def finite_times(adapter: Adapter, rows: slice) -> np.ndarray:
    time = adapter.times(rows)
    if not (finite := np.isfinite(time)).all():
        row = rows.start + finite.argmin() + 1
        raise PolkapixError(
            f"{adapter.path}: the time in row {row} is not a number: remove the row"
        )
    return time


def check_times_increase(adapter: Adapter, time: np.ndarray) -> None:
    if (stalled := np.diff(time) <= 0).any():
        raise PolkapixError(
            f"{adapter.path}: times repeat or go back after {mjd_text(time[stalled.argmax()])}: "
            "sort the rows, drop repeats, and store times in double precision"
        )


def probe_source(
    source: tuple[str, ...],
    adapter: Adapter,
    rule: RingRule,
    velocities: Velocities,
    held: Sequence[str],
    probed: dict[str, float | None],
    columns: Sequence[str],
    baseline_s: float | None = None,
) -> Probe:
    """`probed` has the angles of those among the `held` detectors whose rows are to be read."""
    adapter.check_signal_is_named(columns)
    size = min(_PROBE_SAMPLES, adapter.samples // 3)
    firsts = (0, (adapter.samples - size) // 2, adapter.samples - size) if size else (0,)
    stretches = [slice(first, first + (size or adapter.samples)) for first in firsts]
    times = [finite_times(adapter, rows) for rows in stretches]
    time = np.concatenate(times)
    check_times_increase(adapter, time)
    for rows, part in zip(stretches, times, strict=True):
        velocities.covering(adapter, rows, part)

    ring_range, has_repointing = None, False
    if isinstance(rule, FlagRings):
        # Their numbers would take reading the whole file.
        ring = np.concatenate([rule.inside(rows) for rows in stretches]).astype(np.int64) - 1
        count, has_repointing = rule.estimate()
    elif baseline_s and rule is None and not adapter.has_rings:
        ring, length = np.zeros(time.size, np.int64), longest_stretch(baseline_s)
        count = int(np.ptp(grid_index(time[[0, -1]], length))) + 1
    else:
        ring = rule.at(time) if rule else np.concatenate([adapter.rings(r) for r in stretches])
        seen = ring[ring >= 0]
        ring_range = (int(seen.min()), int(seen.max())) if seen.size else None
        count = rule.count(time[0], time[-1]) if rule else _estimated_rings(adapter, seen)
    span = float(time[0]), float(time[-1])
    summary = SourceSummary(source, adapter.samples, *span, count, detectors=held)
    plate = adapter.block, adapter.plate_may_run_on
    probe = Probe(summary, adapter.clock, ring_range, has_repointing, *plate)
    for name, angle in probed.items():
        stream = adapter.stream(name, angle)
        parts = [stream.read(rows) for rows in stretches]
        _check_angles(source[-1], name, parts, ring)
        if not probe.summary.pace.seconds:
            pace = _pace(adapter.samples, time, joined_samples(parts))
            probe = replace(probe, summary=replace(summary, pace=pace))
        probe.units[f"the signal of {name}"] = stream.unit
        for key, column in further_columns(adapter, stream, columns).items():
            column.read(stretches[0])
            probe.units[f"column {key} of {name}"] = column.unit
        probe.summary.stated[name] = adapter.stated(name)
        probe.warnings.extend(stream.warnings)
    return probe


def _pace(count: int, time: np.ndarray, samples: Samples) -> Pace:
    if time.size < 2:
        return Pace()
    interval, theta = float(np.median(np.diff(time))), samples.theta
    with np.errstate(invalid="ignore"):
        steps = np.hypot(np.diff(theta), np.sin(np.diff(samples.phi)) * np.sin(theta[1:]))
        turns = np.abs(np.sin(np.diff(samples.psi)))
    step, turn = (float(np.median(np.nan_to_num(each))) for each in (steps, turns))
    return Pace(count * interval, step / interval, samples.hwp_angle is not None or turn > 5 * step)


def _estimated_rings(adapter: Adapter, seen: np.ndarray) -> int:
    """From the span of the numbers seen, unless they plainly skip."""
    span = int(np.ptp(seen)) + 1 if seen.size else 0
    if 0 < span <= min(adapter.samples // 16, 10_000):
        return span
    numbers: set[int] = set()
    for first in range(0, adapter.samples, _COUNTED_AT_ONCE):
        ring = np.unique(adapter.rings(slice(first, first + _COUNTED_AT_ONCE)))
        numbers.update(ring[ring >= 0].tolist())
        if len(numbers) > MAX_RINGS:
            break
    return len(numbers)


def _check_angles(path: str, detector: str, parts: list[Samples], ring: np.ndarray) -> None:
    samples = joined_samples(parts)
    theta = samples.theta[(ring >= 0) & ~samples.flag]
    if (outside := theta[np.isfinite(theta) & ((theta < 0) | (theta > np.pi))]).size:
        raise PolkapixError(
            f"{path}: θ of {detector} reaches {outside[0]:.4g} rad, outside [0, π]: it must be a "
            "colatitude; for degrees, state the unit or give timelines.angle_unit"
        )
    with prefixed(f"{path}, detector {detector}"):
        check_psi_unit(samples.theta, samples.phi, samples.psi, ring, samples.flag)
        if samples.hwp_angle is not None:
            through_plate(samples.psi, samples.hwp_angle)
