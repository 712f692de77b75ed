"""Filters of the second order: white noise smoothed into x, and x smoothed as much again into y.

Times are in units of the filter's correlation time, and the output y has a variance of 1.
"""

import numpy as np

from polkapix.kernels.compiled import inlined, kernel
from polkapix.simulation.random import fill_normal

_FORGOTTEN = 40.0


@inlined
def _gathered(time: float) -> tuple[float, float, float]:
    """The covariances xx, xy and yy that gather in that time. They are incomplete Γ functions."""
    z = 2 * time
    if z > 1:
        yy = 1 - np.exp(-z) * (1 + z + z * z / 2)
    else:
        term, yy = np.exp(-z) * z * z / 2, 0.0
        for k in range(3, 20):
            term *= z / k
            yy += term
    xy = yy + np.exp(-z) * z * z / 2
    return 2 * (xy + np.exp(-z) * z), xy, yy


@inlined
def _kick_sizes(time: float) -> tuple[float, float, float]:
    """The Cholesky factor of those covariances."""
    xx, xy, yy = _gathered(time)
    if xx == 0:
        return 0.0, 0.0, 0.0
    return np.sqrt(xx), xy / np.sqrt(xx), np.sqrt(yy - xy * xy / xx)


@kernel
def second_order_ends(
    key: int, numbers: np.ndarray, times: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """(rings, 2, 2 filters): each filter's x and y at each ring's start and stop."""
    ends, kicks = np.empty((numbers.size, 2, 2 * rate.size)), np.empty(4 * rate.size)
    for r in range(numbers.size):
        fill_normal(key, numbers[r], kicks)
        for j in range(rate.size):
            gap = max(times[r, 0] - times[r - 1, 1], 0.0) if r else np.inf
            x, y = (ends[r - 1, 1, 2 * j], ends[r - 1, 1, 2 * j + 1]) if r else (0.0, 0.0)
            for side, wait in enumerate((gap, times[r, 1] - times[r, 0])):
                time = min(rate[j] * wait, _FORGOTTEN)
                (a, b, c), memory = _kick_sizes(time), np.exp(-time)
                first, second = kicks[4 * j + 2 * side], kicks[4 * j + 2 * side + 1]
                x, y = memory * x + a * first, memory * (y + time * x) + b * first + c * second
                ends[r, side, 2 * j], ends[r, side, 2 * j + 1] = x, y
    return ends


@kernel
def second_order_path(
    key: int, j: int, ends: np.ndarray, duration: float, steps: int
) -> np.ndarray:
    """Filter j's y at steps + 1 even times, given one ring's `ends`."""
    path, kicks, step = np.empty(steps + 1), np.empty(2 * steps), duration / steps
    fill_normal(key, j, kicks)
    (a, b, c), memory = _kick_sizes(min(step, _FORGOTTEN)), np.exp(-step)
    x, y = ends[0, 2 * j], ends[0, 2 * j + 1]
    path[0] = y
    for k in range(steps):
        first, second = kicks[2 * k], kicks[2 * k + 1]
        x, y = memory * x + a * first, memory * (y + step * x) + (b * first + c * second)
        path[k + 1] = y
    # Adding the regression of each point on the miss conditions the free path on its end, exactly.
    miss_x, miss_y = ends[1, 2 * j] - x, ends[1, 2 * j + 1] - y
    xx, xy, yy = _gathered(min(duration, _FORGOTTEN))
    determinant = xx * yy - xy * xy
    pull_x = (yy * miss_x - xy * miss_y) / determinant
    pull_y = (xx * miss_y - xy * miss_x) / determinant
    for back in range(int(min(steps, _FORGOTTEN / step + 1))):
        _, xy, yy = _gathered(min((steps - back) * step, _FORGOTTEN))
        left = back * step
        path[steps - back] += np.exp(-left) * (xy * (pull_x + left * pull_y) + yy * pull_y)
    return path
