"""litebird_sim's HDF5 observations, with full pointings or with quaternions alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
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
    summed,
    undeclared_plate,
)
from polkapix.readers.clock import Clock
from polkapix.readers.litebird_pointing import PLATE, Attitude, plate_motion
from polkapix.readers.statements import Stated
from polkapix.units import gigahertz

_OF_ONE_DETECTOR = ("flags_", "rot_quaternion_")
# A plate that is out by less than this moves Q and U by under a thousandth.
_SAME_PLATE_RAD = 2e-4


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    with hdf5.open_hdf5(source[0]) as file:
        yield _Observation(settings, source[0], file)


class _Observation(Adapter):
    def __init__(self, settings: TimelineFiles, path: str, file: Any) -> None:
        self.settings, self.path, self.file = settings, path, file
        self.fields = settings.signal_field or ["tod"]
        cure = "check timelines.format and timelines.signal_field"
        self.tod = hdf5.member(path, file, self.fields[0], cure)
        self.detectors = hdf5.json_attribute(path, self.tod, "detectors")
        self.names = [str(each.get("name")) for each in self.detectors]
        self.samples = self.tod.shape[-1]
        hdf5.check_shape(path, self.tod, (len(self.detectors), self.samples))

        key, origin = "timelines.time_origin_mjd", settings.time_origin_mjd
        if hdf5.attribute(path, self.tod, "mjd_time"):
            self.clock = Clock("day", agreed(path, "time origin (MJD)", 0.0, key, origin))
        else:
            self.clock = Clock("s", agreed(path, "time origin", None, key, origin))
        self._start = self.clock.seconds(float(hdf5.attribute(path, self.tod, "start_time")))
        self._rate_hz = float(hdf5.attribute(path, self.tod, "sampling_rate_hz"))

    @cached_property
    def shared_members(self) -> list[str]:
        return [name for name in self.file if not name.startswith(_OF_ONE_DETECTOR)]

    @cached_property
    def _attitude(self) -> Attitude:
        return Attitude(self.path, self.file, self.tod)

    @cached_property
    def _is_old(self) -> bool:
        """Up to version 0.13, ψ included the detector's angle, and the plate's was doubled."""
        return all("pol_angle_rad" not in each for each in self.detectors)

    def _numbers(self, rows: slice) -> np.ndarray:
        return np.arange(*rows.indices(self.samples))

    def pointing(self, index: int) -> Callable[[slice], np.ndarray]:
        """Gives θ, φ and ψ as rows."""
        if "pointings" not in self.file:
            computed = self._attitude.pointing(index)
            return lambda rows: computed(self._numbers(rows))
        stored = hdf5.check_shape(self.path, self.file["pointings"], (*self.tod.shape, 3))
        return lambda rows: stored[index, rows].astype(np.float64).T

    @cached_property
    def _plate_field(self) -> str | None:
        if self.settings.hwp_angle is None and {"hwp_angle", PLATE} & {*self.shared_members}:
            return "hwp_angle"
        return self.settings.plate_field

    @property
    def _plate_is_computed(self) -> bool:
        members = self.shared_members
        return self._plate_field == "hwp_angle" and "hwp_angle" not in members and PLATE in members

    @cached_property
    def plate(self) -> Callable[[slice], np.ndarray] | None:
        """Gives the plate's own angle."""
        if (name := self._plate_field) is None:
            return None
        scale = 0.5 if self._is_old and name == "hwp_angle" else 1.0
        if self._plate_is_computed:
            start, speed = plate_motion(self.path, self.file[PLATE])
            start = scale * start + speed * self._plate_head_start_s(speed)
            return lambda rows: start + speed / self._rate_hz * self._numbers(rows)
        cure = "name the half-wave plate's angle in timelines.hwp_angle, or set that to none"
        angle = hdf5.member(self.path, self.file, name, cure)
        hdf5.check_shape(self.path, angle, (self.samples,))
        return lambda rows: scale * angle[rows].astype(np.float64)

    def _plate_head_start_s(self, speed: float) -> float:
        """The plate starts anew with each observation, and a file does not say when that began."""
        if self.settings.hwp_start != "scan":
            return 0.0
        if self.block[1] and _shifts(speed * self._attitude.elapsed_s):
            raise PolkapixError(
                f"{self.path}: is not of the first observation, so its plate did not start with "
                "the scan: set timelines.hwp_start to file if n_blocks_time was 1, or else write "
                "the files with write_full_pointings=True"
            )
        return self._attitude.elapsed_s

    @property
    def plate_may_run_on(self) -> bool:
        if self.settings.hwp_start or not self._plate_is_computed:
            return False
        return _shifts(plate_motion(self.path, self.file[PLATE])[1] * self.samples / self._rate_hz)

    @property
    def block(self) -> tuple[int, int]:
        return int(self.file.attrs.get("mpi_rank", 0)), int(self.file.attrs.get("local_index", 0))

    def times(self, rows: slice) -> np.ndarray:
        return self._start + self._numbers(rows) / self._rate_hz

    def flags(self, name: str) -> Callable[[slice], np.ndarray]:
        """Flags are stored as runs of one value."""
        lengths, values = hdf5.member(self.path, self.file, name, "save the flags")[:]
        ends = np.cumsum(lengths.astype(np.int64))
        if ends[-1] != self.samples:
            raise PolkapixError(
                f"{self.path}: {name} covers {ends[-1]} of {self.samples} samples, since "
                "litebird_sim stores run lengths in the flags' own type: write them as uint32"
            )
        return lambda rows: values[np.searchsorted(ends, self._numbers(rows), "right")]

    def shared_flags(self, rows: slice) -> np.ndarray:
        return self.flags("global_flags")(rows)

    def check_signal_is_named(self, columns: Sequence[str]) -> None:
        components = [name for name in self.shared_members if "detectors" in self.file[name].attrs]
        others = [name for name in components if name not in columns]
        if self.settings.signal_field is None and len(others) > 1:
            raise PolkapixError(
                f"{self.path}: holds the components {listing(others)}: list those to add up in "
                f"timelines.signal_field, as in [{listing(others)}]"
            )

    def stated(self, detector: str) -> Stated:
        own = self.detectors[detector_position(self.path, detector, self.names)]
        frequency, angle = gigahertz(own.get("bandcenter_ghz"), "GHz"), own.get("pol_angle_rad")
        # The versions that state no efficiency simulate a perfect polarizer.
        efficiency = own.get("pol_efficiency", 1.0 if self._is_old else None)
        angle_deg = None if angle is None else float(np.degrees(angle))
        return Stated(hdf5.unit(self.tod), efficiency, frequency, angle_deg)

    def stream(self, detector: str, angle: float | None) -> Stream:
        return _Detector(self, detector_position(self.path, detector, self.names), angle)


