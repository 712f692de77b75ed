"""Timelines in FITS tables under any names: the `fits` format, and the base of the others."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polkapix.config.inputs import ColumnNames, HduNames, TimelineFiles
from polkapix.errors import PolkapixError, listing, prefixed
from polkapix.formats.facts import agreed_convention, agreed_frame, agreed_unit, stated_frequency
from polkapix.formats.fits_files import open_fits
from polkapix.formats.tables import FitsTable, fits_tables, position_of, required_position
from polkapix.readers.adapter import (
    Adapter,
    Column,
    Samples,
    StoredVelocity,
    Stream,
    detector_position,
    named_like_plate,
    rejected,
    undeclared_plate,
)
from polkapix.readers.clock import check_same_scale, column_clock, same_origin_keywords
from polkapix.readers.statements import Stated
from polkapix.readers.velocities import km_s_columns
from polkapix.timelines.precision import check_angle_precision, check_time_precision
from polkapix.units import RADIANS, standard_name

_DETECTOR = "{detector}"
_NO_VELOCITY = (
    "give timelines.velocity_table or timelines.ephemeris: l2, or set timelines.dipole to solar "
    "or none if the signal holds no orbital dipole"
)


@dataclass(frozen=True)
class Layout:
    """A format's names, and what holds where neither a file nor the settings say otherwise."""

    hdus: HduNames
    columns: ColumnNames
    psi_includes_angle: bool
    origin_mjd: float | None = None
    time_unit: str | None = None
    angle_unit: str | None = None
    convention: str | None = None


class TableFile:
    def __init__(self, path: str, tables: list[FitsTable]) -> None:
        self.path, self._tables = path, tables
        self._names = [table.name for table in tables]
        self._folded_names = {name.casefold() for name in self._names}

    def table(self, name: str, cure: str) -> FitsTable:
        return self._tables[required_position(name, self._names, self.path, "HDU", cure)]

    def detectors(self, template: str, column: str) -> list[str]:
        """The names that can stand for {detector} in the names of a table and of its column."""
        found = []
        for table in self._tables:
            if _DETECTOR in template:
                names = _fillings(template, [table.name])
                found += [name for name in names if table.has(column.replace(_DETECTOR, name))]
            elif table.name.casefold() == template.casefold():
                found += _fillings(column, table.names)
        return found

    def holds(self, template: str, detector: str, column: str) -> bool:
        """What is named for no detector is left to be asked for, and named if it is missing."""
        if _DETECTOR in template:
            return template.replace(_DETECTOR, detector).casefold() in self._folded_names
        own = column.replace(_DETECTOR, detector)
        return own == column or self.table(template, "correct timelines.hdus").has(own)

    def detector_table(self, template: str, detector: str, column: str) -> FitsTable:
        name = template.replace(_DETECTOR, detector)
        own = column.replace(_DETECTOR, detector)
        if _DETECTOR in template and position_of(name, self._names, self.path, "HDU") is None:
            present = [table.name for table in self._tables if table.has(own)] or self._names
            detector_position(self.path, name, present)
        table = self.table(name, "correct timelines.hdus")
        if _DETECTOR not in template and _DETECTOR in column and not table.has(own):
            raise PolkapixError(
                f"{table.where}: no column {own} (present: {listing(table.names, 40)}): "
                "correct the detector's name or timelines.columns, or leave the detector out"
            )
        return table


def _fillings(template: str, names: list[str]) -> list[str]:
    if _DETECTOR not in template:
        return []
    pattern = "(.+)".join(map(re.escape, template.split(_DETECTOR)))
    return [match[1] for name in names if (match := re.fullmatch(pattern, name, re.IGNORECASE))]


@contextmanager
def open_tables(path: str) -> Iterator[TableFile]:
    with open_fits(path) as fits:
        yield TableFile(path, fits_tables(path, fits))


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    layout = Layout(
        settings.hdus or HduNames(),
        settings.columns or ColumnNames(),
        psi_includes_angle=bool(settings.psi_includes_angle),
    )
    with open_tables(source[0]) as file:
        yield FitsAdapter(settings, layout, file, file)


