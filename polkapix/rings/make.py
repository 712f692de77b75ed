"""Ring-making (the paper's section 4.1)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polkapix.compiled import kernel
from polkapix.errors import PolkapixError
from polkapix.limits import MAX_RINGS, checked_nside
from polkapix.progress import progress
from polkapix.rings.binning import Slots, bin_rings, find_slots
from polkapix.rings.rings import RING_ROW, Entries, Rings, concatenate, whole_rings
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import frame_named, rotation
from polkapix.sphere.pointing import OUT_OF_RANGE, Located, locate_angles
from polkapix.sphere.solar import solar_velocity
from polkapix.threads import ordered_map
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import Velocity

# Short rings are taken together, to spread the cost of a call; long ones are cut, to bound memory.
BATCH_SAMPLES = 1 << 17
_LONGEST_BATCH = 1 << 20


@dataclass(frozen=True)
class Half:
    """The first (0) or second (1) half of each ring, given the time of each ring's middle."""

    which: int
    middles: Mapping[int, float]


@dataclass(frozen=True)
class Sweep:
    """Located samples of a few rings. Ring i has the row table[i] and samples first[i]:last[i]."""

    located: Located
    slots: Slots
    table: np.ndarray
    first: np.ndarray
    last: np.ndarray
    nside: int
    frame: str
    has_dipole: bool

    def halved(self, half: Half, time: np.ndarray) -> "Sweep":
        middle = np.searchsorted(time, [half.middles[n] for n in self.table["number"]])
        middle = np.clip(middle, self.first, self.last)
        return replace(self, first=middle) if half.which else replace(self, last=middle)

    def rings(
        self,
        detector: Detector,
        signal: np.ndarray,
        flag: np.ndarray,
        unit: str,
        angle: float = 0.0,
    ) -> Rings:
        """Bin one detector, whose polarizer is at `angle` from the located one."""
        table, entries = self.table.copy(), Entries.empty(self.slots.pixel.size)
        bounds = bin_rings(
            self.located,
            self.slots,
            signal,
            flag,
            self.first,
            self.last,
            self.has_dipole,
            complex(np.exp(2j * angle)),
            table,
            entries,
        )
        entries = entries.take(slice(bounds[-1]))
        return Rings(
            detector, self.nside, self.frame, self.has_dipole, unit, table, bounds, entries
        )


def make_rings(
    timeline: Timeline | Iterable[Timeline],
    detector: Detector,
    nside: int,
    frame: str | None = None,
    solar_dipole: str | Sequence[float] = "planck2018",
) -> Rings:
    """Compress a timeline, or its chunks in time order, to one entry per ring and pixel.

    frame: of the pixels; the timeline's own if left out.
    solar_dipole: `planck2018`, `wmap5`, or (km/s, Galactic longitude, latitude in degrees).
    """
    chunks = [timeline] if isinstance(timeline, Timeline) else timeline
    rings = rings_of_chunks(chunks, detector, nside, frame, solar_dipole)
    if rings is None:
        raise PolkapixError(f"{detector.name}: no sample has a ring number of 0 or more")
    return rings


def rings_of_chunks(
    chunks: Iterable[Timeline],
    detector: Detector,
    nside: int,
    frame: str | None,
    solar_dipole: str | Sequence[float],
    half: Half | None = None,
) -> Rings | None:
    """As `make_rings`, but None if no sample is in a ring."""
    nside = checked_nside(nside)

    def compress(batch: tuple[Timeline, np.ndarray, np.ndarray]) -> Rings:
        timeline, first, last = batch
        target = frame_named(frame or timeline.frame)
        flag = timeline.ring < 0 if timeline.flag is None else timeline.flag | (timeline.ring < 0)
        sweep = _located(timeline, first, last, nside, target, solar_dipole)
        _check_angles(timeline, sweep.located, flag, detector)
        if half:
            sweep = sweep.halved(half, timeline.time)
        return sweep.rings(detector, timeline.signal, flag, timeline.unit)

    batches = (batch for chunk in chunks for batch in _batches(chunk))
    made = progress(ordered_map(compress, batches), f"rings of {detector.name}")
    blocks = list(whole_rings(made))
    if len({(block.frame, block.has_dipole, block.unit) for block in blocks}) > 1:
        raise PolkapixError(f"{detector.name}: chunks differ in frame, unit or having a velocity")
    return concatenate(blocks) if blocks else None


def motion_between(
    velocity: Velocity | None,
    start: float,
    stop: float,
    frame: str,
    solar_dipole: str | Sequence[float],
) -> Motion:
    if velocity is None:
        return Motion.none()
    orbit = velocity.between(start, stop, frame)
    return Motion.of(solar_velocity(solar_dipole, frame), orbit.time, orbit.km_s)


