"""Ring-making (the paper's section 4.1)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.threads import ordered_map
from polkapix.limits import checked_nside
from polkapix.progress import progress
from polkapix.rings.batch_binner import BatchBinner, ring_rows
from polkapix.rings.batches import batches_of
from polkapix.rings.cuts.mend import cut_rings
from polkapix.rings.horns import horn_groups, in_step
from polkapix.rings.joins import whole_rings
from polkapix.rings.plate import PlateFit, put_back, without_plate
from polkapix.rings.rings import Rings, concatenate
from polkapix.rings.stretches import checked_baseline
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import frame_named
from polkapix.sphere.solar import solar_velocity
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import Velocity

Chunks = Timeline | Iterable[Timeline]
SolarDipole = str | Sequence[float]


@dataclass(frozen=True)
class Half:
    """The first (0) or second (1) half of each ring, given the time of each ring's middle.

    jumps: by detector, those of the whole rings, so that the halves have the same levels.
    """

    which: int
    middles: Mapping[int, float]
    jumps: Mapping[str, np.ndarray] = field(default_factory=dict)

    def of(self, table: np.ndarray, time: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Narrow the rings' (first, past the last) samples."""
        numbers, times = self._in_order
        # A stretch that began in an earlier file has the number that it got there.
        middle = np.searchsorted(
            time, times[np.searchsorted(numbers, table["number"], "right") - 1]
        )
        narrowed = spans.copy()
        narrowed[:, 1 - self.which] = np.clip(middle, spans[:, 0], spans[:, 1])
        return narrowed

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = sorted(self.middles)
        return np.array(numbers), np.array([self.middles[number] for number in numbers])


@overload
def make_rings(
    timeline: Chunks,
    detector: Detector,
    nside: int,
    frame: str | None = None,
    solar_dipole: SolarDipole = "planck2018",
    *,
    aberration_corrected: bool = False,
    cut_spikes: bool = True,
    baseline_s: float | None = None,
    subpixel: bool = False,
    plate: bool | Mapping[str, Any] | None = None,
) -> Rings: ...
@overload
def make_rings(
    timeline: Sequence[Chunks],
    detector: Sequence[Detector],
    nside: int,
    frame: str | None = None,
    solar_dipole: SolarDipole = "planck2018",
    *,
    aberration_corrected: bool = False,
    cut_spikes: bool = True,
    baseline_s: float | None = None,
    subpixel: bool = False,
    plate: bool | Mapping[str, Any] | None = None,
) -> list[Rings]: ...
def make_rings(
    timeline: Any,
    detector: Detector | Sequence[Detector],
    nside: int,
    frame: str | None = None,
    solar_dipole: SolarDipole = "planck2018",
    *,
    aberration_corrected: bool = False,
    cut_spikes: bool = True,
    baseline_s: float | None = None,
    subpixel: bool = False,
    plate: bool | Mapping[str, Any] | None = None,
) -> Rings | list[Rings]:
    """Compress a timeline, or its chunks in time order, to one entry per ring and pixel.

    Given a list of timelines and a list of their detectors, it returns a list of rings. The
    detectors of one horn then share their dropped samples, as weights by horn need.

    timeline: a `Timeline`, or an iterable of them.
    detector: the `Detector` that took it.
    nside: of the pixels, and so the finest that later steps can use.
    frame: of the pixels; the timeline's own if left out.
    solar_dipole: `planck2018`, `wmap5`, or (km/s, Galactic longitude, latitude in degrees).
    aberration_corrected: whether the pointing was corrected for the orbit's aberration.
    cut_spikes: whether to drop unflagged glitches and stuck stretches, and to take out jumps.
    baseline_s: the length of short baselines, for a scan that does not repeat its circles. The
        timeline then needs no ring numbers.
    subpixel: whether entries keep where in their pixels their samples lay. The fit then removes
        the sky's variation inside the pixels, and can take the templates of the beam.
    plate: True takes out a half-wave plate's own signal, as the template `plate` needs. It may also
        give that template's `harmonics` and `window_s`.
    """
    alone = isinstance(detector, Detector)
    detectors = [detector] if isinstance(detector, Detector) else list(detector)
    given = [timeline] if alone or isinstance(timeline, Timeline) else list(timeline)
    if len(given) != len(detectors):
        raise PolkapixError(f"give a timeline for each of {len(detectors)} detectors")
    chunks = [[each] if isinstance(each, Timeline) else each for each in given]
    made: dict[int, Rings] = {}
    for horn in horn_groups(detectors):
        together = rings_of_horn(
            [chunks[d] for d in horn],
            [detectors[d] for d in horn],
            nside,
            frame,
            solar_dipole,
            aberration_corrected=aberration_corrected,
            cut_spikes=cut_spikes,
            baseline_s=baseline_s,
            subpixel=subpixel,
            plate=plate,
        )
        if not together:
            name = detectors[horn[0]].name
            raise PolkapixError(f"{name}: no sample has a ring number of 0 or more")
        made.update(zip(horn, together, strict=True))
    return made[0] if alone else [made[d] for d in range(len(detectors))]


