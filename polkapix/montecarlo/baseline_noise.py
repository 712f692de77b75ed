"""1/f noise drawn straight onto short baselines: an entry gets its baseline's mean of the drift."""

import numpy as np

from polkapix.kernels.threads import ordered_map
from polkapix.rings.rings import Rings
from polkapix.rings.stretches import baseline_counts, grid_index
from polkapix.simulation.noise import DetectorNoise, drift_path

_LEAST_POINTS_A_BASELINE = 4


def correlated_on_baselines(noise: DetectorNoise, rings: Rings) -> np.ndarray:
    """By entry, for a white noise of 1 per sample."""
    assert rings.segment is not None
    means = baseline_means(noise, rings.table, rings.baseline_s)
    segments = np.split(rings.segment, rings.bounds[1:-1])
    return np.concatenate([own[segment] for own, segment in zip(means, segments, strict=True)])


def baseline_means(noise: DetectorNoise, table: np.ndarray, length: float) -> list[np.ndarray]:
    """For each stretch in the table, those of its baselines, which last `length` seconds."""
    drift, rows = noise.drift, np.searchsorted(noise.numbers, table["number"])
    assert drift is not None
    counts, firsts = baseline_counts(table, length), grid_index(table["start"], length)
    rate = max(noise.points_per_second, _LEAST_POINTS_A_BASELINE / length)

    def means(r: int) -> np.ndarray:
        duration = noise.duration[rows[r]]
        interval = table["sample_interval"][r] or duration
        steps = max(round(duration * min(rate, 1 / interval)), 1)
        path = drift_path(drift, rows[r], table["number"][r], duration, steps)
        edges = (firsts[r] + np.arange(counts[r] + 1)) * length - table["start"][r]
        edges = np.clip(edges * steps / duration, 0, steps)
        integral = np.interp(edges, np.arange(steps + 1), np.append(0, np.cumsum(path[:-1])))
        return np.sqrt(interval) * (np.diff(integral) / np.maximum(np.diff(edges), 1e-9))

    return list(ordered_map(means, range(table.size)))
