"""Where a range of pixels starts in a ring's entries: threads own such ranges."""

import numpy as np

from polkapix.kernels.compiled import inlined


@inlined
def first_at_least(values: np.ndarray, low: int, high: int, value: float) -> int:
    """Where `value` falls in the sorted values[low:high]."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < value else (low, middle)
    return np.uintp(low)  # type: ignore[return-value]
