"""Noise drawn straight onto rings (the paper's section 5.3).

White noise goes to each entry by its hits. The correlated part is the timelines' own, drawn at its
low rate and folded at the spin period, so each entry gets the mean over all turns at its phase.
"""

import healpy
import numpy as np

from polkapix.compiled import kernel
from polkapix.config.simulation import NoiseShape
from polkapix.errors import PolkapixError
from polkapix.rings.rings import Rings
from polkapix.simulation.noise import POINTS_PER_KNEE_PERIOD, DetectorNoise, Drift, drift_path
from polkapix.simulation.random import draw, fill_normal, uniform
from polkapix.threads import over_ranges

_WIDEST_CIRCLE_RAD = 0.05
_LEAST_PHASE_BINS = 32


class SpinPhases:
    """Where each entry lies on the circle that fits its ring, in turns, and each ring's period."""

    def __init__(self, rings: Rings) -> None:
        points = np.array(healpy.pix2vec(rings.nside, rings.entries.pixel, nest=True)).T
        self.turns, radius = np.zeros(len(points), np.float32), np.ones(len(rings))
        for r in np.flatnonzero(np.diff(rings.bounds) > 2):
            own = slice(rings.bounds[r], rings.bounds[r + 1])
            spread, axes = np.linalg.eigh(np.cov(points[own].T))
            if spread[0] > _WIDEST_CIRCLE_RAD**2 + 1 / rings.nside**2:
                raise PolkapixError(
                    f"{rings.detector.name}, ring {rings.table['number'][r]}: is not a circle on "
                    "the sky, so 1/f noise cannot be drawn on it: use monte_carlo.noise: white"
                )
            height, x, y = (points[own] @ axes).T
            self.turns[own] = np.arctan2(y, x) / (2 * np.pi)
            radius[r] = np.sqrt(max(1 - height.mean() ** 2, 1e-6))
        speed = rings.table["scan_speed"]
        known = np.isfinite(speed) & (speed > 0)
        typical = np.median(speed[known]) if known.any() else np.inf
        self.period = 2 * np.pi * radius / np.where(known, speed, typical)


def check_sampling(name: str, table: np.ndarray, shape: NoiseShape) -> None:
    interval = np.median(table["sample_interval"]) if table.size else 0
    if interval * shape.least_sample_rate_hz > 1.001:
        raise PolkapixError(
            f"monte_carlo.noise.f_knee: {name} has {1 / interval:.3g} samples a second, which is "
            f"too few for a knee at {shape.f_knee:g} Hz: keep it under a tenth of that rate"
        )


def ring_times(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rings' numbers, starts and stops, as `DetectorNoise.draw` takes them."""
    stop = table["stop"] + np.maximum(table["sample_interval"], 1e-3)
    return np.ascontiguousarray(table["number"]), np.ascontiguousarray(table["start"]), stop


def white_on_rings(noise: DetectorNoise, rings: Rings) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    values = np.empty(rings.bounds[-1])
    _fill_white(noise.white_key, np.ascontiguousarray(rings.table["number"]), rings.bounds, values)
    return values / np.sqrt(rings.entries.hits, dtype=np.float32)


def correlated_on_rings(noise: DetectorNoise, rings: Rings, phases: SpinPhases) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    values, rows = np.zeros(rings.bounds[-1]), np.searchsorted(noise.numbers, rings.table["number"])
    duration = noise.duration[rows]
    period = np.where((phases.period > 0) & (phases.period < duration), phases.period, duration)
    bins = np.maximum(
        np.ceil(period * noise.shape.f_knee * POINTS_PER_KNEE_PERIOD), _LEAST_PHASE_BINS
    )
    steps = np.round(duration / period * bins)
    per_ring = np.array([rows, noise.numbers[rows], bins, steps], np.int64).T.copy()
    scale = np.sqrt(rings.table["sample_interval"])

    def fold(a: int, b: int) -> None:
        assert noise.drift is not None
        own = per_ring[a:b], duration[a:b], scale[a:b], rings.bounds[a : b + 1]
        _fold(noise.drift, *own, phases.turns, values)

    over_ranges(fold, len(rings))
    return values


@kernel
def _fill_white(key: int, numbers: np.ndarray, bounds: np.ndarray, values: np.ndarray) -> None:
    for r in range(numbers.size):
        fill_normal(key, numbers[r], values[bounds[r] : bounds[r + 1]])


@kernel
def _fold(
    drift: Drift,
    per_ring: np.ndarray,
    duration: np.ndarray,
    scale: np.ndarray,
    bounds: np.ndarray,
    turns: np.ndarray,
    values: np.ndarray,
) -> None:
    for r in range(duration.size):
        row, number, bins, steps = per_ring[r, 0], per_ring[r, 1], per_ring[r, 2], per_ring[r, 3]
        path, folded = drift_path(drift, row, number, duration[r], steps), np.zeros(bins + 1)
        for first in range(0, steps, bins):
            turn = path[first : min(first + bins, steps)]
            for k in range(turn.size):
                folded[k] += turn[k]
        for k in range(bins):
            folded[k] *= scale[r] / (steps // bins + (k < steps % bins))
        folded[bins] = folded[0]
        # Rings do not record the phase at which they start, and no statistic depends on it.
        origin = uniform(draw(drift.key, -1), number)
        for i in range(bounds[r], bounds[r + 1]):
            phase = turns[i] + origin
            place = (phase - np.floor(phase)) * bins
            k = min(int(place), bins - 1)
            values[i] = folded[k] + (place - k) * (folded[k + 1] - folded[k])
