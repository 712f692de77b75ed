"""Noise that neighbouring samples share, as a slow detector or a read-out's filter leaves it."""

import numpy as np

from polkapix.rings.rings import LAGS

# The lags from this one on show the drifts, and nothing of the filter.
_LATE = 5
REACH = LAGS[_LATE]
_LEAST_RINGS = 4
_SIGNIFICANT, _LEAST_RISE = 5.0, 0.15


def autocovariance(table: np.ndarray) -> np.ndarray | None:
    """Of these rings' noise less its drifts, at the lags below REACH; None if it is white.

    The rings' `scatter` is the variance less the autocovariance. A filter makes it rise quickly
    and then level off, while under 1/f noise it goes on rising at least as the lag's logarithm.
    """
    table = table[(table["scatter_count"] > 0).all(axis=1) & (table["hits"] > 0)]
    if len(table) < _LEAST_RINGS:
        return None
    lags, weight = np.array(LAGS, float), table["scatter_count"] / table["scatter_count"].sum(0)
    scatter = (weight * table["scatter"]).sum(axis=0)
    # The rings' departures give the error of any sum over lags; few rings may agree by chance.
    departures = weight * (table["scatter"] - scatter)
    least_error = scatter[0] / np.sqrt(table["scatter_count"][:, 0].sum())

    def deviation(combination: np.ndarray) -> float:
        error = max(float(np.linalg.norm(departures @ combination)), least_error)
        return float(combination @ scatter / error)

    at = np.eye(lags.size)
    late_slope = (at[-1] - at[_LATE]) / np.log(lags[-1] / lags[_LATE])
    if not late_slope @ scatter > 0:
        late_slope = 0 * late_slope
    rises = [at[k] - at[0] - late_slope * np.log(lags[k]) for k in range(1, _LATE)]
    if not any(
        deviation(r) > _SIGNIFICANT and r @ scatter > _LEAST_RISE * scatter[0] for r in rises
    ):
        return None

    # The plateau starts at the first lag that lies on the line through the later ones.
    for first in range(1, _LATE + 1):
        line = np.zeros((2, lags.size))
        line[:, first:] = np.linalg.pinv(np.vander(lags[first:], 2))
        if deviation(line[0]) < 2:
            line[0], line[1, first:] = 0, 1 / (lags.size - first)
        if deviation(line[1] + lags[first] * line[0] - at[first]) < 2:
            break
    drift, variance = line @ scatter
    shared = (variance + drift * lags - scatter) * (lags < lags[first])
    return np.interp(np.arange(REACH), [0, *lags], [variance, *shared])


def share_in_one_pixel(distance: np.ndarray, nside: int) -> np.ndarray:
    """The chance that two points so many rad apart fall in one pixel, taken to be a square."""
    ratio = distance / (np.sqrt(np.pi / 3) / nside)
    beyond = ratio.clip(1, np.sqrt(2))
    corners = np.pi - 2 - beyond**2 + 4 * (np.sqrt(beyond**2 - 1) - np.arccos(1 / beyond))
    return np.where(ratio <= 1, 1 - ratio * (4 - ratio) / np.pi, corners.clip(0) / np.pi)