class FitsAdapter(Adapter):
    def __init__(
        self, settings: TimelineFiles, layout: Layout, signals: TableFile, pointings: TableFile
    ) -> None:
        self.settings, self.layout = settings, layout
        self.signals, self.pointings = signals, pointings
        self.path = signals.path
        self.time_table = signals.table(layout.hdus.time, self.cure("hdus.time"))
        self.time_table.index(layout.columns.time, self.cure("columns.time"))
        self.samples = self.time_table.rows
        self.clock = column_clock(
            self.time_table,
            layout.columns.time,
            "timelines",
            settings.time_unit,
            settings.time_origin_mjd,
            default_unit=layout.time_unit,
            default_origin_mjd=layout.origin_mjd,
        )

    def cure(self, key: str) -> str:
        if self.settings.format == "fits":
            return f"name it in timelines.{key}"
        return "check timelines.format; format: fits takes your own names"

    def times(self, rows: slice) -> np.ndarray:
        (stored,) = self.time_table.scalars([self.layout.columns.time], rows)
        with prefixed(self.path):
            check_time_precision(stored)
        return self.clock.seconds(stored)

    def shared_flags(self, rows: slice) -> np.ndarray:
        name = str(self.layout.columns.shared_flag)
        self.time_table.index(name, self.cure("columns.shared_flag"))
        return self.time_table.scalars([name], rows)[0]

    @property
    def has_rings(self) -> bool:
        """A column that the user has named must be there."""
        name = self.layout.columns.ring
        return name != "RING" or self.time_table.has(name)

    def rings(self, rows: slice) -> np.ndarray:
        name, table = self.layout.columns.ring, self.time_table
        cure = "give timelines.ring_table or ring_duration_s, or destriping.baseline_s"
        table.index(name, f"without ring numbers, {cure}")
        ring = table.scalars([name], rows)[0]
        if ring.dtype.kind == "f" and not (np.isfinite(ring) & (ring == ring.round())).all():
            raise PolkapixError(f"{table.where}: {name} must hold whole numbers, -1 outside rings")
        return ring.astype(np.int64)

    def velocity(self, rows: slice) -> StoredVelocity:
        return self._velocity

    @cached_property
    def _velocity(self) -> StoredVelocity:
        settings = self.settings
        table = self.signals.table(self.layout.hdus.velocity, _NO_VELOCITY)
        time_name, *components = self.layout.columns.velocity
        for name in self.layout.columns.velocity:
            table.index(name, self.cure("columns.velocity"))
        shares_origin = same_origin_keywords(table, self.time_table)
        clock = column_clock(
            table,
            time_name,
            "timelines",
            None,
            settings.time_origin_mjd if shares_origin else None,
            default_unit=self.clock.unit,
            default_origin_mjd=self.clock.origin_mjd,
        )
        clock = replace(clock, origin_mjd=self.clock.origin_mjd) if shares_origin else clock
        check_same_scale(table.where, clock, "the samples", self.clock)
        return StoredVelocity(
            table.where,
            clock.seconds(table.numbers(time_name)),
            km_s_columns(
                table, components, "timelines.velocity_unit", settings.velocity_unit, "km/s"
            ),
            agreed_frame(
                table.where, table.header, "timelines.velocity_frame", settings.velocity_frame
            ),
        )

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self.signals.detectors(self.layout.hdus.signal, self.layout.columns.signal)

    def holds(self, detector: str) -> bool:
        hdus, columns = self.layout.hdus, self.layout.columns
        return self.signals.holds(hdus.signal, detector, columns.signal) and self.pointings.holds(
            hdus.pointing or hdus.signal, detector, columns.latitude or columns.theta
        )

    def stated(self, detector: str) -> Stated:
        column = self.layout.columns.signal
        table = self.signals.detector_table(self.layout.hdus.signal, detector, column)
        unit = table.unit(column.replace(_DETECTOR, detector))
        return Stated(unit, frequency_ghz=stated_frequency(table.header))

    def stream(self, detector: str, angle: float | None) -> Stream:
        return _FitsStream(self, detector, angle)


