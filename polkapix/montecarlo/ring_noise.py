"""Noise drawn straight onto rings (the paper's section 5.3).

White noise goes to each entry by its hits. The correlated part is the timelines' own, drawn at its
low rate. An entry gets its mean over all turns at the entry's phase, and two terms by which slow
drifts get in: a pixel catches more samples on some turns than on others, and flags leave gaps.
"""

from copy import copy

import healpy
import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import inlined, kernel
from polkapix.kernels.search import first_at_least
from polkapix.kernels.threads import over_ranges
from polkapix.model.spectrum import NoiseSpectrum
from polkapix.montecarlo.halves import halved, turns_before
from polkapix.rings.rings import Rings
from polkapix.simulation.noise import DetectorNoise, Drift, drift_path
from polkapix.simulation.random import draw, fill_normal, uniform

_WIDEST_CIRCLE_RAD = 0.05
_LEAST_TURN_POINTS = 32
# How a ring's drift is drawn, and folded onto its circle. Times are in seconds.
_FOLDING = np.dtype(
    [
        ("drift_row", np.int64),
        ("number", np.int64),
        ("duration", np.float64),
        ("period", np.float64),
        ("sample_interval", np.float64),
        ("points_per_turn", np.int64),
        ("path_steps", np.int64),
        ("gaps", np.int64),
        ("samples_per_gap", np.float64),
        ("origin", np.float64),
    ]
)


class SpinPhases:
    """Where each entry lies on the circle that fits its ring, in turns, and each ring's period.

    `order` sorts each ring's entries by that phase.
    """

    def __init__(self, rings: Rings) -> None:
        points = np.array(healpy.pix2vec(rings.nside, rings.entries.pixel, nest=True)).T
        self.turns, self.order = np.zeros(len(points), np.float32), np.zeros(len(points), np.int32)
        for r in np.flatnonzero(np.diff(rings.bounds) > 1):
            own = slice(rings.bounds[r], rings.bounds[r + 1])
            spread, axes = np.linalg.eigh(np.cov(points[own].T))
            if spread[0] > _WIDEST_CIRCLE_RAD**2 + 1 / rings.nside**2:
                raise PolkapixError(
                    f"{rings.detector.name}, ring {rings.table['number'][r]}: is not a circle on "
                    "the sky, so 1/f noise cannot be drawn on it: use monte_carlo.noise: white"
                )
            _, x, y = (points[own] @ axes).T
            self.turns[own] = np.arctan2(y, x) / (2 * np.pi)
            self.order[own] = np.argsort(self.turns[own])
        rate = rings.table["spin_rate"]
        typical = np.median(rate[rate > 0]) if (rate > 0).any() else np.nan
        self.period = 2 * np.pi / np.where(rate > 0, rate, typical)

    def of_halves(self, halves: Rings, order: np.ndarray) -> "SpinPhases":
        """On the whole rings' circles, for what `halves.halved` gave."""
        own, sizes = copy(self), np.diff(halves.bounds)
        own.turns, own.period = self.turns[order], np.repeat(self.period, 2)
        ranked = np.lexsort((own.turns, np.repeat(np.arange(sizes.size), sizes)))
        own.order = (ranked - np.repeat(halves.bounds[:-1], sizes)).astype(np.int32)
        return own


def check_sampling(name: str, table: np.ndarray, spectrum: NoiseSpectrum) -> None:
    if isinstance(spectrum, tuple):
        return
    rate = ring_times(table)[-1]
    if table.size and not spectrum.is_white and spectrum.f_knee > 1.001 * rate:
        raise PolkapixError(
            f"monte_carlo.noise.f_knee: {name} has {rate:.3g} samples a second, which is too few "
            f"for a knee at {spectrum.f_knee:g} Hz: give it in Hz, and under that rate"
        )


