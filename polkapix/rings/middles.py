"""Where a half-ring split cuts each ring."""

import numpy as np

from polkapix.rings.ringset import Baselines


def ring_middles(baselines: Baselines) -> np.ndarray:
    """For each of `ring_numbers`: the time that cuts it in halves, between two samples."""
    table, middles = baselines.table, np.empty(baselines.ring_numbers.size)
    middles[baselines.rank] = (table["start"] + table["stop"]) / 2 + table["sample_interval"] / 4
    return middles
