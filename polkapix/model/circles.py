"""Where an entry lies on the circle that its ring repeats."""

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import kernel
from polkapix.rings.rings import repeats_circle
from polkapix.rings.ringset import RingList
from polkapix.sphere.trig import quarter_turns


def circle_bases(ring_list: RingList) -> np.ndarray:
    """(baselines, 2, 3): the directions of phase 0 and of a quarter turn later."""
    axis = ring_list.table["axis"]
    # The reference is oblique, since a scan may well put its axis along one of the frame's.
    first = np.cross(axis, [0.31, 0.47, 0.83])
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-300)
    return np.stack([first, np.cross(axis, first)], axis=1)


def is_circle(ring_list: RingList) -> np.ndarray:
    return repeats_circle(ring_list.table)


def mostly_circles(ring_list: RingList) -> bool:
    """A few scraps of rings, too short to show their circle, do no harm."""
    hits = ring_list.table["hits"]
    return bool(hits[~is_circle(ring_list)].sum() <= 0.05 * hits.sum())


def require_circles(ring_list: RingList, key: str, cure: str) -> None:
    if not mostly_circles(ring_list):
        stray = ~is_circle(ring_list) & (ring_list.table["hits"] > 0)
        raise PolkapixError(
            f"{key} needs rings that repeat one circle on the sky, and these do not: "
            f"{ring_list.describe(stray)}. {cure}"
        )


def spin_frequency(ring_list: RingList) -> np.ndarray:
    """In Hz, by ring; the typical one where a ring does not show its own."""
    rate, circle = ring_list.table["spin_rate"], is_circle(ring_list)
    return np.where(circle, rate, np.median(rate[circle]) if circle.any() else np.nan) / (2 * np.pi)


@kernel
def spin_phases(
    centres: np.ndarray, start: np.ndarray, ring_row: np.ndarray, bases: np.ndarray
) -> np.ndarray:
    """In turns, from 0 to 1. Entries start[p]:start[p + 1] lie in the direction centres[:, p]."""
    along, across = np.empty(ring_row.size, np.float32), np.empty(ring_row.size, np.float32)
    for p in range(start.size - 1):
        x, y, z = centres[0, p], centres[1, p], centres[2, p]
        for e in range(np.uintp(start[p]), np.uintp(start[p + 1])):
            b = np.uintp(ring_row[e])
            along[e] = x * bases[b, 0, 0] + y * bases[b, 0, 1] + z * bases[b, 0, 2]
            across[e] = x * bases[b, 1, 0] + y * bases[b, 1, 1] + z * bases[b, 1, 2]
    for e in range(along.size):
        turns = 0.25 * quarter_turns(np.float64(across[e]), np.float64(along[e]))
        along[e] = min(turns, 1 - 1e-7)
    return along