def _shifts(plate_rad: float) -> bool:
    """A quarter turn of the plate changes nothing."""
    return bool(abs(np.sin(2 * plate_rad)) > 2 * _SAME_PLATE_RAD)


class _Detector(Stream):
    frame = "ecliptic"

    def __init__(self, observation: _Observation, index: int, angle: float | None) -> None:
        self._observation, self._index = observation, index
        settings, properties = observation.settings, observation.detectors[index]
        cure = "correct timelines.signal_field"
        parts = {name: self._component(name, cure) for name in observation.fields}
        self._signal = summed(observation.path, parts)
        self.unit = self._signal.unit
        self._pointing = observation.pointing(index)
        self._angle = self._missing_angle(properties, angle)
        own = properties.get("pol_angle_rad", 0.0)
        self._plate_zero = own if settings.psi_includes_angle else self._angle
        if observation.plate is None and settings.hwp_angle is None:
            self.warnings += undeclared_plate(named_like_plate(observation.shared_members))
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

    def _component(self, name: str, cure: str) -> Column:
        observation = self._observation
        cure = f"name it in write_observations' tod_fields, or {cure}"
        data = hdf5.member(observation.path, observation.file, name, cure)
        hdf5.check_shape(observation.path, data, observation.tod.shape)
        return Column(hdf5.unit(data), lambda rows: data[self._index, rows])

    def column(self, name: str) -> Column:
        return self._component(name, "correct the template's column")

    def read(self, rows: slice) -> Samples:
        observation = self._observation
        theta, phi, psi = self._pointing(rows)
        flag = np.zeros(theta.size, bool)
        for flags, bits in self._flags:
            flag |= rejected(observation.path, flags(rows), bits)
        turn = None if observation.plate is None else observation.plate(rows) - self._plate_zero
        return Samples(self._signal.read(rows), theta, phi, psi + self._angle, flag, turn)
