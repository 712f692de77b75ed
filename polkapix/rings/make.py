"""Ring-making (the paper's section 4.1)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import ordered_map
from polkapix.limits import checked_nside
from polkapix.progress import progress
from polkapix.rings.axis import measure_axis
from polkapix.rings.batches import batches_of
from polkapix.rings.binning import bin_columns, bin_ring, find_slots, slot_directory
from polkapix.rings.pace import measure_pace
from polkapix.rings.rings import RING_ROW, Entries, Rings, concatenate, coupling_type, whole_rings
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import frame_named, rotation
from polkapix.sphere.pointing import OUT_OF_RANGE, Located, locate_angles
from polkapix.sphere.solar import solar_velocity
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline
from polkapix.timelines.velocity import Velocity


@dataclass(frozen=True)
class Half:
    """The first (0) or second (1) half of each ring, given the time of each ring's middle."""

    which: int
    middles: Mapping[int, float]

    def of(self, table: np.ndarray, time: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Narrow the rings' (first, past the last) samples."""
        middle = np.searchsorted(time, [self.middles[number] for number in table["number"]])
        narrowed = spans.copy()
        narrowed[:, 1 - self.which] = np.clip(middle, spans[:, 0], spans[:, 1])
        return narrowed


def make_rings(
    timeline: Timeline | Iterable[Timeline],
    detector: Detector,
    nside: int,
    frame: str | None = None,
    solar_dipole: str | Sequence[float] = "planck2018",
    *,
    aberration_corrected: bool = False,
) -> Rings:
    """Compress a timeline, or its chunks in time order, to one entry per ring and pixel.

    frame: of the pixels; the timeline's own if left out.
    solar_dipole: `planck2018`, `wmap5`, or (km/s, Galactic longitude, latitude in degrees).
    aberration_corrected: whether the pointing was corrected for the orbit's aberration.
    """
    chunks = [timeline] if isinstance(timeline, Timeline) else timeline
    rings = rings_of_chunks(
        chunks, detector, nside, frame, solar_dipole, aberration_corrected=aberration_corrected
    )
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
    *,
    aberration_corrected: bool = False,
) -> Rings | None:
    """As `make_rings`, but None if no sample is in a ring."""
    nside = checked_nside(nside)

    def compress(batch: tuple[Timeline, np.ndarray]) -> Rings:
        target = frame_named(frame or batch[0].frame)
        return _batch_rings(
            *batch, detector, nside, target, solar_dipole, half, aberration_corrected
        )

    batches = (batch for chunk in chunks for batch in batches_of(chunk))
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
    frequency_ghz: float | None = None,
    aberration_corrected: bool = False,
) -> Motion:
    if velocity is None:
        return Motion.none()
    orbit = velocity.between(start, stop, frame)
    solar = solar_velocity(solar_dipole, frame)
    return Motion.of(solar, orbit.time, orbit.km_s, frequency_ghz, aberration_corrected)


def _batch_rings(
    timeline: Timeline,
    spans: np.ndarray,
    detector: Detector,
    nside: int,
    frame: str,
    solar_dipole: str | Sequence[float],
    half: Half | None,
    aberration_corrected: bool,
) -> Rings:
    time, velocity, table = timeline.time, timeline.velocity, np.zeros(len(spans), RING_ROW)
    table["number"] = timeline.ring[spans[:, 0]]
    table["start"], table["stop"] = time[spans[:, 0]], time[spans[:, 1] - 1]
    measure_pace(time, timeline.theta, timeline.phi, spans, table)
    assert not isinstance(velocity, np.ndarray)
    if velocity:
        velocity.check_covers(time)
    motion = motion_between(
        velocity,
        time[0],
        time[-1],
        frame,
        solar_dipole,
        detector.frequency_ghz,
        aberration_corrected,
    )
    entries, bounds = (
        Entries.empty(time.size, coupling_type(motion)),
        np.zeros(len(spans) + 1, np.int64),
    )
    signal, columns = timeline.signal, np.empty((0, time.size))
    if timeline.columns:
        columns = np.array(list(timeline.columns.values()), np.float64)
        signal = np.where(np.isfinite(columns).all(axis=0), signal, np.nan)
    means = np.empty(columns.shape, np.float32)
    fault = _compress(
        *(time, timeline.theta, timeline.phi, timeline.psi, signal),
        np.zeros(time.size, bool) if timeline.flag is None else timeline.flag,
        half.of(table, time, spans) if half else spans,
        rotation(timeline.frame, frame),
        frame != timeline.frame,
        motion,
        *(nside, detector.sigma is None, table, entries, bounds, columns, means),
    )
    if fault >= 0:
        theta, phi, psi = timeline.theta[fault], timeline.phi[fault], timeline.psi[fault]
        raise PolkapixError(
            f"{detector.name}, ring {timeline.ring[fault]}: the angles θ = {theta:.6g}, φ = "
            f"{phi:.6g}, ψ = {psi:.6g} are out of range. θ is the colatitude, from 0 to π "
            "radians: state the angles' unit, or flag the sample"
        )
    for column in entries:
        column.resize(bounds[-1], refcheck=False)
    has_dipole = velocity is not None
    named = {name: means[c, : bounds[-1]].copy() for c, name in enumerate(timeline.columns)}
    return Rings(detector, nside, frame, has_dipole, timeline.unit, table, bounds, entries, named)


@kernel
def _compress(
    time: np.ndarray,
    theta: np.ndarray,
    phi: np.ndarray,
    psi: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    spans: np.ndarray,
    matrix: np.ndarray,
    rotated: bool,
    motion: Motion,
    nside: int,
    measure_noise: bool,
    table: np.ndarray,
    entries: Entries,
    bounds: np.ndarray,
    columns: np.ndarray,
    means: np.ndarray,
) -> int:
    """Ring by ring, so that its samples stay in the cache. Returns a sample out of range, or −1."""
    longest, has_dipole = 0, motion.time.size > 0
    for r in range(len(spans)):
        longest = max(longest, spans[r, 1] - spans[r, 0])
    pixels, terms = np.empty(longest, np.int32), np.empty((5, longest), np.float32)
    located = Located(pixels, terms[0], terms[1], terms[2], terms[3], terms[4])
    directory = slot_directory(nside)
    for r in range(len(spans)):
        ring, size = slice(spans[r, 0], spans[r, 1]), spans[r, 1] - spans[r, 0]
        angles = theta[ring], phi[ring], psi[ring]
        if locate_angles(time[ring], *angles, matrix, rotated, motion, nside, located):
            for i in range(size):
                if pixels[i] == OUT_OF_RANGE and not flag[ring][i]:
                    return spans[r, 0] + i
        measure_axis(theta[ring], phi[ring], flag[ring], matrix, table[r])
        slots = find_slots(pixels[:size], nside, directory)
        samples = signal[ring], flag[ring], int(np.int64(0)), size
        bounds[r + 1] = bin_ring(
            located,
            slots,
            *samples,
            has_dipole,
            complex(1),
            measure_noise,
            table[r],
            entries,
            bounds[r],
        )
        if len(columns):
            bin_columns(columns[:, ring], slots, signal[ring], flag[ring], means, bounds[r])
    return -1
