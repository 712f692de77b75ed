"""LANES realizations of the noise, drawn on the solver's entries at little cost.

It has the statistics of `ring_noise`. A ring's drift is drawn at one point a turn, which gives its
mean, the steps at its two ends, and what uneven sampling and gaps let in. The harmonics of the spin
are drawn straight from their spectrum.
"""

import numpy as np
from scipy import fft

from polkapix.analysis.baseline_noise import baseline_means
from polkapix.analysis.linear.lane_kernels import impose_means, merged
from polkapix.analysis.linear.tables import PHASE_STEPS, Piece, Table
from polkapix.analysis.ring_noise import ring_times
from polkapix.config.simulation import NoiseShape
from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.lanes import LANES, load, store, zero_like
from polkapix.kernels.search import first_at_least
from polkapix.rings.rings import bounds_of
from polkapix.rings.ringset import Baselines
from polkapix.simulation.noise import (
    POINTS_PER_KNEE_PERIOD,
    DetectorNoise,
    Drift,
    drift_path,
    spectrum,
)
from polkapix.simulation.random import draw, fill_normal, stream_key, uniform
from polkapix.solve.circles import require_circles, spin_frequency

_FEWEST_BINS, _MOST_BINS = 64, 4096
_MOST_PATH_STEPS = 256
# What an edge gains depends on where it falls between two samples, which is cut in so many parts.
_EDGE_PLACES = 64
# Times count samples. `path` is the ring's first row among all drifts.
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
    ]
)


class LaneNoise:
    """The realizations LANES · group and on, in K, for an r.m.s. of `scale` by baseline.

    White noise is drawn at `nside`, and finer entries add detail that keeps those means. They see
    the same drift at their own phases.
    offsets: (baselines, LANES), each ring's mean drift, which the entries leave out.
    """

    def __init__(
        self,
        baselines: Baselines,
        scale: np.ndarray,
        nside: int,
        shape: NoiseShape,
        seed: int,
        group: int,
    ) -> None:
        self._baselines, self._nside, self._shape = baselines, nside, shape
        labels = [[(seed, n, LANES * group + k) for k in range(LANES)] for n in baselines.names]
        self._keys = {
            purpose: np.array([[stream_key(purpose, *each) for each in row] for row in labels])
            for purpose in ("white", "detail", "spin")
        }
        self._gap_keys = [stream_key("gaps", name) for name in baselines.names]
        self._rings = np.zeros(len(baselines), _RING)
        self._rings["number"], self._rings["scale"] = baselines.ring, scale
        self.offsets = np.zeros((len(baselines), LANES))
        if not shape.is_white and baselines.baseline_s:
            self._draw_levels(labels)
        elif not shape.is_white:
            self._draw_drifts(labels)

    def _draw_levels(self, labels: list[list[tuple[int, str, int]]]) -> None:
        """Short baselines get the very drift that the full method gives them."""
        baselines, bounds = self._baselines, self._baselines.segment_bounds
        self._levels, counts = np.empty((bounds[-1], LANES)), np.diff(bounds)
        for d, row in enumerate(labels):
            own = baselines.of(d)
            table, levels = baselines.table[own], self._levels[bounds[own.start] : bounds[own.stop]]
            for lane, each in enumerate(row if table.size else ()):
                noise = DetectorNoise.draw(self._shape, each, *ring_times(table))
                levels[:, lane] = np.concatenate(baseline_means(noise, table, baselines.baseline_s))
        self._levels *= np.repeat(self._rings["scale"], counts)[:, None]
        self.offsets = np.add.reduceat(self._levels, bounds[:-1]) / counts[:, None]
        self._levels -= np.repeat(self.offsets, counts, axis=0)

    def _draw_drifts(self, labels: list[list[tuple[int, str, int]]]) -> None:
        baselines, rings, table = self._baselines, self._rings, self._baselines.table
        require_circles(baselines, "monte_carlo.noise", "Use white noise")
        _, start, stop = ring_times(table)
        duration = stop - start
        interval = np.where(table["sample_interval"] > 0, table["sample_interval"], duration)
        self._period = np.minimum(1 / spin_frequency(baselines), duration)
        wanted = np.median(self._period) * self._shape.f_knee * POINTS_PER_KNEE_PERIOD
        self._bins = int(np.clip(2 ** np.ceil(np.log2(wanted)), _FEWEST_BINS, _MOST_BINS))
        rings["samples"], rings["per_turn"] = duration / interval, self._period / interval
        rings["steps"] = np.minimum(np.rint(duration / self._period), _MOST_PATH_STEPS)
        rings["gaps"] = table["gaps"]
        rings["gap_length"] = (table["flagged"] + table["not_finite"]) / table["gaps"].clip(1)
        bounds = bounds_of(rings["steps"] + 1)
        rings["path"], self._paths = bounds[:-1], np.empty((bounds[-1], LANES))
        size = rings["scale"] * np.sqrt(interval)
        for d, row in enumerate(labels):
            own = baselines.of(d)
            for lane, each in enumerate(row):
                drift = DetectorNoise.draw(self._shape, each, *ring_times(table[own])).drift
                assert drift is not None
                inputs = drift, rings[own], duration[own], size[own]
                _fill_paths(*inputs, lane, self._paths, self.offsets[own])

    def on(self, piece: Piece, nside: int, white: bool, correlated: bool) -> np.ndarray:
        """(entries, LANES): one of the two parts, or their sum."""
        table, drawn = piece.table(max(nside, self._nside)), piece.table(self._nside)
        values = self._white(drawn, "white") if white else np.zeros((table.pixel.size, LANES))
        if white and nside > self._nside:
            means, values = values, self._white(table, "detail")
            impose_means(table.hits, values, drawn.hits, means)
        correlated &= not self._shape.is_white
        if correlated and self._baselines.baseline_s:
            values += self._levels[piece.segments(nside, np.inf)]
        elif correlated:
            key = self._gap_keys[self._baselines.detector[table.first]]
            _add_folds(table, self._rings, self._folds(piece.rows), values)
            _add_leaks(table, self._rings, self._paths, key, values)
        if nside >= self._nside:
            return values
        return merged(table.hits, values, piece.table(nside).hits)

    def _white(self, table: Table, purpose: str) -> np.ndarray:
        values, d = np.empty((table.pixel.size, LANES)), self._baselines.detector[table.first]
        _fill_white(table, self._rings, self._keys[purpose][d], values)
        return values

    def _folds(self, rows: slice) -> np.ndarray:
        """(rings, bins, LANES): the drift's mean over the turns, in even bins of phase."""
        rings, keys = self._rings[rows], self._keys["spin"][self._baselines.detector[rows.start]]
        frequency = np.arange(1, self._bins // 2) / self._period[rows, None]
        variance = (spectrum(self._shape, frequency) - 1) / (2 * rings["samples"][:, None])
        harmonics = _harmonics(rings, keys, np.sqrt(variance) * rings["scale"][:, None])
        folds = fft.irfft(harmonics, axis=1, norm="forward")
        _add_ends(rings, keys, self._paths, folds)
        return folds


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
            origin = uniform(draw(keys[lane], -1), ring.number)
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
