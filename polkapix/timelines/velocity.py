"""The satellite's orbital velocity as a table in time."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.sphere.ephemeris import DAY_S, l2_orbit
from polkapix.sphere.frames import frame_named, largest_length, rotation
from polkapix.timelines.quantities import in_unit

MAX_ORBITAL_SPEED_KM_S = 100.0
# Slower than this is not barycentric, or is in another unit: L2 moves at 30 km/s.
MIN_ORBITAL_SPEED_KM_S = 5.0
_MAX_ROW_SPACING_S = 16 * DAY_S
# Straight lines between daily rows would shorten the velocity, and bias gains, by 2.5e-5.
_LINEAR_SPACING_S = 1800.0


@dataclass(frozen=True)
class Velocity:
    """Barycentric velocity without the Sun's motion: `time` is (n,), `km_s` is (n, 3)."""

    time: np.ndarray
    km_s: np.ndarray
    frame: str

    def __post_init__(self) -> None:
        time = np.ascontiguousarray(in_unit("the velocity's time", self.time, "s"), np.float64)
        km_s = np.ascontiguousarray(in_unit("velocity", self.km_s, "km/s"), np.float64)
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "km_s", km_s)
        object.__setattr__(self, "frame", frame_named(self.frame))
        if time.ndim != 1 or not time.size or km_s.shape != (time.size, 3):
            raise PolkapixError(f"velocity must have 3 components at each time, not {km_s.shape}")
        if not (np.isfinite(time).all() and np.isfinite(speed := largest_length(km_s))):
            raise PolkapixError("the velocity holds NaN or infinite values: remove those rows")
        if (time[1:] <= time[:-1]).any():
            raise PolkapixError("the velocity's times must increase: sort them and drop repeats")
        _check_speed(speed)

    def check_covers(self, samples: np.ndarray) -> None:
        """`samples` are increasing times. Rows may have long gaps where the samples do too."""
        time, start, stop = self.time, samples[0], samples[-1]
        slack = min(np.diff(time[:2]).sum(), np.diff(time[-2:]).sum(), DAY_S)
        if start < time[0] - slack or stop > time[-1] + slack:
            raise PolkapixError(
                f"the velocity covers times {time[0]:.0f} to {time[-1]:.0f} s, but the samples run "
                f"from {start:.0f} to {stop:.0f} s: extend it, or check its time unit and origin"
            )
        time = time[self._rows(start, stop)]
        for gap in np.flatnonzero(np.diff(time) > _MAX_ROW_SPACING_S):
            if np.ptp(np.searchsorted(samples, [time[gap] + DAY_S, time[gap + 1] - DAY_S])):
                days = (time[gap + 1] - time[gap]) / DAY_S
                raise PolkapixError(
                    f"the velocity has rows {days:.0f} days apart: give one every few days"
                )

    def between(self, start: float, stop: float, frame: str) -> "Velocity":
        """Rows that span [start, stop] in `frame`, close enough to interpolate linearly."""
        rows = self._rows(start, stop)
        time, km_s = self.time[rows], self.km_s[rows]
        spacing = np.diff(time)
        wide = (spacing > _LINEAR_SPACING_S) & (spacing <= _MAX_ROW_SPACING_S)
        if wide.any():
            # A grid fixed in time gives every chunk of a timeline the same values.
            step = _LINEAR_SPACING_S / 3
            grid = step * np.arange(np.floor(start / step), np.floor(stop / step) + 2)
            grid = grid[wide[np.clip(np.searchsorted(time, grid) - 1, 0, wide.size - 1)]]
            grid = grid[time[np.searchsorted(time, grid).clip(max=time.size - 1)] != grid]
            places, added = (
                np.searchsorted(time, grid),
                cubic_interpolation(self.time, self.km_s, grid),
            )
            time, km_s = np.insert(time, places, grid), _with_rows(km_s, places, added)
        if (frame := frame_named(frame)) != self.frame:
            km_s = km_s @ rotation(self.frame, frame).T
        # There may be a row for each sample, and these have been checked.
        part = copy(self)
        vars(part).update(time=time, km_s=km_s, frame=frame)
        return part

    def _rows(self, start: float, stop: float) -> slice:
        first = max(int(np.searchsorted(self.time, start, "right")) - 1, 0)
        last = int(np.searchsorted(self.time, stop)) + 1
        return slice(min(first, max(self.time.size - 2, 0)), max(last, 2))


def _with_rows(table: np.ndarray, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`np.insert` along the first axis, by whole runs of rows, which is much faster."""
    cuts, firsts = np.unique(places, return_index=True)
    pairs = zip(np.split(rows, firsts), np.split(table, cuts), strict=True)
    return np.concatenate([part for pair in pairs for part in pair])


def _check_speed(speed: float) -> None:
    if speed > 10 * MAX_ORBITAL_SPEED_KM_S:
        raise PolkapixError(f"the velocity reaches {speed:.3g} km/s: is it in m/s? State its unit")
    if speed > MAX_ORBITAL_SPEED_KM_S:
        raise PolkapixError(
            f"the velocity reaches {speed:.0f} km/s, so it includes the Sun's motion (370 km/s): "
            "give the orbital velocity alone, about 30 km/s"
        )
    if 0 < speed < MIN_ORBITAL_SPEED_KM_S:
        raise PolkapixError(
            f"the velocity reaches only {speed:.3g} km/s, not the 30 km/s of an orbit round the "
            "Sun: give it relative to the barycentre and in km/s (not in au/day or as v/c), or "
            "as zero if the signal holds the solar dipole alone"
        )


def cubic_interpolation(x: np.ndarray, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Lagrange interpolation through the four nearest rows.

    scipy's `CubicSpline` would cost each job 0.5 s to import, and take three times as long. Its
    values also depend on every row, so chunks with tables of their own would differ, by 1e-9.
    """
    order = min(4, x.size)
    nodes = np.clip(np.searchsorted(x, at) - 2, 0, x.size - order) + np.arange(order)[:, None]
    result = np.zeros((at.size, rows.shape[1]))
    for i, node in enumerate(nodes):
        others = x[np.delete(nodes, i, axis=0)]
        result += np.prod((at - others) / (x[node] - others), axis=0)[:, None] * rows[node]
    return result


def l2_velocity(start: float, stop: float) -> Velocity:
    """The L2 point's velocity on whole days around [start, stop], in seconds since J2000."""
    time = DAY_S * np.arange(np.floor(start / DAY_S) - 2, np.ceil(stop / DAY_S) + 3)
    return Velocity(time, l2_orbit(time)[1], "ecliptic")