def _located(
    timeline: Timeline,
    first: np.ndarray,
    last: np.ndarray,
    nside: int,
    frame: str,
    solar_dipole: str | Sequence[float],
) -> Sweep:
    time, velocity = timeline.time, timeline.velocity
    assert not isinstance(velocity, np.ndarray)
    motion = motion_between(velocity, time[0], time[-1], frame, solar_dipole)
    located = Located.empty(time.size)
    angles, matrix = (timeline.theta, timeline.phi, timeline.psi), rotation(timeline.frame, frame)
    locate_angles(time, *angles, matrix, frame != timeline.frame, motion, nside, located)
    table = np.zeros(first.size, RING_ROW)
    table["number"] = timeline.ring[first]
    table["start"], table["stop"] = time[first], time[last - 1]
    table["sample_interval"], table["scan_speed"] = _pace(timeline, first, last)
    slots = find_slots(located.pixel, first, last, nside)
    return Sweep(located, slots, table, first, last, nside, frame, velocity is not None)


def _pace(timeline: Timeline, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ring's time between samples and speed on the sky: medians of nine steps along it."""
    before = (first + np.linspace(0, 1, 9)[:, None] * np.maximum(last - first - 2, 0)).astype(int)
    steps = np.array([before, np.minimum(before + 1, last - 1)])
    theta, phi = timeline.theta[steps], timeline.phi[steps]
    with np.errstate(all="ignore"):
        haversine = np.sin((theta[1] - theta[0]) / 2) ** 2
        haversine += np.sin(theta[0]) * np.sin(theta[1]) * np.sin((phi[1] - phi[0]) / 2) ** 2
        interval = timeline.time[steps[1]] - timeline.time[steps[0]]
        speed = 2 * np.arcsin(np.sqrt(haversine)) / interval
    return np.sort(interval, axis=0)[4], np.sort(speed, axis=0)[4]


def _check_angles(
    timeline: Timeline, located: Located, flag: np.ndarray, detector: Detector
) -> None:
    if located.pixel.min() == OUT_OF_RANGE:
        for i in np.flatnonzero((located.pixel == OUT_OF_RANGE) & ~flag)[:1]:
            raise PolkapixError(
                f"{detector.name}, ring {timeline.ring[i]}: the angles θ = {timeline.theta[i]:.6g}, "
                f"φ = {timeline.phi[i]:.6g}, ψ = {timeline.psi[i]:.6g} are out of range. θ is the "
                "colatitude, from 0 to π radians: state the angles' unit, or flag the sample"
            )


def _batches(timeline: Timeline) -> Iterator[tuple[Timeline, np.ndarray, np.ndarray]]:
    """Stretches of the timeline, each with the first and past-the-last sample of its rings."""
    first, last = _ring_spans(timeline)
    ring = 0
    while ring < first.size:
        start = first[ring]
        end = max(int(np.searchsorted(last, start + BATCH_SAMPLES, "right")), ring + 1)
        stop = min(last[end - 1], start + _LONGEST_BATCH)
        yield (
            timeline[start:stop],
            first[ring:end] - start,
            np.minimum(last[ring:end], stop) - start,
        )
        if stop < last[end - 1]:
            first[ring] = stop + np.argmax(timeline.ring[stop : last[ring]] >= 0)
        else:
            ring = end


def _ring_spans(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    time, ring = timeline.time, timeline.ring
    spans = np.empty((2, min(time.size, MAX_RINGS)), np.int64)
    count, fault = _find_spans(time, ring, spans)
    if fault < 0:
        return spans[0, :count], spans[1, :count]
    if not np.isfinite(time[fault]) or (fault and not time[fault] > time[fault - 1]):
        raise PolkapixError(
            f"times must increase, but {time[fault]:.6f} s follows {time[max(fault - 1, 0)]:.6f} s "
            f"in ring {ring[fault]}: sort the samples and drop repeated times"
        )
    if ring[fault] < (previous := ring[spans[0, count - 1]]):
        raise PolkapixError(
            f"ring {ring[fault]} comes after ring {previous}: ring numbers must not decrease"
        )
    raise PolkapixError(f"more than {MAX_RINGS} rings: is each ring one stable pointing period?")


@kernel
def _find_spans(time: np.ndarray, ring: np.ndarray, spans: np.ndarray) -> tuple[int, int]:
    """Return the number of rings, and the first sample that is out of order, or −1."""
    count, number, now = 0, -1, -np.inf
    for i in range(time.size):
        if not now < time[i] < np.inf:
            return count, i
        now = time[i]
        if ring[i] < 0:
            continue
        if ring[i] != number:
            if ring[i] < number or count == spans.shape[1]:
                return count, i
            spans[0, count], number, count = i, ring[i], count + 1
        spans[1, np.uintp(count - 1)] = i + 1
    return count, -1