def rings_of_chunks(
    chunks: Iterable[Timeline],
    detector: Detector,
    nside: int,
    frame: str | None,
    solar_dipole: SolarDipole,
    half: Half | None = None,
    *,
    aberration_corrected: bool = False,
    cut_spikes: bool = True,
) -> Rings | None:
    """As `make_rings`, but None if no sample is in a ring."""
    options = {"aberration_corrected": aberration_corrected, "cut_spikes": cut_spikes}
    made = rings_of_horn([chunks], [detector], nside, frame, solar_dipole, half, **options)
    return made[0] if made else None


def rings_of_horn(
    chunks: Sequence[Iterable[Timeline]],
    detectors: Sequence[Detector],
    nside: int,
    frame: str | None,
    solar_dipole: SolarDipole,
    half: Half | None = None,
    *,
    aberration_corrected: bool = False,
    cut_spikes: bool = True,
    baseline_s: float | None = None,
    subpixel: bool = False,
    plate: bool | Mapping[str, Any] | None = None,
) -> list[Rings]:
    """Each detector's rings from its chunks, with no sample that any of them drops.

    The list is empty if no sample is in a ring.
    """
    nside, length, fit = checked_nside(nside), checked_baseline(baseline_s), PlateFit.of(plate)

    def binner(detector: Detector, timeline: Timeline, spans: np.ndarray) -> BatchBinner:
        time, velocity = timeline.time[spans[0, 0] : spans[-1, 1]], timeline.velocity
        assert not isinstance(velocity, np.ndarray)
        if velocity:
            velocity.check_covers(time)
        target, ghz = frame_named(frame or timeline.frame), detector.frequency_ghz
        motion = motion_between(
            velocity, time[0], time[-1], target, solar_dipole, ghz, aberration_corrected
        )
        table = ring_rows(timeline, spans)
        spans = half.of(table, timeline.time, spans) if half else spans
        timeline, spans = without_plate(timeline, spans, table, fit)
        jumps = half.jumps.get(detector.name) if half else None
        return BatchBinner(
            timeline, detector, table, spans, nside, target, motion, length > 0, jumps, subpixel
        )

    def compress(batches: Sequence[tuple[Timeline, np.ndarray]]) -> list[Rings]:
        pairs = zip(detectors, batches, strict=True)
        binners = [binner(detector, *batch) for detector, batch in pairs]
        return list(map(put_back, cut_rings(binners, cut_spikes, length, half is None)))

    def batches() -> Iterator[Sequence[tuple[Timeline, np.ndarray]]]:
        for stretch in in_step(chunks, detectors):
            yield from zip(*(batches_of(chunk, length) for chunk in stretch), strict=True)

    names = ", ".join(detector.name for detector in detectors)
    made = progress(ordered_map(compress, batches()), f"rings of {names}")
    return [_whole(blocks) for blocks in zip(*made, strict=True)]


def _whole(blocks: Sequence[Rings]) -> Rings:
    if len({(block.frame, block.has_dipole, block.unit, block.unnumbered) for block in blocks}) > 1:
        name = blocks[0].detector.name
        raise PolkapixError(f"{name}: chunks differ in frame, unit, or having a velocity or rings")
    return concatenate(list(whole_rings(blocks)))


def motion_between(
    velocity: Velocity | None,
    start: float,
    stop: float,
    frame: str,
    solar_dipole: SolarDipole,
    frequency_ghz: float | None = None,
    aberration_corrected: bool = False,
) -> Motion:
    if velocity is None:
        return Motion.none()
    orbit = velocity.between(start, stop, frame)
    solar = solar_velocity(solar_dipole, frame)
    return Motion.of(solar, orbit.time, orbit.km_s, frequency_ghz, aberration_corrected)
