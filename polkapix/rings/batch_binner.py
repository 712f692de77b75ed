"""A stretch of one detector's timeline, located and binned ring by ring."""

from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.axis import measure_axis
from polkapix.rings.binning import Slots, bin_columns, bin_ring, find_slots, slot_directory
from polkapix.rings.cuts.jumps import measure_ends
from polkapix.rings.cuts.levels import take_out
from polkapix.rings.cuts.mend import Mend
from polkapix.rings.pace import measure_pace
from polkapix.rings.places import unplaced
from polkapix.rings.refine import RingSamples
from polkapix.rings.rings import RING_ROW, Entries, Rings, coupling_type, joined_tables
from polkapix.rings.samples import Samples
from polkapix.rings.sights import Sights, through_beam, vectors_of
from polkapix.rings.stretches import grid_index
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import OUT_OF_RANGE, Located, locate_angles
from polkapix.timelines.detector import Detector, moments_of
from polkapix.timelines.timeline import Timeline


class _Pointing(NamedTuple):
    """`matrix` leads to the pixels' frame."""

    time: np.ndarray
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray
    matrix: np.ndarray
    rotated: bool
    motion: Motion
    nside: int


class _Binned(NamedTuple):
    """What the rings are binned into. `means` is (columns, entries)."""

    measure_noise: bool
    smooth: bool
    table: np.ndarray
    bounds: np.ndarray
    entries: Entries
    means: np.ndarray


def ring_rows(timeline: Timeline, spans: np.ndarray) -> np.ndarray:
    """The rings' numbers, times and pace."""
    time, table = timeline.time, np.zeros(len(spans), RING_ROW)
    first, ring = spans[:, 0], timeline.ring
    table["number"] = grid_index(time[first], 1.0) if ring is None else ring[first]
    table["start"], table["stop"] = time[spans[:, 0]], time[spans[:, 1] - 1]
    measure_pace(time, timeline.theta, timeline.phi, spans, table)
    return table


class BatchBinner:
    """A `mend.Binner`, whose rings have the rows of `table`.

    keep: whether to hold each ring's pointing from the start, since all will be binned again.
    jumps: known ones, which are taken out first.
    subpixel: whether the entries are to have their `places`.
    """

    def __init__(
        self,
        timeline: Timeline,
        detector: Detector,
        table: np.ndarray,
        spans: np.ndarray,
        nside: int,
        frame: str,
        motion: Motion,
        keep: bool = False,
        jumps: np.ndarray | None = None,
        subpixel: bool = False,
    ) -> None:
        self._timeline, self._detector, self._frame = timeline, detector, frame
        self._part = part = slice(spans[0, 0], spans[-1, 1])
        self._table, self.spans, self._subpixel = table, spans - part.start, subpixel
        self._keep = keep or subpixel or detector.beam_moments is not None
        self._located: dict[int, tuple[Located, Slots, Sights]] = {}
        self._signal = signal = timeline.signal[part]
        self._flag = np.zeros(signal.size, bool) if timeline.flag is None else timeline.flag[part]
        self._columns = np.empty((0, signal.size))
        if timeline.columns:
            self._columns = np.array([values[part] for values in timeline.columns.values()])
            self._signal = np.where(np.isfinite(self._columns).all(axis=0), signal, np.nan)
        self._pointing = _Pointing(
            time=timeline.time[part],
            theta=timeline.theta[part],
            phi=timeline.phi[part],
            psi=timeline.psi[part],
            matrix=rotation(timeline.frame, frame),
            rotated=frame != timeline.frame,
            motion=motion,
            nside=nside,
        )
        if jumps is not None and jumps.size:
            known = np.zeros(signal.size), np.zeros(signal.size, bool)
            take_out(jumps, self._pointing.time, table["sample_interval"].max(), *known)
            self._signal, self._flag = self._signal - known[0], self._flag | known[1]

    def unusable(self) -> np.ndarray:
        _, theta, phi, psi, *_ = self._pointing
        finite = [np.isfinite(values) for values in (self._signal, theta, phi, psi)]
        return self._flag | ~np.all(finite, axis=0)

    def means(self, mend: Mend) -> Rings:
        pointing, timeline, detector = self._pointing, self._timeline, self._detector
        table, bounds = joined_tables([self._table]), np.zeros(len(self.spans) + 1, np.int64)
        entries = Entries.empty(pointing.time.size, coupling_type(pointing.motion))
        means = np.empty(self._columns.shape, np.float32)
        signal, flag = mend.of(self._signal, self._flag, slice(None))
        out = _Binned(detector.sigma is None, self._subpixel, table, bounds, entries, means)
        if self._keep:
            for r, (first, last) in enumerate(self.spans):
                located, slots, _ = self._locate(r, flag[first:last])
                _bin(pointing, located, slots, signal, flag, self._columns, first, r, out)
        else:
            self._refuse(_compress(pointing, self.spans, signal, flag, self._columns, out))
        for column in entries:
            column.resize(bounds[-1], refcheck=False)
        columns = {name: means[c, : bounds[-1]].copy() for c, name in enumerate(timeline.columns)}
        kind = pointing.nside, self._frame, timeline.velocity is not None, timeline.unit
        rings = Rings(
            detector, *kind, table, bounds, entries, columns, unnumbered=timeline.ring is None
        )
        return unplaced(rings) if self._subpixel else rings

    def samples(self, mend: Mend, ring: int) -> RingSamples:
        own, pointing = slice(*self.spans[ring]), self._pointing
        signal, flag = mend.of(self._signal, self._flag, own)
        located, slots, sights = self._locate(ring, flag)
        samples = Samples(slots.of_sample, signal, flag, located, pointing.motion.time.size > 0)
        columns = np.ascontiguousarray(self._columns[:, own])
        return RingSamples(samples, slots, pointing.time[own], columns, sights=sights)

    def _locate(self, ring: int, flag: np.ndarray) -> tuple[Located, Slots, Sights]:
        if ring in self._located:
            return self._located[ring]
        located, directory = Located.empty(flag.size), slot_directory(self._pointing.nside)
        slots, fault = _locate(self._pointing, self.spans[ring, 0], flag, located, directory)
        self._refuse(fault)
        pointing, detector = self._pointing, self._detector
        own, good = slice(*self.spans[ring] + self._part.start), ~flag & (located.pixel >= 0)
        vectors = vectors_of(self._timeline, own, good, detector.angle_deg, pointing.matrix)
        sights = Sights(vectors, pointing.motion, self._timeline.time[own])
        self._located[ring] = through_beam(located, sights, moments_of(detector)), slots, sights
        return self._located[ring]

    def _refuse(self, fault: int) -> None:
        if fault < 0:
            return
        timeline, fault = self._timeline, fault + self._part.start
        theta, phi, psi = timeline.theta[fault], timeline.phi[fault], timeline.psi[fault]
        ring = timeline.ring
        where = f"at {timeline.time[fault]:.6f} s" if ring is None else f"ring {ring[fault]}"
        raise PolkapixError(
            f"{self._detector.name}, {where}: the angles θ = {theta:.6g}, φ = "
            f"{phi:.6g}, ψ = {psi:.6g} are out of range. θ is the colatitude, from 0 to π "
            "radians: state the angles' unit, or flag the sample"
        )


