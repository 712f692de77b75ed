"""TOAST 3 observations, as `SaveHDF5` writes them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, prefixed
from polkapix.formats.tables import required_position
from polkapix.readers import hdf5
from polkapix.readers.adapter import (
    Adapter,
    Column,
    Samples,
    StoredVelocity,
    Stream,
    detector_position,
    named_like_plate,
    no_flags,
    rejected,
    summed,
    undeclared_plate,
)
from polkapix.readers.attitude import angles_of, product
from polkapix.readers.clock import UNIX_ORIGIN_MJD, Clock
from polkapix.readers.statements import Stated
from polkapix.readers.toast_compression import detector_data
from polkapix.timelines.precision import check_time_precision
from polkapix.units import RADIANS, gigahertz, standard_name

_TURN_SAMPLES = 256


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    with hdf5.open_hdf5(source[0]) as file:
        yield _Observation(settings, source[0], file)


class _Observation(Adapter):
    def __init__(self, settings: TimelineFiles, path: str, file: Any) -> None:
        self.settings, self.path, self.file = settings, path, file
        self._times = hdf5.member(path, file, "shared/times", "check timelines.format")
        self.samples = len(self._times)
        origin = settings.time_origin_mjd
        self.clock = Clock("s", UNIX_ORIGIN_MJD if origin is None else origin)
        self.frame = str(settings.frame)
        self.names = hdf5.json_attribute(path, file, "observation_detectors")
        name = settings.plate_field
        if settings.hwp_angle is None and "shared/hwp_angle" in file:
            name = "hwp_angle"
        cure = "name it in SaveHDF5's shared, or correct timelines.hwp_angle"
        self.plate = None if name is None else self.shared(name, (), cure)

    @cached_property
    def plate_candidates(self) -> list[str]:
        """Shared fields that are named like a plate's angle, or that turn as one does."""
        fields = {
            name: data
            for name, data in self.file["shared"].items()
            if name != "times" and getattr(data, "shape", None) == (self.samples,)
        }
        turning = [name for name, data in fields.items() if _turns_steadily(data[:_TURN_SAMPLES])]
        return list(dict.fromkeys(turning + named_like_plate(fields)))

    def shared(self, name: str, width: tuple[int, ...], cure: str) -> Any:
        dataset = hdf5.member(self.path, self.file, f"shared/{name}", cure)
        return hdf5.check_shape(self.path, dataset, (self.samples, *width))

    def times(self, rows: slice) -> np.ndarray:
        with prefixed(self.path):
            check_time_precision(stored := self._times[rows])
        return self.clock.seconds(stored)

    def shared_flags(self, rows: slice) -> np.ndarray:
        return self.shared("flags", (), "name it in SaveHDF5's shared")[rows]

    def intervals(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        cure = "correct timelines.ring_intervals"
        start, stop = hdf5.member(self.path, self.file, f"intervals/{name}", cure)[:]
        # In TOAST, an interval that stops at the last sample includes it.
        stop = np.where(stop >= self._times[-1], stop + 1e-3, stop)
        return self.clock.seconds(start), self.clock.seconds(stop)

    def velocity(self, rows: slice) -> StoredVelocity:
        cure = "give timelines.velocity_table or ephemeris, or set timelines.dipole"
        km_s = self.shared("velocity", (3,), cure)[rows]
        return StoredVelocity(f"{self.path}, shared/velocity", self.times(rows), km_s, self.frame)

    @cached_property
    def focalplane(self) -> np.ndarray:
        return hdf5.member(self.path, self.file, "instrument/focalplane", "save it with TOAST 3")[:]

    @cached_property
    def _focalplane_names(self) -> list[str]:
        return [each.decode() for each in self.focalplane["name"]]

    def properties(self, index: int) -> dict[str, Any]:
        """A detector's row of the focal plane, which may list more than the file holds."""
        name, kind = self.names[index], "focal-plane detector"
        row = required_position(name, self._focalplane_names, self.path, kind, "save it again")
        return dict(zip(self.focalplane.dtype.names or (), self.focalplane[row], strict=True))

    def unit_of(self, column: str) -> str:
        """Astropy keeps a table's units in lines of YAML beside it."""
        match = re.search(rb"name: %b, unit: (\w+)" % column.encode(), self._column_meta)
        return match[1].decode() if match else ""

    @cached_property
    def _column_meta(self) -> bytes:
        return b"\n".join(self.file.get("instrument/focalplane.__table_column_meta__", ())[:])

    def detector_data(self, index: int, field: str, cure: str) -> Column:
        data = hdf5.member(self.path, self.file, f"detdata/{field}", cure)
        return detector_data(self.path, data, index, (len(self.names), self.samples))

    def signal(self, index: int) -> Column:
        fields = self.settings.signal_field or ["signal"]
        cure = "name it in SaveHDF5's detdata, or set timelines.signal_field"
        return summed(self.path, {name: self.detector_data(index, name, cure) for name in fields})

    def stated(self, detector: str) -> Stated:
        own = self.properties(index := detector_position(self.path, detector, self.names))
        # TOAST's Stokes weights go by the leakage alone, and take none where it is not given.
        leakage = float(own.get("pol_leakage", 0.0))
        if not 0 <= leakage <= 1:
            raise PolkapixError(
                f"{self.path}: the pol_leakage of {detector} is {leakage:g}: give it from 0 to 1"
            )
        frequency = gigahertz(own.get("bandcenter"), self.unit_of("bandcenter"))
        return Stated(self.signal(index).unit, (1 - leakage) / (1 + leakage), frequency)

    def stream(self, detector: str, angle: float | None) -> Stream:
        return _Detector(self, detector_position(self.path, detector, self.names))


class _Detector(Stream):
    def __init__(self, observation: _Observation, index: int) -> None:
        self._observation, self._index = observation, index
        settings, file, path = observation.settings, observation.file, observation.path
        name, self._signal = observation.names[index], observation.signal(index)
        has_flags = "detdata/flags" in file
        self._flags = observation.detector_data(index, "flags", "") if has_flags else None
        self._has_shared_flags = "shared/flags" in file
        if self._flags is None:
            self.warnings += no_flags("flag_bits", settings.flag_bits)
        if not self._has_shared_flags:
            self.warnings += no_flags("shared_flag_bits", settings.shared_flag_bits)
        self._boresight = observation.shared(
            settings.boresight_field or "boresight_radec", (4,), "set timelines.boresight_field"
        )
        self.frame, self.unit = observation.frame, self._signal.unit

        properties = observation.properties(index)
        self._offset = properties["quat"] / np.linalg.norm(properties["quat"])
        if observation.plate is not None:
            self._gamma = _gamma(observation, properties)
        elif settings.hwp_angle is None:
            self.warnings += undeclared_plate(observation.plate_candidates)
        self._cut = False
        if "observation_detector_flags" in file.attrs:
            cuts = hdf5.json_attribute(path, file, "observation_detector_flags")
            self._cut = rejected(path, np.array([cuts.get(name, 0)]), settings.flag_bits)[0]

    def column(self, name: str) -> Column:
        observation = self._observation
        if f"detdata/{name}" not in observation.file and f"shared/{name}" in observation.file:
            data = observation.shared(name, (), "")
            return Column(hdf5.unit(data), lambda rows: data[rows])
        cure = "name it in SaveHDF5's detdata or shared, or correct the template's column"
        return observation.detector_data(self._index, name, cure)

    def read(self, rows: slice) -> Samples:
        settings, path = self._observation.settings, self._observation.path
        theta, phi, psi = angles_of(product(self._boresight[rows].astype(np.float64), self._offset))
        sign, plate = -1 if settings.convention == "iau" else 1, self._observation.plate
        turn = None if plate is None else sign * (plate[rows].astype(np.float64) - self._gamma)
        flag = np.full(theta.size, self._cut)
        if self._flags is not None:
            flag |= rejected(path, self._flags.read(rows), settings.flag_bits)
        if self._has_shared_flags:
            flag |= rejected(path, self._observation.shared_flags(rows), settings.shared_flag_bits)
        return Samples(self._signal.read(rows), theta, phi, sign * psi, flag, turn)


def _turns_steadily(values: np.ndarray) -> bool:
    if values.dtype.kind != "f" or values.size < 8 or not (np.abs(values) <= 2 * np.pi).all():
        return False
    step = np.exp(1j * np.diff(values)).mean()
    return bool(abs(step) > 1 - 1e-6 and np.ptp(values) > np.pi / 2)


def _gamma(observation: _Observation, properties: dict[str, Any]) -> float:
    """The polarizer's angle in the focal plane, from which the plate's angle counts too."""
    unit = standard_name(observation.unit_of("gamma") or "rad")
    if "gamma" not in properties or unit not in RADIANS:
        raise PolkapixError(
            f"{observation.path}: has a half-wave plate, but its focal plane has no gamma in rad "
            "or deg: add that column, or set timelines.hwp_angle to none if the signal has no plate"
        )
    return float(properties["gamma"]) * RADIANS[unit]