class _FitsStream(Stream):
    def __init__(self, adapter: FitsAdapter, detector: str, angle: float | None) -> None:
        self._adapter, self._detector = adapter, detector
        settings, layout = adapter.settings, adapter.layout
        hdus, columns = layout.hdus, layout.columns
        colatitude = "latitude" if columns.latitude else "theta"
        signals = adapter.signals.detector_table(hdus.signal, detector, columns.signal)
        pointing = adapter.pointings.detector_table(
            hdus.pointing or hdus.signal, detector, getattr(columns, colatitude)
        )
        self._signals, self._pointing = signals, pointing
        for table in (signals, pointing):
            if table.rows != adapter.samples:
                raise PolkapixError(
                    f"{table.where}: has {table.rows} rows, but {adapter.time_table.where} has "
                    f"{adapter.samples}: give one row for each time"
                )
        self._signal_names = [self._column(signals, "signal")]
        if columns.flag:
            self._signal_names.append(self._column(signals, "flag"))
        elif signals.has("FLAG"):
            self._signal_names.append("FLAG")
        else:
            self._check_no_flags(signals)
        if columns.shared_flag:
            self._column(adapter.time_table, "shared_flag")
        self._angle_names = [self._column(pointing, key) for key in (colatitude, "phi", "psi")]
        self._radians = [self._radians_per_unit(pointing, name) for name in self._angle_names]

        where, header = pointing.where, pointing.header
        self.frame = agreed_frame(where, header, "timelines.frame", settings.frame)
        convention = agreed_convention(
            where, header, "timelines.convention", settings.convention, layout.convention
        )
        self._psi_sign = -1.0 if convention == "iau" else 1.0
        self.unit = signals.unit(self._signal_names[0])
        self._angle = 0.0 if layout.psi_includes_angle else angle
        if self._angle is None:
            raise PolkapixError(
                f"{where}: PSI lacks the detector's angle (timelines.psi_includes_angle is false), "
                f"and {detector} has none: give its angle_deg"
            )
        self._tables = (signals, pointing, adapter.time_table)
        self._plate = self._plate_angle(settings.plate_field, angle)
        if settings.hwp_angle is None:
            self.warnings += undeclared_plate(named_like_plate(self._names()))

    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for table in self._tables for name in table.names))

    def _find(self, name: str, setting: str) -> tuple[FitsTable, str]:
        own = name.replace(_DETECTOR, self._detector)
        if (table := next((table for table in self._tables if table.has(own)), None)) is None:
            raise PolkapixError(
                f"{self._signals.where}: no column {own} (present: {listing(self._names(), 40)}): "
                f"add it, or correct {setting}"
            )
        return table, own

    def column(self, name: str) -> Column:
        table, own = self._find(name, "the template's column")
        return Column(table.unit(own), lambda rows: table.scalars([own], rows)[0])

    def _plate_angle(self, name: str | None, angle: float | None) -> Column | None:
        """From the polarizer, and COSMO."""
        if name is None:
            return None
        table, own = self._find(name, "timelines.hwp_angle")
        if angle is None:
            raise PolkapixError(
                f"{table.where}: the sky sees ψ + 2 ({own} − angle_deg), and {self._detector} has "
                f"no angle_deg: give it, as 0 if {own} counts from this detector's polarizer"
            )
        scale, sign = self._radians_per_unit(table, own), self._psi_sign
        return Column(
            "rad",
            lambda rows: (
                sign * (self._in_radians(own, table.scalars([own], rows)[0], scale) - angle)
            ),
        )

    def _in_radians(self, name: str, stored: np.ndarray, scale: float) -> np.ndarray:
        with prefixed(self._adapter.path):
            check_angle_precision(name, stored, scale)
        return np.multiply(stored, scale, dtype=np.float64)

    def _column(self, table: FitsTable, key: str) -> str:
        name = getattr(self._adapter.layout.columns, key).replace(_DETECTOR, self._detector)
        table.index(name, self._adapter.cure(f"columns.{key}"))
        return name

    def _check_no_flags(self, table: FitsTable) -> None:
        adapter = self._adapter
        if adapter.settings.flag_bits == []:
            return
        flag_like = [name for name in table.names if "flag" in name.lower()]
        shared = (adapter.layout.columns.shared_flag or "").lower()
        if adapter.settings.flag_bits or any(name.lower() != shared for name in flag_like):
            cure = f"{adapter.cure('columns.flag')}, or set timelines.flag_bits to []"
            table.index("FLAG", cure)

    def _radians_per_unit(self, table: FitsTable, name: str) -> float:
        adapter = self._adapter
        units = [table.unit(name), *map(self._pointing.unit, self._angle_names)]
        unit = agreed_unit(
            f"{table.where}, column {name}",
            units[0],
            RADIANS,
            "timelines.angle_unit",
            adapter.settings.angle_unit,
            # Beside an angle in degrees, one without a unit could be in either.
            None if any(standard_name(u) == "deg" for u in units) else adapter.layout.angle_unit,
        )
        return RADIANS[unit]

    def read(self, rows: slice) -> Samples:
        adapter = self._adapter
        settings, columns = adapter.settings, adapter.layout.columns
        if self._signals is self._pointing:
            stored = self._signals.scalars(self._angle_names + self._signal_names, rows)
        else:
            stored = self._pointing.scalars(self._angle_names, rows)
            stored += self._signals.scalars(self._signal_names, rows)
        theta, phi, psi = map(self._in_radians, self._angle_names, stored, self._radians)
        if columns.latitude:
            theta = np.pi / 2 - theta
        # In single precision, π rounds to a little more than π.
        np.copyto(theta, theta.clip(0, np.pi), where=np.abs(theta - np.pi / 2) < np.pi / 2 + 2e-7)
        flag = np.zeros(theta.size, bool)
        if stored[4:]:
            flag |= rejected(self._signals.where, stored[4], settings.flag_bits)
        if columns.shared_flag:
            name = self._column(adapter.time_table, "shared_flag")
            shared = adapter.time_table.scalars([name], rows)[0]
            flag |= rejected(adapter.time_table.where, shared, settings.shared_flag_bits)
        turn = self._plate.read(rows) if self._plate else None
        return Samples(stored[3], theta, phi, self._psi_sign * (psi + self._angle), flag, turn)
