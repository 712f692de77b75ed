"""Where a half-ring split cuts each ring."""

import numpy as np

from polkapix.rings.ringset import RingList


def ring_middles(ring_list: RingList) -> np.ndarray:
    """For each of `ring_numbers`: the time that cuts it in halves, between two samples."""
    table, middles = ring_list.table, np.empty(ring_list.ring_numbers.size)
    middles[ring_list.rank] = (table["start"] + table["stop"]) / 2 + table["sample_interval"] / 4
    return middles
