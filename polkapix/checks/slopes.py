"""How much of a suspected term the residuals hold, judged against their own scatter."""

from typing import NamedTuple

import numpy as np

from polkapix.rings.ringset import RingList

# With these many blocks, noise passes this limit in one test of 50,000.
_BLOCKS, SIGNIFICANT = 32, 5.0
_FEWEST_BLOCKS = 16


class Slope(NamedTuple):
    """`value` is a lower limit on the amplitude, since the fit has absorbed part of the term.

    explained: the χ² that it accounts for.
    """

    value: float
    error: float
    explained: float

    def beyond(self, least: float) -> bool:
        """Whether it is real, and large enough to matter."""
        return abs(self.value) > max(least, SIGNIFICANT * self.error)


def slope(ring_list: RingList, along: np.ndarray, norm: np.ndarray) -> Slope:
    """From each ring's Σ weight · column · residual, and Σ weight · column².

    The error is a jackknife's over blocks of time, which holds under any noise.
    """
    block = ring_list.rank * _BLOCKS // ring_list.ring_numbers.size
    along, norm = np.bincount(block, along), np.bincount(block, norm)
    along, norm = along[norm > 0], norm[norm > 0]
    if norm.size < _FEWEST_BLOCKS:
        return Slope(0.0, np.inf, 0.0)
    without = (along.sum() - along) / np.maximum(norm.sum() - norm, 1e-300)
    variance = max((norm.size - 1) * without.var(), 1 / norm.sum())
    return Slope(along.sum() / norm.sum(), np.sqrt(variance), along.sum() ** 2 / norm.sum())


def slopes_by_detector(ring_list: RingList, along: np.ndarray, norm: np.ndarray) -> list[Slope]:
    owns = (ring_list.detector == d for d in range(len(ring_list.names)))
    return [slope(ring_list, along * own, norm * own) for own in owns]
