"""Short baselines, and the unbroken stretches of time that stand in for rings under them.

Both lie on grids that start at time 0, so no file or chunk needs to know of another. A stretch
is numbered by the second in which it starts.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.kernels.compiled import inlined, kernel
from polkapix.limits import MAX_SHORT_BASELINES

# Where the solver stops by default, as a share of the fitted noise.
BASELINE_TOLERANCE = 1e-3
# Rounding must not move a sample that lies on a boundary.
_ROUNDING_S = 5e-5
_GAP_BASELINES, _LEAST_GAP_S = 4, 10.0
_LONGEST_S, _MOST_BASELINES = (3600.0, 21600.0, 86400.0), 1 << 15


class Pace(NamedTuple):
    """What a detector's count of baselines and entries follows from.

    seconds: of data. speed: across the sky, in rad/s. plate: whether the angle turns in a pixel.
    """

    seconds: float = 0.0
    speed: float = 0.0
    plate: bool = False


def checked_baseline(baseline_s: object) -> float:
    """0 for none."""
    if baseline_s is None:
        return 0.0
    if isinstance(baseline_s, bool) or not (
        isinstance(baseline_s, Real) and 0 < float(baseline_s) < np.inf
    ):
        raise PolkapixError(f"baseline_s must be a positive number of seconds, not {baseline_s!r}")
    return float(baseline_s)


def grid_index(time: np.ndarray, step: float) -> np.ndarray:
    return np.floor((time + _ROUNDING_S) / step).astype(np.int64)


@inlined
def place_on_grid(time: float, step: float) -> float:
    return np.floor((time + _ROUNDING_S) / step)


def baseline_counts(table: np.ndarray, baseline_s: float) -> np.ndarray:
    """Of each stretch, from its first sample to its last."""
    return grid_index(table["stop"], baseline_s) - grid_index(table["start"], baseline_s) + 1


def check_baseline_count(count: float, baseline_s: float) -> None:
    if count > MAX_SHORT_BASELINES:
        raise PolkapixError(
            f"baseline_s: {count:.3g} baselines of {baseline_s:g} s are more than the limit of "
            f"{MAX_SHORT_BASELINES:.0e} on a rank: make them longer, map fewer detectors or days "
            "at once, or raise cluster.ranks"
        )


def check_stretches(name: str, table: np.ndarray, baseline_s: float) -> None:
    check_baseline_count(baseline_counts(table, baseline_s).sum(), baseline_s)
    intervals = table["sample_interval"][table["sample_interval"] > 0]
    if intervals.size and baseline_s < 0.99 * intervals.min():
        raise PolkapixError(
            f"baseline_s: {baseline_s:g} s is shorter than the {intervals.min():.3g} s between the "
            f"samples of {name}: make it a few samples long"
        )


def longest_stretch(baseline_s: float) -> float:
    """Gains can step, and data be split, only where a stretch ends."""
    fitting = (length for length in _LONGEST_S if length <= _MOST_BASELINES * baseline_s)
    return max(fitting, default=_LONGEST_S[0])


def _limits(baseline_s: float) -> tuple[float, float]:
    return max(_GAP_BASELINES * baseline_s, _LEAST_GAP_S), longest_stretch(baseline_s)


def runs_on(stop: float, start: float, baseline_s: float) -> bool:
    """Whether two successive samples lie in one stretch."""
    return find_stretches(np.array([stop, start]), baseline_s)[0].shape[0] == 1


def find_stretches(time: np.ndarray, baseline_s: float) -> tuple[np.ndarray, int]:
    """The first and past-the-last sample of each, and a sample out of order or −1."""
    starts = np.empty(time.size + 1, np.int64)
    count, fault = _find_starts(time, *_limits(baseline_s), starts)
    starts[count] = time.size
    return np.column_stack([starts[:count], starts[1 : count + 1]]), fault


@kernel
def _find_starts(
    time: np.ndarray, gap: float, length: float, starts: np.ndarray
) -> tuple[int, int]:
    count, before, end = 0, -np.inf, -np.inf
    for i in range(time.size):
        if not before < time[i] < np.inf:
            return count, i
        if time[i] - before > gap or time[i] + _ROUNDING_S >= end:
            starts[count], end = i, (place_on_grid(time[i], length) + 1) * length
            count += 1
        before = time[i]
    return count, -1