def ring_times(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The rings' numbers, starts, stops and sampling rate, as `DetectorNoise.draw` takes them."""
    interval = table["sample_interval"]
    start, stop = np.ascontiguousarray(table["start"]), table["stop"] + np.maximum(interval, 1e-3)
    rate = 1 / float(np.median(interval[interval > 0])) if interval.any() else 1.0
    return np.ascontiguousarray(table["number"]), start, stop, rate


def white_on_rings(noise: DetectorNoise, rings: Rings) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    values = np.empty(rings.bounds[-1])
    _fill_white(noise.white_key, np.ascontiguousarray(rings.table["number"]), rings.bounds, values)
    return values / np.sqrt(rings.entries.hits, dtype=np.float32)


def correlated_on_rings(noise: DetectorNoise, rings: Rings, phases: SpinPhases) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    return _folded(noise, rings, phases, _folding(noise, rings.table, phases))


def correlated_on_halves(
    noise: DetectorNoise, rings: Rings, phases: SpinPhases, table: np.ndarray
) -> np.ndarray:
    """Likewise for rings that keep their halves apart. The noise and `table` are the halves'."""
    halves, order = halved(rings, table)
    phases, values = phases.of_halves(halves, order), np.empty(order.size)
    folding = _folding(noise, table, phases)
    before = turns_before(folding["duration"] / folding["period"])
    folding["origin"] = np.repeat(folding["origin"][::2], 2) - before
    values[order] = _folded(noise, halves, phases, folding)
    return values


def _folded(
    noise: DetectorNoise, rings: Rings, phases: SpinPhases, folding: np.ndarray
) -> np.ndarray:
    drift = noise.drift
    assert drift is not None
    hits, values = rings.entries.hits.astype(float), np.zeros(rings.bounds[-1])

    def fold(first: int, last: int) -> None:
        bounds = rings.bounds[first : last + 1]
        _fold(drift, folding[first:last], bounds, phases.turns, phases.order, hits, values)

    over_ranges(fold, len(rings))
    return values


def _folding(noise: DetectorNoise, table: np.ndarray, phases: SpinPhases) -> np.ndarray:
    rows = np.searchsorted(noise.numbers, table["number"])
    duration, interval = noise.duration[rows], table["sample_interval"]
    period = np.where(phases.period < duration, phases.period, duration)
    wanted = np.ceil(period * noise.points_per_second)
    points_per_turn = np.maximum(wanted, _LEAST_TURN_POINTS)
    lost = table["flagged"] + table["not_finite"]

    folding = np.empty(table.size, _FOLDING)
    folding["drift_row"] = rows
    folding["number"] = table["number"]
    folding["duration"] = duration
    folding["period"] = period
    folding["sample_interval"] = np.where(interval > 0, interval, duration)
    folding["points_per_turn"] = points_per_turn
    folding["path_steps"] = np.ceil(duration / period * points_per_turn)
    folding["gaps"] = table["gaps"]
    folding["samples_per_gap"] = lost / np.maximum(table["gaps"], 1)
    # Rings do not record the phase at which they start, and no statistic depends on it.
    assert noise.drift is not None
    folding["origin"] = _origins(noise.drift.key, np.ascontiguousarray(table["number"]))
    return folding


@kernel
def _origins(key: int, numbers: np.ndarray) -> np.ndarray:
    origins = np.empty(numbers.size)
    for r in range(numbers.size):
        origins[r] = uniform(draw(key, -1), numbers[r])
    return origins


@kernel
def _fill_white(key: int, numbers: np.ndarray, bounds: np.ndarray, values: np.ndarray) -> None:
    for r in range(numbers.size):
        fill_normal(key, numbers[r], values[bounds[r] : bounds[r + 1]])


@kernel
def _fold(
    drift: Drift,
    folding: np.ndarray,
    bounds: np.ndarray,
    turns: np.ndarray,
    order: np.ndarray,
    hits: np.ndarray,
    values: np.ndarray,
) -> None:
    for r in range(folding.size):
        ring, own = folding[r], slice(bounds[r], bounds[r + 1])
        path = drift_path(drift, ring.drift_row, ring.number, ring.duration, ring.path_steps)
        samples = ring.duration / ring.sample_interval
        _mean_over_turns(
            path, ring.points_per_turn, turns[own], ring.origin, hits[own], samples, values[own]
        )
        # The entries' arcs, end to end in the order of their phases. Times count samples.
        along, edge = order[own], np.zeros(bounds[r + 1] - bounds[r] + 1)
        for j in range(along.size):
            edge[j + 1] = edge[j] + hits[bounds[r] + along[j]]
        if along.size:
            stretch = ring.period / ring.sample_interval / edge[-1]
            for j in range(edge.size):
                edge[j] *= stretch
            gained, mean = _uneven_catch(path, edge, samples)
            key = draw(drift.key, -2 - ring.number)
            _leave_gaps(path, edge, samples, mean, ring.gaps, ring.samples_per_gap, key, gained)
            for j in range(along.size):
                i = bounds[r] + along[j]
                values[i] = np.sqrt(ring.sample_interval) * (values[i] + gained[j] / hits[i])


@kernel
def _mean_over_turns(
    path: np.ndarray,
    bins: int,
    turns: np.ndarray,
    origin: float,
    hits: np.ndarray,
    samples: float,
    values: np.ndarray,
) -> None:
    """Over each entry's arc, which is as long as its share of the samples."""
    steps, folded = path.size - 1, np.zeros(bins)
    for first in range(0, steps, bins):
        turn = path[first : min(first + bins, steps)]
        for k in range(turn.size):
            folded[k] += turn[k]
    integral = np.zeros(2 * bins + 2)
    for k in range(2 * bins + 1):
        visits = steps // bins + (k % bins < steps % bins)
        integral[k + 1] = integral[k] + folded[k % bins] / visits
    for i in range(values.size):
        arc = min(hits[i] / samples, 1.0)
        enters = turns[i] + origin - arc / 2
        enters, length = (enters - np.floor(enters)) * bins, arc * bins
        values[i] = (_between(integral, enters + length) - _between(integral, enters)) / length


@kernel
def _uneven_catch(
    path: np.ndarray, edge: np.ndarray, samples: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sum that each arc gains, and its mean drift.

    Follows how far a sample overshoots each edge, turn by turn. What crosses an edge is lost to
    one arc and gained by the next, so this term has no power at low harmonics.
    """
    size, scale, per_turn = edge.size - 1, (path.size - 1) / samples, edge[-1]
    count, overshoots = np.zeros(size), np.zeros(size)
    drifts, products = np.zeros(size), np.zeros(size)
    for turn in range(int(samples / per_turn) + 1):
        for j in range(size):
            time = turn * per_turn + edge[j]
            within = 1.0 if time < samples else 0.0
            overshoot = within * (np.ceil(time) - time)
            drift = within * path[np.uint32(min(time, samples) * scale)]
            count[j] += within
            overshoots[j] += overshoot
            drifts[j] += drift
            products[j] += overshoot * drift
    gained = np.zeros(size)
    for j in range(size):
        drifts[j] /= max(count[j], 1.0)
        crossing = products[j] - overshoots[j] * drifts[j]
        gained[j] -= crossing
        gained[j - 1] += crossing
    return gained, drifts


@kernel
def _leave_gaps(
    path: np.ndarray,
    edge: np.ndarray,
    samples: float,
    mean: np.ndarray,
    gaps: int,
    length: float,
    key: int,
    gained: np.ndarray,
) -> None:
    """As many gaps as the ring has, of its mean length, one in each equal stretch of time."""
    scale, per_turn = (path.size - 1) / samples, edge[-1]
    for gap in range(gaps):
        time = gap * samples / gaps + uniform(key, gap) * max(samples / gaps - length, 0.0)
        phase, remaining = time % per_turn, length
        j = np.intp(first_at_least(edge, 1, mean.size, phase)) - 1
        while remaining > 0:
            taken = min(remaining, edge[j + 1] - phase)
            gained[j] -= taken * (path[int(min(time, samples) * scale)] - mean[j])
            time, remaining, j = time + taken, remaining - taken, (j + 1) % mean.size
            phase = edge[j]


@inlined
def _between(nodes: np.ndarray, place: float) -> float:
    k = int(place)
    return nodes[k] + (place - k) * (nodes[k + 1] - nodes[k])
