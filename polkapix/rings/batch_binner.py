"""A stretch of one detector's timeline, located and binned ring by ring."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.axis import measure_axis
from polkapix.rings.binning import Slots, bin_columns, bin_ring, find_slots, slot_directory
from polkapix.rings.pace import measure_pace
from polkapix.rings.refine import RingSamples, refined
from polkapix.rings.rings import RING_ROW, Entries, Rings, coupling_type, joined_tables
from polkapix.rings.samples import Samples
from polkapix.rings.spikes import mark_spikes
from polkapix.rings.stretches import grid_index
from polkapix.sphere.dipole import Motion
from polkapix.sphere.frames import rotation
from polkapix.sphere.pointing import OUT_OF_RANGE, Located, locate_angles
from polkapix.timelines.detector import Detector
from polkapix.timelines.timeline import Timeline


class _Stretch(NamedTuple):
    """`columns` is (columns, samples), and `matrix` leads to the pixels' frame."""

    time: np.ndarray
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray
    signal: np.ndarray
    flag: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray
    rotated: bool
    motion: Motion
    nside: int


def ring_rows(timeline: Timeline, spans: np.ndarray) -> np.ndarray:
    """The rings' numbers, times and pace."""
    time, table = timeline.time, np.zeros(len(spans), RING_ROW)
    first, ring = spans[:, 0], timeline.ring
    table["number"] = grid_index(time[first], 1.0) if ring is None else ring[first]
    table["start"], table["stop"] = time[spans[:, 0]], time[spans[:, 1] - 1]
    measure_pace(time, timeline.theta, timeline.phi, spans, table)
    return table


