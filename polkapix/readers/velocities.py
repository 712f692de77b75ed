"""The orbital velocity, from wherever the settings say it is."""

import re
from collections.abc import Sequence

import numpy as np

from polkapix.config.inputs import TimelineFiles, VelocityTable
from polkapix.errors import PolkapixError
from polkapix.formats.facts import agreed_frame, agreed_unit
from polkapix.formats.tables import Table, open_table
from polkapix.readers.adapter import Adapter, StoredVelocity
from polkapix.readers.clock import Clock, mjd_text, table_clock
from polkapix.sphere.ephemeris import DAY_S
from polkapix.sphere.frames import rotation
from polkapix.sphere.solar import solar_velocity
from polkapix.timelines.velocity import (
    MAX_ORBITAL_SPEED_KM_S,
    MIN_ORBITAL_SPEED_KM_S,
    Velocity,
    l2_velocity,
)
from polkapix.units import KM_S

_EPHEMERIS_RANGE_S = 100 * 365.25 * DAY_S


class Velocities:
    """Gives each chunk its velocity, and reads a table only once."""

    def __init__(self, settings: TimelineFiles) -> None:
        self._settings = settings
        self._tables: dict[Clock, tuple[str, Velocity]] = {}

    def covering(self, adapter: Adapter, rows: slice, time: np.ndarray) -> Velocity | None:
        settings = self._settings
        start, stop = float(time.min()), float(time.max())
        if settings.dipole == "none":
            return None
        if settings.dipole == "solar":
            days = DAY_S * np.arange(np.floor(start / DAY_S), np.floor(stop / DAY_S) + 2)
            return Velocity(days, np.zeros((days.size, 3)), "ecliptic")
        if settings.ephemeris:
            if max(-start, stop) > _EPHEMERIS_RANGE_S:
                raise PolkapixError(
                    f"{adapter.path}: starts at {mjd_text(start)}, but the ephemeris covers the "
                    "years 1900 to 2100: check timelines.time_origin_mjd and the time unit"
                )
            return l2_velocity(start, stop)
        if settings.velocity_table:
            if adapter.clock not in self._tables:
                stored = _read_velocity_table(settings.velocity_table, adapter.clock)
                self._tables[adapter.clock] = stored.where, self._orbital(stored)
            where, velocity = self._tables[adapter.clock]
        else:
            stored = adapter.velocity(rows)
            where, velocity = stored.where, self._orbital(stored)
        try:
            velocity.check_covers(time)
        except PolkapixError as error:
            samples = "" if where.startswith(adapter.path) else f", for {adapter.path}"
            raise PolkapixError(f"{where}{samples}: {error}") from None
        return velocity

    def table_ends(self) -> set[float]:
        """When the table ends, by each clock that it has been read with."""
        return {velocity.time[-1] for _, velocity in self._tables.values()}

    def _orbital(self, stored: StoredVelocity) -> Velocity:
        km_s, key = stored.km_s, "timelines.subtract_solar_velocity"
        if solar := self._settings.subtract_solar_velocity:
            values = (solar.speed_km_s, solar.longitude_deg, solar.latitude_deg)
            km_s = km_s - solar_velocity(values, stored.frame)
        speed = np.linalg.norm(km_s, axis=1).max(initial=0)
        if MAX_ORBITAL_SPEED_KM_S < speed <= 10 * MAX_ORBITAL_SPEED_KM_S:
            raise PolkapixError(
                f"{stored.where}: the velocity reaches {speed:.0f} km/s once {key} is applied: "
                "check that it includes the Sun's motion, and its frame"
                if solar
                else f"{stored.where}: the velocity reaches {speed:.0f} km/s, so it includes the "
                f"Sun's motion: give the orbital velocity alone, or state the Sun's in {key}"
            )
        if 0 < speed < MIN_ORBITAL_SPEED_KM_S:
            raise PolkapixError(
                f"{stored.where}: the velocity reaches only {speed:.3g} km/s, not the 30 km/s of "
                "an orbit round the Sun: give it relative to the barycentre and check its unit, "
                "or set timelines.dipole to solar or none if the signal holds no orbital dipole"
            )
        try:
            return Velocity(stored.time, km_s, stored.frame)
        except PolkapixError as error:
            raise PolkapixError(f"{stored.where}: {error}") from None


def km_s_columns(
    table: Table, names: Sequence[str], key: str, unit: str | None, default: str | None
) -> np.ndarray:
    """(n, 3) in km/s. A component with no unit has that of the others."""
    shared = next((table.unit(name) for name in names if table.unit(name)), "")
    components = []
    for name in names:
        where = f"{table.where}, column {name}"
        stored = agreed_unit(where, table.unit(name) or shared, KM_S, key, unit, default)
        components.append(table.numbers(name) * KM_S[stored])
    return np.column_stack(components)


def _read_velocity_table(settings: VelocityTable, timelines: Clock) -> StoredVelocity:
    section = "timelines.velocity_table"
    time_name, *components = settings.columns
    with open_table(settings.file, components[0], settings.hdu) as table:
        for name in settings.columns:
            table.index(name, f"name the time and the three components in {section}.columns")
        clock = table_clock(table, time_name, section, settings, timelines)
        time = clock.seconds(table.numbers(time_name))
        # A wrong guess of km/s cannot pass the checks on the speed.
        km_s = km_s_columns(table, components, f"{section}.unit", settings.unit, "km/s")
        frame = settings.frame or _described_frame(table.comments, km_s)
        frame = agreed_frame(table.where, table.header, f"{section}.frame", frame)
    order = np.argsort(time)
    return StoredVelocity(table.where, time[order], km_s[order], frame)


def _described_frame(comments: str, km_s: np.ndarray) -> str | None:
    """A comment such as `in equatorial axes`, believed if it puts the orbit in the ecliptic."""
    named = set(re.findall("galactic|ecliptic|equatorial", comments.lower()))
    if len(named) != 1:
        return None
    frame = named.pop()
    if not re.search(rf"\bin (the )?{frame} (axes|frame|coordinates)", comments.lower()):
        return None
    out_of_plane = np.abs(km_s @ rotation(frame, "ecliptic")[2])
    return frame if (out_of_plane <= 0.05 * np.linalg.norm(km_s, axis=1)).all() else None
