"""litebird_sim's HDF5 observations, written with `write_full_pointings=True`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, listing
from polkapix.formats.facts import agreed
from polkapix.readers import hdf5
from polkapix.readers.adapter import (
    Adapter,
    Column,
    Samples,
    Stream,
    detector_position,
    named_like_plate,
    no_flags,
    rejected,
    undeclared_plate,
)
from polkapix.readers.clock import Clock
from polkapix.units import gigahertz


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    with hdf5.open_hdf5(source[0]) as file:
        yield _Observation(settings, source[0], file)


class _Observation(Adapter):
    def __init__(self, settings: TimelineFiles, path: str, file: Any) -> None:
        self.settings, self.path, self.file = settings, path, file
        cure = "check timelines.format and timelines.signal_field"
        self.tod = hdf5.member(path, file, settings.signal_field or "tod", cure)
        self.detectors = hdf5.json_attribute(path, self.tod, "detectors")
        self.samples = self.tod.shape[-1]
        hdf5.check_shape(path, self.tod, (len(self.detectors), self.samples))
        pointings = hdf5.member(path, file, "pointings", "write it with write_full_pointings=True")
        self.pointings = hdf5.check_shape(path, pointings, (*self.tod.shape, 3))
        self.plate = self._plate()

        key, origin = "timelines.time_origin_mjd", settings.time_origin_mjd
        if hdf5.attribute(path, self.tod, "mjd_time"):
            self.clock = Clock("day", agreed(path, "time origin (MJD)", 0.0, key, origin))
        else:
            self.clock = Clock("s", agreed(path, "time origin", None, key, origin))
        self._start = self.clock.seconds(float(hdf5.attribute(path, self.tod, "start_time")))
        self._rate_hz = float(hdf5.attribute(path, self.tod, "sampling_rate_hz"))

    def _plate(self) -> Any:
        name = self.settings.plate_field
        if self.settings.hwp_angle is None and {"hwp_angle", "pointing_provider_hwp"} & {
            *self.file
        }:
            name = "hwp_angle"
        if name is None:
            return None
        cure = "name the half-wave plate's angle in timelines.hwp_angle, or set that to none"
        angle = hdf5.member(self.path, self.file, name, cure)
        return hdf5.check_shape(self.path, angle, (self.samples,))

    def times(self, rows: slice) -> np.ndarray:
        return self._start + np.arange(*rows.indices(self.samples)) / self._rate_hz

    def flags(self, name: str) -> Callable[[slice], np.ndarray]:
        """Flags are stored as runs of one value."""
        lengths, values = hdf5.member(self.path, self.file, name, "save the flags")[:]
        ends = np.cumsum(lengths.astype(np.int64))
        if ends[-1] != self.samples:
            raise PolkapixError(
                f"{self.path}: {name} covers {ends[-1]} of {self.samples} samples, since "
                "litebird_sim stores run lengths in the flags' own type: write them as uint32"
            )
        return lambda rows: values[
            np.searchsorted(ends, np.arange(*rows.indices(self.samples)), "right")
        ]

    def shared_flags(self, rows: slice) -> np.ndarray:
        return self.flags("global_flags")(rows)

    def check_signal_is_named(self, columns: Sequence[str]) -> None:
        components = [name for name in self.file if "detectors" in self.file[name].attrs]
        others = [name for name in components if name not in columns]
        if self.settings.signal_field is None and len(others) > 1:
            raise PolkapixError(
                f"{self.path}: holds the components {listing(others)}, which polkapix does not "
                "add up: name the one that holds the whole signal in timelines.signal_field"
            )

    def stream(self, detector: str, angle: float | None) -> Stream:
        names = [str(each.get("name")) for each in self.detectors]
        return _Detector(self, detector_position(self.path, detector, names), angle)


class _Detector(Stream):
    frame = "ecliptic"

    def __init__(self, observation: _Observation, index: int, angle: float | None) -> None:
        self._observation, self._index = observation, index
        settings, properties = observation.settings, observation.detectors[index]
        self.unit = hdf5.unit(observation.tod)
        self.frequency_ghz = gigahertz(properties.get("bandcenter_ghz"), "GHz")
        self._angle = self._missing_angle(properties, angle)
        own = properties.get("pol_angle_rad", 0.0)
        self._plate_zero = own if settings.psi_includes_angle else self._angle
        if observation.plate is None and settings.hwp_angle is None:
            self.warnings += undeclared_plate(named_like_plate(observation.file))
        self._flags = []
        for name, key in (
            (f"flags_{index:04d}", "flag_bits"),
            ("global_flags", "shared_flag_bits"),
        ):
            if name in observation.file:
                self._flags.append((observation.flags(name), getattr(settings, key)))
            else:
                self.warnings += no_flags(key, getattr(settings, key))

    def _missing_angle(self, properties: dict[str, Any], angle: float | None) -> float:
        """Up to version 0.13, ψ included the detector's angle, and there was no pol_angle_rad."""
        included = self._observation.settings.psi_includes_angle
        if included is None and "pol_angle_rad" not in properties:
            included = True
            if angle:
                self.warnings += (
                    "angle_deg is ignored in files with no pol_angle_rad, since the ψ of "
                    "litebird_sim 0.13 and earlier includes it: remove it, or set "
                    "timelines.psi_includes_angle to false to have it added",
                )
        if included:
            return 0.0
        if (missing := properties.get("pol_angle_rad") if angle is None else angle) is None:
            raise PolkapixError(
                f"{self._observation.path}: {properties['name']} has no pol_angle_rad: give its "
                "angle_deg, or set timelines.psi_includes_angle to true if ψ includes it"
            )
        return missing

    def column(self, name: str) -> Column:
        observation = self._observation
        cure = "name it in write_observations' tod_fields, or correct the template's column"
        data = hdf5.member(observation.path, observation.file, name, cure)
        hdf5.check_shape(observation.path, data, observation.tod.shape)
        return Column(hdf5.unit(data), lambda rows: data[self._index, rows])

    def read(self, rows: slice) -> Samples:
        observation = self._observation
        theta, phi, psi = observation.pointings[self._index, rows].astype(np.float64).T
        flag = np.zeros(theta.size, bool)
        for flags, bits in self._flags:
            flag |= rejected(observation.path, flags(rows), bits)
        signal, plate = observation.tod[self._index, rows], observation.plate
        turn = None if plate is None else plate[rows].astype(np.float64) - self._plate_zero
        return Samples(signal, theta, phi, psi + self._angle, flag, turn)