class BatchBinner:
    """A `cuts.Binner`. Ring r has the row table[r] and the samples spans[r, 0]:spans[r, 1]."""

    def __init__(
        self,
        timeline: Timeline,
        detector: Detector,
        table: np.ndarray,
        spans: np.ndarray,
        nside: int,
        frame: str,
        motion: Motion,
        baseline_s: float = 0.0,
    ) -> None:
        self._baseline_s = baseline_s
        self._timeline, self._detector, self._frame = timeline, detector, frame
        self._part = part = slice(spans[0, 0], spans[-1, 1])
        self._table, self._spans = table, spans - part.start
        signal = timeline.signal[part]
        columns = np.empty((0, signal.size))
        if timeline.columns:
            columns = np.array([values[part] for values in timeline.columns.values()])
            signal = np.where(np.isfinite(columns).all(axis=0), signal, np.nan)
        self._stretch = _Stretch(
            time=timeline.time[part],
            theta=timeline.theta[part],
            phi=timeline.phi[part],
            psi=timeline.psi[part],
            signal=signal,
            flag=np.zeros(signal.size, bool) if timeline.flag is None else timeline.flag[part],
            columns=columns,
            matrix=rotation(timeline.frame, frame),
            rotated=frame != timeline.frame,
            motion=motion,
            nside=nside,
        )

    def unusable(self) -> np.ndarray:
        stretch = self._stretch
        finite = [np.isfinite(v) for v in (stretch.signal, stretch.theta, stretch.phi, stretch.psi)]
        return stretch.flag | ~np.all(finite, axis=0)

    def rings(self, dropped: np.ndarray | None) -> Rings:
        stretch, timeline, detector = self._less(dropped), self._timeline, self._detector
        table, bounds = joined_tables([self._table]), np.zeros(len(self._spans) + 1, np.int64)
        entries = Entries.empty(stretch.time.size, coupling_type(stretch.motion))
        means = np.empty(stretch.columns.shape, np.float32)
        fault = _compress(
            stretch, self._spans, detector.sigma is None, table, bounds, entries, means
        )
        if fault >= 0:
            fault += self._part.start
            theta, phi, psi = timeline.theta[fault], timeline.phi[fault], timeline.psi[fault]
            ring = timeline.ring
            where = f"at {timeline.time[fault]:.6f} s" if ring is None else f"ring {ring[fault]}"
            raise PolkapixError(
                f"{detector.name}, {where}: the angles θ = {theta:.6g}, φ = "
                f"{phi:.6g}, ψ = {psi:.6g} are out of range. θ is the colatitude, from 0 to π "
                "radians: state the angles' unit, or flag the sample"
            )
        for column in entries:
            column.resize(bounds[-1], refcheck=False)
        columns = {name: means[c, : bounds[-1]].copy() for c, name in enumerate(timeline.columns)}
        nside, has_dipole, unit = stretch.nside, timeline.velocity is not None, timeline.unit
        plain = Rings(
            detector, nside, self._frame, has_dipole, unit, table, bounds, entries, columns
        )
        made = refined(plain, self._baseline_s, partial(self._samples, stretch))
        return replace(made, unnumbered=True) if timeline.ring is None else made

    def _samples(self, stretch: _Stretch, ring: int) -> RingSamples:
        time, theta, phi, psi, signal, flag, columns, matrix, rotated, motion, nside = stretch
        own = slice(*self._spans[ring])
        located, angles = Located.empty(own.stop - own.start), (theta[own], phi[own], psi[own])
        locate_angles(time[own], *angles, matrix, rotated, motion, nside, located)
        samples = Samples(located.pixel, signal[own], flag[own], located, motion.time.size > 0)
        return RingSamples(samples, time[own], np.ascontiguousarray(columns[:, own]))

    def spikes(
        self, dropped: np.ndarray | None, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        stretch, spike = self._less(dropped), np.zeros(self._stretch.time.size, bool)
        counts, directory = np.zeros(len(table), np.int64), slot_directory(stretch.nside)
        located = Located.empty(int(np.diff(self._spans).max()))
        for r in np.flatnonzero(table["uneven"]):
            first, last = self._spans[r]
            samples, slots, _ = _locate(stretch, first, last, located, directory)
            mark_spikes(samples, slots.pixel.size, table[r], spike[first:last])
            counts[r] = np.count_nonzero(spike[first:last])
        return spike, counts

    def _less(self, dropped: np.ndarray | None) -> _Stretch:
        stretch = self._stretch
        return stretch if dropped is None else stretch._replace(flag=stretch.flag | dropped)


@kernel
def _locate(
    stretch: _Stretch, first: int, last: int, located: Located, directory: np.ndarray
) -> tuple[Samples, Slots, int]:
    """One ring's samples and slots, and an unflagged sample that is out of range, or −1."""
    time, theta, phi, psi, signal, flag, _, matrix, rotated, motion, nside = stretch
    ring, pixel, fault = slice(first, last), located.pixel[: last - first], -1
    if locate_angles(
        time[ring], theta[ring], phi[ring], psi[ring], matrix, rotated, motion, nside, located
    ):
        for i in range(last - 1, first - 1, -1):
            fault = i if pixel[i - first] == OUT_OF_RANGE and not flag[i] else fault
    slots, has_dipole = find_slots(pixel, nside, directory), motion.time.size > 0
    return Samples(slots.of_sample, signal[ring], flag[ring], located, has_dipole), slots, fault


@kernel
def _compress(
    stretch: _Stretch,
    spans: np.ndarray,
    measure_noise: bool,
    table: np.ndarray,
    bounds: np.ndarray,
    entries: Entries,
    means: np.ndarray,
) -> int:
    """Ring by ring, so that its samples stay in the cache. Returns a sample out of range, or −1."""
    longest = 0
    for r in range(len(spans)):
        longest = max(longest, spans[r, 1] - spans[r, 0])
    pixels, terms = np.empty(longest, np.int32), np.empty((5, longest), np.float32)
    located = Located(pixels, terms[0], terms[1], terms[2], terms[3], terms[4])
    directory = slot_directory(stretch.nside)
    for r in range(len(spans)):
        ring, row, start = slice(spans[r, 0], spans[r, 1]), table[r], bounds[r]
        samples, slots, fault = _locate(stretch, spans[r, 0], spans[r, 1], located, directory)
        if fault >= 0:
            return fault
        measure_axis(stretch.theta[ring], stretch.phi[ring], samples.flag, stretch.matrix, row)
        bounds[r + 1] = bin_ring(samples, slots, complex(1), measure_noise, row, entries, start)
        if len(means):
            bin_columns(samples, slots, stretch.columns[:, ring], means, start)
    return -1
