"""The noiseless rings of a campaign, stored at each nside that its noise is drawn at."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polkapix.formats.ring_files import read_rings, write_rings
from polkapix.model.views import RingView
from polkapix.operators.shares import OWN
from polkapix.rings.rings import Entries, Rings, ring_ranges
from polkapix.rings.ringset import RingList
from polkapix.timelines.detector import Detector

PHASE_STEPS = 2**16
# Eight realizations of a piece stay in the cache.
_PIECE_ENTRIES = 1 << 16
_PHASE = "spin phase"


class Table(NamedTuple):
    """A `Piece`, as the kernels take it."""

    first: int
    bounds: np.ndarray
    hits: np.ndarray
    phase: np.ndarray


class Piece(NamedTuple):
    """Some rings of one detector, from the row `first` on.

    phase: by entry, that of the spin in PHASE_STEPS to a turn; empty if it is not stored.
    """

    first: int
    rings: Rings
    phase: np.ndarray

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.rings))

    @property
    def table(self) -> Table:
        hits = self.rings.entries.hits.astype(np.float32)
        return Table(self.first, self.rings.bounds, hits, self.phase)

    @property
    def view(self) -> RingView:
        phases = (self.phase + np.float32(0.5)) / PHASE_STEPS if self.phase.size else None
        return RingView(self.rings, self.first + np.arange(len(self.rings)), phases)


def write_block(folder: Path, first: int, rings: Rings, bases: np.ndarray, dipole: bool) -> Path:
    """`bases` are the `circle_bases`. Only templates can need the dipole."""
    phases = RingView(rings, first + np.arange(len(rings))).phases(bases)
    columns = {**rings.columns, _PHASE: (phases * np.float32(PHASE_STEPS)).astype(np.uint16)}
    if not (dipole and rings.has_dipole):
        entries = Entries(*rings.entries[:-3], *Entries.no_dipole(0))
        rings = replace(rings, entries=entries, has_dipole=False)
    path = folder / f"{first:09d}_{rings.nside}.arrays"
    write_rings(path, [replace(rings, columns=columns)])
    return path


def pieces(
    folder: Path, ring_list: RingList, efficiency: np.ndarray, nsides: list[int]
) -> Iterator[list[Piece]]:
    """In the order of this rank's rings, the same few at each of these nsides."""
    starts = sorted(
        int(path.name.partition("_")[0]) for path in folder.glob(f"*_{nsides[0]}.arrays")
    )
    rows = OWN.rows(ring_list)
    for start, stop in pairwise([*starts, len(ring_list)]):
        if stop <= rows.start or start >= rows.stop:
            continue
        d = ring_list.detector[start]
        detector = Detector(name=ring_list.names[d], efficiency=float(efficiency[d]))
        blocks = [_read(folder / f"{start:09d}_{nside}.arrays", detector) for nside in nsides]
        for low, high in ring_ranges(blocks[-1][0].bounds, _PIECE_ENTRIES):
            if (low := max(low, rows.start - start)) < (high := min(high, rows.stop - start)):
                yield [
                    Piece(start + low, own.part(low, high), phase[slice(*own.bounds[[low, high]])])
                    for own, phase in blocks
                ]


def _read(path: Path, detector: Detector) -> tuple[Rings, np.ndarray]:
    rings = read_rings(path, detector)
    assert rings is not None
    columns, entries = dict(rings.columns), rings.entries
    if not rings.has_dipole:
        entries = Entries(*entries[:-3], *Entries.no_dipole(entries.pixel.size))
    phase = columns.pop(_PHASE)
    return replace(rings, entries=entries, columns=columns), phase
