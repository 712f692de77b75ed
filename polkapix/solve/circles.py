"""Where an entry lies on the circle that its ring repeats."""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.rings import repeats_circle
from polkapix.rings.ringset import Baselines
from polkapix.sphere.trig import quarter_turns


def circle_bases(baselines: Baselines) -> np.ndarray:
    """(baselines, 2, 3): the directions of phase 0 and of a quarter turn later."""
    axis = baselines.table["axis"]
    # The reference is oblique, since a scan may well put its axis along one of the frame's.
    first = np.cross(axis, [0.31, 0.47, 0.83])
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-300)
    return np.stack([first, np.cross(axis, first)], axis=1)


def is_circle(baselines: Baselines) -> np.ndarray:
    return repeats_circle(baselines.table)


def require_circles(baselines: Baselines, key: str, cure: str) -> None:
    """A few scraps of rings, too short to show their circle, do no harm."""
    hits, stray = baselines.table["hits"], ~is_circle(baselines)
    if hits[stray].sum() > 0.05 * hits.sum():
        raise PolkapixError(
            f"{key} needs rings that repeat one circle on the sky, and these do not: "
            f"{baselines.describe(stray & (hits > 0))}. {cure}"
        )


def spin_frequency(baselines: Baselines) -> np.ndarray:
    """In Hz, by baseline; the typical one where a ring does not show its own."""
    rate, circle = baselines.table["spin_rate"], is_circle(baselines)
    return np.where(circle, rate, np.median(rate[circle]) if circle.any() else np.nan) / (2 * np.pi)


@kernel
def spin_phases(
    centres: np.ndarray, start: np.ndarray, baseline: np.ndarray, bases: np.ndarray
) -> np.ndarray:
    """In turns, from 0 to 1. Entries start[p]:start[p + 1] lie in the direction centres[:, p]."""
    along, across = np.empty(baseline.size, np.float32), np.empty(baseline.size, np.float32)
    for p in range(start.size - 1):
        x, y, z = centres[0, p], centres[1, p], centres[2, p]
        for e in range(np.uintp(start[p]), np.uintp(start[p + 1])):
            b = np.uintp(baseline[e])
            along[e] = x * bases[b, 0, 0] + y * bases[b, 0, 1] + z * bases[b, 0, 2]
            across[e] = x * bases[b, 1, 0] + y * bases[b, 1, 1] + z * bases[b, 1, 2]
    for e in range(along.size):
        turns = 0.25 * quarter_turns(np.float64(across[e]), np.float64(along[e]))
        along[e] = min(turns, 1 - 1e-7)
    return along