@kernel
def _locate(
    pointing: _Pointing, first: int, flag: np.ndarray, located: Located, directory: np.ndarray
) -> tuple[Slots, int]:
    """The slots of the ring with these flags, and an unflagged sample out of range, or −1."""
    time, theta, phi, psi, matrix, rotated, motion, nside = pointing
    ring, pixel, fault = slice(first, first + flag.size), located.pixel[: flag.size], -1
    if locate_angles(
        time[ring], theta[ring], phi[ring], psi[ring], matrix, rotated, motion, nside, located
    ):
        for i in range(flag.size - 1, -1, -1):
            fault = first + i if pixel[i] == OUT_OF_RANGE and not flag[i] else fault
    return find_slots(pixel, nside, directory), fault


@kernel
def _bin(
    pointing: _Pointing,
    located: Located,
    slots: Slots,
    signal: np.ndarray,
    flag: np.ndarray,
    columns: np.ndarray,
    first: int,
    r: int,
    out: _Binned,
) -> None:
    """Ring r, which starts at the sample `first`."""
    ring, row, start = slice(first, first + slots.of_sample.size), out.table[r], out.bounds[r]
    has_dipole = pointing.motion.time.size > 0
    samples = Samples(slots.of_sample, signal[ring], flag[ring], located, has_dipole)
    measure_axis(pointing.theta[ring], pointing.phi[ring], samples.flag, pointing.matrix, row)
    end = bin_ring(
        samples, slots, complex(1), out.measure_noise, out.smooth, row, out.entries, start
    )
    out.bounds[r + 1] = end
    if r in (0, len(out.table) - 1):  # Only these can be parts of a ring.
        measure_ends(samples, row)
    if len(columns):
        bin_columns(samples, slots, columns[:, ring], out.means, start)


@kernel
def _compress(
    pointing: _Pointing,
    spans: np.ndarray,
    signal: np.ndarray,
    flag: np.ndarray,
    columns: np.ndarray,
    out: _Binned,
) -> int:
    """Ring by ring, so that its samples stay in the cache. Returns a sample out of range, or −1."""
    longest = 0
    for r in range(len(spans)):
        longest = max(longest, spans[r, 1] - spans[r, 0])
    pixels, terms = np.empty(longest, np.int32), np.empty((5, longest), np.float32)
    located = Located(pixels, terms[0], terms[1], terms[2], terms[3], terms[4])
    directory = slot_directory(pointing.nside)
    for r in range(len(spans)):
        first = spans[r, 0]
        slots, fault = _locate(pointing, first, flag[first : spans[r, 1]], located, directory)
        if fault >= 0:
            return fault
        _bin(pointing, located, slots, signal, flag, columns, first, r, out)
    return -1
