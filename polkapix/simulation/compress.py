"""Simulated samples straight into rings, with no timeline kept."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from polkapix.kernels.threads import ordered_map
from polkapix.progress import progress
from polkapix.rings.binning import bin_ring, find_slots, slot_directory
from polkapix.rings.make import Half
from polkapix.rings.rings import RING_ROW, Entries, Rings, concatenate, coupling_type
from polkapix.simulation.scan import Scan
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import Located
from polkapix.timelines.detector import Detector

# A detector's signal and flags during one ring.
Recording = tuple[np.ndarray, np.ndarray]


class Compression(NamedTuple):
    """What a horn's rings are made for.

    angles_deg: each detector's stated polarizer angle from the scan's direction.
    motion: the one that the rings' dipole terms come from.
    """

    detectors: Sequence[Detector]
    angles_deg: Sequence[float]
    nside: int
    frame: str
    unit: str
    motion: Motion
    half: Half | None = None


def simulated_rings(
    scan: Scan,
    rings: range,
    observe: Callable[[int], tuple[Located, Sequence[Recording]]],
    wanted: Compression,
) -> list[Rings]:
    """`observe(ring)` locates its samples in the wanted pixels, and records each detector."""
    nside, frame, half = wanted.nside, wanted.frame, wanted.half
    rows, has_dipole = _ring_table(scan, frame), wanted.motion.time.size > 0
    turns = np.exp(2j * np.radians(wanted.angles_deg))
    coupling = coupling_type(wanted.motion)

    def compress(ring: int) -> list[Rings]:
        located, recordings = observe(ring)
        slots = find_slots(located.pixel, nside, slot_directory(nside))
        table, span = rows[ring : ring + 1], np.array([[0, located.pixel.size]])
        ((first, last),) = half.of(table, scan.times(ring), span) if half else span
        result = []
        for detector, turn, (signal, flag) in zip(wanted.detectors, turns, recordings, strict=True):
            own, entries = table.copy(), Entries.empty(slots.pixel.size, coupling)
            size = bin_ring(
                located,
                slots,
                signal,
                flag,
                first,
                last,
                has_dipole,
                turn,
                True,
                own[0],
                entries,
                0,
            )
            bounds, entries = np.array([0, size]), entries.take(slice(size))
            result.append(
                Rings(detector, nside, frame, has_dipole, wanted.unit, own, bounds, entries)
            )
        return result

    made = progress(ordered_map(compress, rings), "simulated rings", len(rings))
    return [concatenate(blocks) for blocks in zip(*made, strict=True)]


def _ring_table(scan: Scan, frame: str) -> np.ndarray:
    table = np.zeros(scan.numbers.size, RING_ROW)
    table["number"], table["sample_interval"] = scan.numbers, scan.interval
    table["start"], table["stop"] = scan.start, scan.start + (scan.samples - 1) * scan.interval
    table["spin_rate"] = scan.spin_rate
    table["axis"] = scan.basis[:, 2] @ rotation("ecliptic", frame).T
    table["wander"] = np.radians(scan.settings.nutation_arcsec / 3600)
    return table
