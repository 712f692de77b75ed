"""Where in its orbit the satellite was during each ring."""

from functools import cache

import numpy as np

from polkapix.errors import PolkapixError
from polkapix.model.entry_table import EntryTable
from polkapix.model.views import TableView
from polkapix.rings.ringset import RingList
from polkapix.sphere.ephemeris import DAY_S, YEAR_S, l2_orbit
from polkapix.sphere.frames import rotation
from polkapix.sphere.pixels import pixel_centres, pixel_count
from polkapix.sphere.solar import SPEED_OF_LIGHT_KM_S, T_CMB

# An orbit about L2 moves the velocity by as much as this many days do.
_SAME_DATE_DAYS = 2
# Of the orbital dipole's r.m.s., beside what the pixels' size explains.
_MOST_MISFIT = 0.1
_FITTED_PIXELS = 2000
# In (km/s)²: what rounding leaves of no velocity.
_AT_REST = 1e-2
_DATES = "If the dates are right and the satellite is near the Earth, set observer: dates"


def observer_longitudes(ring_list: RingList, shift_s: float = 0.0) -> np.ndarray:
    """By ring, in the ecliptic and from the Sun, if the true dates are that much later."""
    x, y, _ = _on_orbit(_middles(ring_list) + shift_s, 0).T
    return np.arctan2(y, x)


def date_shift(entries: EntryTable, frame: str) -> float:
    """What brings the rings' times to dates at which L2 has their velocity, in s.

    Times may count from any origin, so only the orbital dipole can vouch for the season.
    """
    count, stride = len(entries.ring_list), pixel_count(entries.nside) // _FITTED_PIXELS | 1
    to_ecliptic = rotation(frame, "ecliptic")

    def sums(view: TableView) -> np.ndarray:
        pixels, bounds = view.pixel_runs
        chosen, sizes = pixels % stride == 0, np.diff(bounds)
        some = np.flatnonzero(np.repeat(chosen, sizes))
        centres = to_ecliptic @ pixel_centres(pixels[chosen], view.nside)
        x, y, _ = np.repeat(centres, sizes[chosen], axis=1)
        km_s = view.moving[some] * (SPEED_OF_LIGHT_KM_S / T_CMB)
        products = km_s * km_s, km_s * x, km_s * y, x * x, x * y, y * y
        return np.array([np.bincount(view.ring_row[some], each, count) for each in products])

    if not (entries.has_dipole and (found := entries.total(sums))[0].max() > _AT_REST):
        raise PolkapixError(f"the timelines have no orbital velocity to tell the season. {_DATES}")
    # Rings of one day share a velocity.
    days, day = np.unique(np.rint(_middles(entries.ring_list) / DAY_S), return_inverse=True)
    power, mx, my, xx, xy, yy = (np.bincount(day, each) for each in found)
    shifts = np.arange(-183, 184)
    vx, vy, _ = _on_orbit((days + shifts[:, None]) * DAY_S, 1).transpose(2, 0, 1)
    misfit = power - 2 * (vx * mx + vy * my) + vx * vx * xx + 2 * vx * vy * xy + vy * vy * yy
    best = np.argmin(misfit := misfit.sum(axis=1))
    if misfit[best] > (_MOST_MISFIT + 0.6 / entries.nside) ** 2 * power.sum():
        raise PolkapixError(
            "the velocity does not follow the Earth's orbit, so it does not tell the season: check "
            f"its frame and unit, and that times are in seconds. {_DATES}"
        )
    return 0.0 if abs(shifts[best]) <= _SAME_DATE_DAYS else float(shifts[best] * DAY_S)


def _middles(ring_list: RingList) -> np.ndarray:
    return (ring_list.table["start"] + ring_list.table["stop"]) / 2


def _on_orbit(time: np.ndarray, which: int) -> np.ndarray:
    """One of `l2_orbit`'s vectors, from one year of it, which the others repeat closely enough."""
    nodes, vectors = _one_year()
    each = vectors[which].T
    return np.stack([np.interp(time % YEAR_S, nodes, values) for values in each], axis=-1)


@cache
def _one_year() -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    nodes = np.linspace(0, YEAR_S, 123)
    return nodes, l2_orbit(nodes)
