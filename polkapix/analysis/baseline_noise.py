"""1/f noise drawn straight onto short baselines: an entry gets its baseline's mean of the drift."""

import numpy as np

from polkapix.kernels.threads import over_ranges
from polkapix.rings.rings import Rings
from polkapix.rings.stretches import baseline_counts, grid_index
from polkapix.simulation.noise import POINTS_PER_KNEE_PERIOD, DetectorNoise, drift_path

_LEAST_POINTS_A_BASELINE = 4


def correlated_on_baselines(noise: DetectorNoise, rings: Rings) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    drift, segment, table, length = noise.drift, rings.segment, rings.table, rings.baseline_s
    assert drift is not None
    assert segment is not None
    rows, values = np.searchsorted(noise.numbers, table["number"]), np.zeros(rings.bounds[-1])
    counts, firsts = baseline_counts(table, length), grid_index(table["start"], length)
    rate = max(noise.shape.f_knee * POINTS_PER_KNEE_PERIOD, _LEAST_POINTS_A_BASELINE / length)

    def draw(first: int, last: int) -> None:
        for r in range(first, last):
            duration, own = noise.duration[rows[r]], slice(*rings.bounds[r : r + 2])
            interval = table["sample_interval"][r] or duration
            steps = max(round(duration * min(rate, 1 / interval)), 1)
            path = drift_path(drift, rows[r], table["number"][r], duration, steps)
            edges = (firsts[r] + np.arange(counts[r] + 1)) * length - table["start"][r]
            edges = np.clip(edges * steps / duration, 0, steps)
            integral = np.interp(edges, np.arange(steps + 1), np.append(0, np.cumsum(path[:-1])))
            means = np.diff(integral) / np.maximum(np.diff(edges), 1e-9)
            values[own] = np.sqrt(interval) * means[segment[own]]

    over_ranges(draw, len(rings))
    return values
