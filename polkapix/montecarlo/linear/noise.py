"""LANES realizations of the noise, drawn on the solver's entries at little cost.

It has the statistics of `ring_noise`. A ring's drift is drawn at one point a turn, which gives its
mean, the steps at its two ends, and what uneven sampling and gaps let in. The harmonics of the spin
are drawn straight from their spectrum.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.kernels.search import first_at_least
from polkapix.model.circles import require_circles, spin_frequency
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.baseline_noise import baseline_means
from polkapix.montecarlo.halves import halved, halved_list, turns_before
from polkapix.montecarlo.linear.tables import PHASE_STEPS, Piece, Table
from polkapix.montecarlo.ring_noise import ring_times
from polkapix.operators.shares import OWN, own_baselines, own_bounds
from polkapix.rings.rings import bounds_of
from polkapix.rings.ringset import RingList
from polkapix.simulation.filters import filters_of
from polkapix.simulation.noise import DetectorNoise, Drift, drift_path
from polkapix.simulation.random import draw, fill_normal, normal, stream_key, uniform

_FEWEST_BINS, _MOST_BINS = 64, 4096
_MOST_PATH_STEPS = 256
# What an edge gains depends on where it falls between two samples, which is cut in so many parts.
_EDGE_PLACES = 64
# Times count samples. `path` is the ring's first row among all drifts. A half of a ring starts
# `turned` turns after the `whole` one, whose number that is.
_RING = np.dtype(
    [
        ("number", np.int64),
        ("samples", np.float64),
        ("per_turn", np.float64),
        ("path", np.int64),
        ("steps", np.int64),
        ("gaps", np.int64),
        ("gap_length", np.float64),
        ("scale", np.float64),
        ("whole", np.int64),
        ("turned", np.float64),
    ]
)


class LaneNoise:
    """The realizations LANES · group and on, in K, for an r.m.s. of `scale` by ring.

    spectra: by detector.
    offsets: (rings, LANES), each ring's mean drift, which the entries leave out.
    """

    def __init__(
        self,
        ring_list: RingList,
        scale: np.ndarray,
        spectra: Sequence[NoiseSpectrum],
        seed: int,
        group: int,
    ) -> None:
        self._ring_list, self._spectra = ring_list, spectra
        scale = scale * np.sqrt([each.level for each in spectra])[ring_list.detector]
        labels = [[(seed, n, LANES * group + k) for k in range(LANES)] for n in ring_list.names]
        self._keys = {
            purpose: np.array([[stream_key(purpose, *each) for each in row] for row in labels])
            for purpose in ("white", "detail", "spin")
        }
        self._gap_keys = [stream_key("gaps", name) for name in ring_list.names]
        self._rings = np.zeros(len(ring_list), _RING)
        self._rings["number"], self._rings["scale"] = ring_list.ring, scale
        self._rings["whole"], self.offsets = ring_list.ring, np.zeros((len(ring_list), LANES))
        drifting = {d: row for d, row in enumerate(labels) if not spectra[d].is_white}
        if drifting:
            (self._draw_levels if ring_list.baseline_s else self._draw_drifts)(drifting)

    def _draw_levels(self, labels: dict[int, list[tuple[int, str, int]]]) -> None:
        """Short baselines get the very drift that the full method gives them."""
        ring_list, bounds = self._ring_list, own_bounds(self._ring_list)
        self._levels, counts = np.zeros((bounds[-1], LANES)), np.diff(bounds)
        self._first, held = own_baselines(ring_list).start, counts > 0
        for d, row in labels.items():
            own = ring_list.of(d)
            table, levels = ring_list.table[own], self._levels[bounds[own.start] : bounds[own.stop]]
            for lane, each in enumerate(row if levels.size else ()):
                noise = DetectorNoise.draw(self._spectra[d], each, *ring_times(table))
                means = baseline_means(noise, table[held[own]], ring_list.baseline_s)
                levels[:, lane] = np.concatenate(means)
        self._levels *= np.repeat(self._rings["scale"], counts)[:, None]
        self.offsets[held] = np.add.reduceat(self._levels, bounds[:-1][held]) / counts[held, None]
        self._levels -= np.repeat(OWN.summed(self.offsets), counts, axis=0)

    def _draw_drifts(self, labels: dict[int, list[tuple[int, str, int]]]) -> None:
        ring_list, rings, table = self._ring_list, self._rings, self._ring_list.table
        require_circles(ring_list, "monte_carlo.noise", "Use white noise")
        _, start, stop, _ = ring_times(table)
        duration = stop - start
        interval = np.where(table["sample_interval"] > 0, table["sample_interval"], duration)
        self._period = np.minimum(1 / spin_frequency(ring_list), duration)
        self._bins: dict[int, int] = {}
        rings["samples"], rings["per_turn"] = duration / interval, self._period / interval
        rings["steps"] = np.minimum(np.rint(duration / self._period), _MOST_PATH_STEPS)
        rings["gaps"] = table["gaps"]
        rings["gap_length"] = (table["flagged"] + table["not_finite"]) / table["gaps"].clip(1)
        bounds = bounds_of(rings["steps"] + 1)
        rings["path"], self._paths = bounds[:-1], np.empty((bounds[-1], LANES))
        size = rings["scale"] * np.sqrt(interval)
        for d, row in labels.items():
            own = ring_list.of(d)
            for lane, each in enumerate(row):
                noise = DetectorNoise.draw(self._spectra[d], each, *ring_times(table[own]))
                assert noise.drift is not None
                inputs = noise.drift, rings[own], duration[own], size[own]
                _fill_paths(*inputs, lane, self._paths, self.offsets[own])
            wanted = 2 ** np.ceil(np.log2(np.median(self._period) * noise.points_per_second))
            self._bins[d] = int(np.clip(wanted, _FEWEST_BINS, _MOST_BINS))

    def on(self, drawn: Piece, piece: Piece, white: bool, correlated: bool) -> np.ndarray:
        """(the piece's entries, LANES): one of the two parts, or their sum.

        White noise is drawn on the entries of `drawn`. Finer ones add detail that keeps those
        means, and see the same drift at their own phases.
        """
        table, d = piece.table, self._ring_list.detector[piece.first]
        if not white:
            values = np.zeros((table.hits.size, LANES), np.float32)
        elif piece is drawn:
            values = self._white(table, "white")
        else:
            values, coarse = self._white(table, "detail"), drawn.table
            _impose_means(table.hits, values, coarse.hits, self._white(coarse, "white"))
        correlated &= not self._spectra[d].is_white
        if correlated and self._ring_list.baseline_s:
            values += self._levels[piece.view.segments(self._ring_list, self._first)]
        elif correlated:
            _add_folds(table, self._rings, self._folds(piece.rows), values)
            _add_leaks(table, self._rings, self._paths, self._gap_keys[d], values)
        return values

    def _white(self, table: Table, purpose: str) -> np.ndarray:
        values = np.empty((table.hits.size, LANES), np.float32)
        keys = self._keys[purpose][self._ring_list.detector[table.first]]
        _fill_white(table, self._rings, keys, values)
        return values

    def _folds(self, rows: slice) -> np.ndarray:
        """(rings, bins, LANES): the drift's mean over the turns, in even bins of phase."""
        d = self._ring_list.detector[rows.start]
        rings, keys = self._rings[rows], self._keys["spin"][d]
        frequency = np.arange(1, self._bins[d] // 2) / self._period[rows, None]
        variance = self._spectra[d].excess(frequency) / (2 * rings["samples"][:, None])
        harmonics = _harmonics(rings, keys, np.sqrt(variance) * rings["scale"][:, None])
        folds = fft.irfft(harmonics, axis=1, norm="forward")
        _add_ends(rings, keys, self._paths, folds)
        return folds


class HalfRingNoise(LaneNoise):
    """For circles whose entries keep their halves apart. It draws each half as a ring."""

    def __init__(self, ring_list: RingList, scale: np.ndarray, *draws: Any) -> None:
        self._steps = np.zeros((2 * len(ring_list), LANES), np.float32)
        super().__init__(halved_list(ring_list), np.repeat(scale, 2), *draws)
        rings = self._rings
        rings["whole"] //= 2
        rings["turned"] = turns_before(rings["samples"] / np.maximum(rings["per_turn"], 1e-300))
        self.offsets = (self.offsets[::2] + self.offsets[1::2]) / 2

    def _draw_drifts(self, labels: dict[int, list[tuple[int, str, int]]]) -> None:
        """Means of one point a turn hold too much of the fast noise. A ring's offset takes that,
        but the step between its halves stays in the null map, and so is drawn apart."""
        super()._draw_drifts(labels)
        for d, row in labels.items():
            own = self._ring_list.of(d)
            _, start, stop, rate = ring_times(self._ring_list.table[own])
            seconds = (stop[1::2] - start[::2]) / 2
            variance = filters_of(self._spectra[d], rate).step_variance(seconds) / rate
            kicks = np.array([normal(stream_key("halves", *each), 0, seconds.size) for each in row])
            half = (kicks * np.sqrt(variance) * self._rings["scale"][own][::2] / 2).T
            self._steps[own][::2], self._steps[own][1::2] = half, -half

    def on(self, drawn: Piece, piece: Piece, white: bool, correlated: bool) -> np.ndarray:
        rows = slice(2 * piece.rows.start, 2 * piece.rows.stop)
        rings, order = halved(piece.rings, self._ring_list.table[rows])
        halves = Piece(rows.start, rings, piece.phase[order])
        own = super().on(halves, halves, white, correlated)
        if correlated:
            own += np.repeat(self._steps[rows], np.diff(rings.bounds), axis=0)
        values = np.empty_like(own)
        values[order] = own
        return values


@kernel
def _fill_paths(
    drift: Drift,
    rings: np.ndarray,
    duration: np.ndarray,
    size: np.ndarray,
    lane: int,
    paths: np.ndarray,
    means: np.ndarray,
) -> None:
    for r in range(rings.size):
        ring = rings[r]
        path = drift_path(drift, r, ring.number, duration[r], ring.steps)
        total = 0.0
        for k in range(ring.steps):
            total += (path[k] + path[k + 1]) / 2
        means[r, lane] = size[r] * total / ring.steps
        for k in range(path.size):
            paths[ring.path + k, lane] = size[r] * path[k] - means[r, lane]


@kernel
def _fill_white(table: Table, rings: np.ndarray, keys: np.ndarray, values: np.ndarray) -> None:
    bounds, hits = table.bounds, table.hits
    for r in range(bounds.size - 1):
        ring, first = rings[table.first + r], bounds[r]
        drawn = np.empty((LANES, bounds[r + 1] - first))
        for lane in range(LANES):
            fill_normal(keys[lane], ring.number, drawn[lane])
        for i in range(drawn.shape[1]):
            e = np.uintp(first + i)
            size = ring.scale / np.sqrt(hits[e])
            for lane in range(LANES):
                values[e, lane] = size * drawn[lane, i]


@kernel
def _impose_means(
    hits: np.ndarray, values: np.ndarray, coarse_hits: np.ndarray, means: np.ndarray
) -> None:
    """A coarse entry is the run of fine ones that makes up its hits."""
    e = 0
    for out in range(coarse_hits.size):
        count, total, first = 0.0, zero_like(values), e
        while np.float32(count) < coarse_hits[out] and e < hits.size:
            count, total = count + hits[e], total + np.float64(hits[e]) * load(values, e)
            e += 1
        shift = load(means, out) - (1 / count) * total
        for i in range(first, e):
            store(values, i, load(values, i) + shift)


@kernel
def add_means(
    hits: np.ndarray, values: np.ndarray, coarse_hits: np.ndarray, means: np.ndarray
) -> None:
    """A coarse entry is the run of fine ones that makes up its hits."""
    e = 0
    for out in range(coarse_hits.size):
        count, total = 0.0, zero_like(values)
        while np.float32(count) < coarse_hits[out] and e < hits.size:
            count, total = count + hits[e], total + np.float64(hits[e]) * load(values, e)
            e += 1
        store(means, out, load(means, out) + (1 / count) * total)


@kernel
def _harmonics(rings: np.ndarray, keys: np.ndarray, size: np.ndarray) -> np.ndarray:
    count = size.shape[1]
    harmonics, drawn = np.zeros((rings.size, count + 2, LANES), np.complex128), np.empty(2 * count)
    for r in range(rings.size):
        for lane in range(LANES):
            fill_normal(keys[lane], rings[r].number, drawn)
            for k in range(count):
                harmonics[r, k + 1, lane] = size[r, k] * complex(drawn[2 * k], drawn[2 * k + 1])
    return harmonics


@kernel
def _add_ends(rings: np.ndarray, keys: np.ndarray, paths: np.ndarray, folds: np.ndarray) -> None:
    """A ring's mean over its turns steps at the phases where it starts and stops."""
    bins = folds.shape[1]
    for r in range(rings.size):
        ring = rings[r]
        turns = ring.samples / ring.per_turn
        for lane in range(LANES):
            origin = uniform(draw(keys[lane], -1), ring.whole) + ring.turned
            start, stop = paths[ring.path, lane], paths[ring.path + ring.steps, lane]
            for j in range(bins):
                phase = (j + 0.5) / bins - origin
                steps = start * (0.5 - _fraction(phase)) - stop * (0.5 - _fraction(phase - turns))
                folds[r, j, lane] += steps / turns


@inlined
def _fraction(value: float) -> float:
    return value - np.floor(value)


@kernel
def _add_folds(table: Table, rings: np.ndarray, folds: np.ndarray, values: np.ndarray) -> None:
    """The mean over each entry's arc, which is as long as its share of the samples."""
    bounds, hits, phase, bins = table.bounds, table.hits, table.phase, folds.shape[1]
    integral = np.zeros((2 * bins + 2, LANES))
    for r in range(bounds.size - 1):
        fold, per_hit = folds[r], bins / rings[table.first + r].samples
        for j in range(2 * bins + 1):
            store(integral, j + 1, load(integral, j) + load(fold, j & (bins - 1)))
        for e in range(np.uintp(bounds[r]), np.uintp(bounds[r + 1])):
            length = min(hits[e] * per_hit, bins)
            enters = phase[e] * (bins / PHASE_STEPS) - length / 2
            enters += bins if enters < 0 else 0
            low, high = int(enters), int(enters + length)
            below, above = load(integral, low), load(integral, high)
            below = below + (enters - low) * (load(integral, low + 1) - below)
            above = above + (enters + length - high) * (load(integral, high + 1) - above)
            store(values, e, load(values, e) + (1 / length) * (above - below))


@inlined
def _path_row(ring: np.record, time: float) -> int:
    return ring.path + min(int(time * (ring.steps / ring.samples) + 0.5), ring.steps)


@kernel
def _add_leaks(
    table: Table, rings: np.ndarray, paths: np.ndarray, gap_key: int, values: np.ndarray
) -> None:
    """What the slow drift leaves through uneven sampling and gaps, as in `ring_noise`."""
    bounds, hits, crossing = table.bounds, table.hits, np.empty((_EDGE_PLACES, LANES))
    for r in range(bounds.size - 1):
        ring, first, size = rings[table.first + r], bounds[r], bounds[r + 1] - bounds[r]
        if not size:
            continue
        along, edge = _by_phase(table.phase, first, size), np.zeros(size + 1)
        for j in range(size):
            edge[j + 1] = edge[j] + hits[along[j]]
        stretch = ring.per_turn / edge[size]
        for j in range(size + 1):
            edge[j] *= stretch
        _fill_crossings(ring, paths, crossing)
        entering = load(crossing, 0)
        for j in range(size):
            place = int(edge[j + 1] * _EDGE_PLACES) % _EDGE_PLACES if j + 1 < size else 0
            e, leaving = along[j], load(crossing, place)
            store(values, e, load(values, e) + (1 / np.float64(hits[e])) * (leaving - entering))
            entering = leaving
        key, spacing = draw(gap_key, ring.number), ring.samples / max(ring.gaps, 1)
        for gap in range(ring.gaps):
            time = gap * spacing + uniform(key, gap) * max(spacing - ring.gap_length, 0.0)
            at, remaining = time % ring.per_turn, ring.gap_length
            j = int(np.intp(first_at_least(edge, 1, size, at))) - 1
            while remaining > 0:
                e, taken = along[j], min(remaining, edge[j + 1] - at)
                lost = (taken / hits[e]) * load(paths, _path_row(ring, time))
                store(values, e, load(values, e) - lost)
                time, remaining, j = time + taken, remaining - taken, (j + 1) % size
                at = edge[j]


@kernel
def _fill_crossings(ring: np.record, paths: np.ndarray, crossing: np.ndarray) -> None:
    """The drift that samples carry over an edge, for each place of the edge between two."""
    turns = max(int(ring.samples / ring.per_turn + 0.5), 1)
    for place in range(_EDGE_PLACES):
        products = drifts = zero_like(paths)
        overshoots = 0.0
        for turn in range(turns):
            time = turn * ring.per_turn
            overshoot = _fraction(-time - (place + 0.5) / _EDGE_PLACES)
            drift = load(paths, _path_row(ring, time))
            products, drifts = products + overshoot * drift, drifts + drift
            overshoots += overshoot
        store(crossing, place, products - (overshoots / turns) * drifts)


@kernel
def _by_phase(phase: np.ndarray, first: int, size: int) -> np.ndarray:
    """A ring's entries in the order of their phases, to within their mean spacing."""
    cursor, order = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    for e in range(first, first + size):
        cursor[np.int64(phase[e]) * size // PHASE_STEPS + 1] += 1
    for j in range(size):
        cursor[j + 1] += cursor[j]
    for e in range(first, first + size):
        bucket = np.int64(phase[e]) * size // PHASE_STEPS
        order[cursor[bucket]] = e
        cursor[bucket] += 1
    return order
