"""Simulated samples straight into rings, with no timeline kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from polkapix.kernels.compiled import kernel
from polkapix.kernels.threads import ordered_map
from polkapix.progress import progress
from polkapix.rings.binning import Slots, bin_ring, find_slots, slot_directory
from polkapix.rings.cuts.mend import Mend, cut_rings
from polkapix.rings.horns import horn_groups
from polkapix.rings.make import Half
from polkapix.rings.places import unplaced
from polkapix.rings.refine import RingSamples
from polkapix.rings.rings import RING_ROW, Entries, Rings, concatenate, coupling_type, joined_tables
from polkapix.rings.samples import Samples
from polkapix.rings.sights import Sights, through_beam
from polkapix.simulation.scan import Circle, Scan, block_vectors, phase_steps
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import BLOCK, Located
from polkapix.timelines.detector import Detector, moments_of

# A detector's signal and flags during one ring.
Recording = tuple[np.ndarray, np.ndarray]


class Compression(NamedTuple):
    """What a horn's rings are made for.

    angles_deg: each detector's stated polarizer angle from the scan's direction.
    motion: the one that the rings' dipole terms come from.
    by_horn: whether the detectors of one horn share their dropped samples.
    circle: gives a ring's, in that frame.
    """

    detectors: Sequence[Detector]
    angles_deg: Sequence[float]
    nside: int
    frame: str
    unit: str
    motion: Motion
    half: Half | None = None
    cut_spikes: bool = True
    by_horn: bool = False
    baseline_s: float = 0.0
    subpixel: bool = False
    circle: Callable[[int], Circle] | None = None


def simulated_rings(
    scan: Scan,
    rings: range,
    observe: Callable[[int], tuple[Located, Sequence[Recording]]],
    wanted: Compression,
) -> list[Rings]:
    """`observe(ring)` locates its samples in the wanted pixels, and records each detector."""
    rows, nside, half = _ring_table(scan, wanted.frame), wanted.nside, wanted.half
    turns, coupling = np.exp(2j * np.radians(wanted.angles_deg)), coupling_type(wanted.motion)
    everyone = range(len(wanted.detectors))
    groups = horn_groups(wanted.detectors) if wanted.by_horn else [[d] for d in everyone]

    def compress(ring: int) -> list[Rings]:
        located, recordings = observe(ring)
        table, part = rows[ring : ring + 1], slice(None)
        if half:
            part = slice(*half.of(table, scan.times(ring), np.array([[0, located.pixel.size]]))[0])
            located = Located(*(values[part] for values in located))
        slots = find_slots(located.pixel, nside, slot_directory(nside))
        made: dict[int, Rings] = {}
        times, sights = cache(lambda: scan.times(ring)[part]), None
        if wanted.circle and (wanted.subpixel or any(d.beam_moments for d in wanted.detectors)):
            circle = wanted.circle(ring).without_plate().from_sample(int(part.start or 0))
            sights = Sights(partial(_vectors, circle, phase_steps(circle)), wanted.motion, times())
        for group in groups:
            binners = []
            for d in group:
                signal, flag = (values[part] for values in recordings[d])
                moments = moments_of(wanted.detectors[d])
                seen = through_beam(located, sights, moments) if sights else located
                samples = Samples(slots.of_sample, signal, flag, seen, wanted.motion.time.size > 0)
                own = wanted.detectors[d], turns[d], coupling, table, samples, slots
                binners.append(_Binner(wanted, *own, times, sights))
            cuts = wanted.cut_spikes, wanted.baseline_s, half is None
            made.update(zip(group, cut_rings(binners, *cuts), strict=True))
        return [made[d] for d in everyone]

    made = progress(ordered_map(compress, rings), "simulated rings", len(rings))
    return [concatenate(blocks) for blocks in zip(*made, strict=True)]


@dataclass(frozen=True)
class _Binner:
    """A `mend.Binner` for one detector during one ring."""

    wanted: Compression
    detector: Detector
    turn: complex
    coupling: np.dtype
    table: np.ndarray
    recorded: Samples
    slots: Slots
    times: Callable[[], np.ndarray]
    sights: Sights | None

    @property
    def spans(self) -> np.ndarray:
        return np.array([[0, self.recorded.slot.size]])

    def unusable(self) -> np.ndarray:
        return self.recorded.flag | ~np.isfinite(self.recorded.signal)

    def means(self, mend: Mend) -> Rings:
        samples, table = mend.applied(self.recorded), joined_tables([self.table])
        entries = Entries.empty(self.slots.pixel.size, self.coupling)
        smooth = self.wanted.subpixel
        size = bin_ring(samples, self.slots, self.turn, True, smooth, table[0], entries, 0)
        nside, frame, unit = self.wanted.nside, self.wanted.frame, self.wanted.unit
        bounds, entries = np.array([0, size]), entries.take(slice(size))
        rings = Rings(self.detector, nside, frame, samples.has_dipole, unit, table, bounds, entries)
        return unplaced(rings) if self.wanted.subpixel else rings

    def samples(self, mend: Mend, ring: int) -> RingSamples:
        samples = mend.applied(self.recorded)
        known = samples, self.slots, self.times(), np.empty((0, 0)), complex(self.turn)
        return RingSamples(*known, self.sights)


def _vectors(circle: Circle, steps: np.ndarray, part: slice) -> np.ndarray:
    _fill_vectors(circle, steps, part.start, vectors := np.empty((6, part.stop - part.start)))
    return vectors


@kernel
def _fill_vectors(circle: Circle, steps: np.ndarray, first: int, vectors: np.ndarray) -> None:
    block = np.empty((6, BLOCK))
    for start in range(0, vectors.shape[1], BLOCK):
        block_vectors(circle, steps, first + start, block)
        for k in range(6):
            row, own = vectors[k, start : start + BLOCK], block[k]
            for i in range(row.size):
                row[i] = own[i]


def _ring_table(scan: Scan, frame: str) -> np.ndarray:
    table = np.zeros(scan.numbers.size, RING_ROW)
    table["number"], table["sample_interval"] = scan.numbers, scan.interval
    table["start"], table["stop"] = scan.start, scan.start + (scan.samples - 1) * scan.interval
    table["spin_rate"] = scan.spin_rate
    axis, table["wander"] = scan.axes()
    table["axis"] = axis @ rotation("ecliptic", frame).T
    table["opening"] = np.radians(scan.settings.opening_deg)
    return table
