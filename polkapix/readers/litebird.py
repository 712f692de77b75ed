"""litebird_sim's HDF5 observations, written with `write_full_pointings=True`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError, listing
from polkapix.formats.facts import agreed
from polkapix.readers import hdf5
from polkapix.readers.adapter import Adapter, Samples, Stream, rejected
from polkapix.readers.clock import Clock


@contextmanager
def open_source(settings: TimelineFiles, source: tuple[str, ...]) -> Iterator[Adapter]:
    with hdf5.open_hdf5(source[0]) as file:
        yield _Observation(settings, source[0], file)


class _Observation(Adapter):
    def __init__(self, settings: TimelineFiles, path: str, file: Any) -> None:
        self.settings, self.path, self.file = settings, path, file
        components = [name for name in file if "detectors" in file[name].attrs]
        if settings.signal_field is None and len(components) > 1:
            raise PolkapixError(
                f"{path}: holds the components {listing(components)}, which polkapix does not "
                "add up: name the one that holds the whole signal in timelines.signal_field"
            )
        cure = "check timelines.format and timelines.signal_field"
        self.tod = hdf5.member(path, file, settings.signal_field or "tod", cure)
        self.detectors = hdf5.json_attribute(path, self.tod, "detectors")
        self.samples = self.tod.shape[-1]
        hdf5.check_shape(path, self.tod, (len(self.detectors), self.samples))
        if "hwp_angle" in file or "pointing_provider_hwp" in file:
            raise PolkapixError(f"{path}: {hdf5.NO_HALF_WAVE_PLATE}")
        pointings = hdf5.member(path, file, "pointings", "write it with write_full_pointings=True")
        self.pointings = hdf5.check_shape(path, pointings, (*self.tod.shape, 3))

        key, origin = "timelines.time_origin_mjd", settings.time_origin_mjd
        if hdf5.attribute(path, self.tod, "mjd_time"):
            self.clock = Clock("day", agreed(path, "time origin (MJD)", 0.0, key, origin))
        else:
            self.clock = Clock("s", agreed(path, "time origin", None, key, origin))
        self._start = self.clock.seconds(float(hdf5.attribute(path, self.tod, "start_time")))
        self._rate_hz = float(hdf5.attribute(path, self.tod, "sampling_rate_hz"))

    def times(self, rows: slice) -> np.ndarray:
        return self._start + np.arange(*rows.indices(self.samples)) / self._rate_hz

    def stream(self, detector: str, angle: float | None) -> Stream:
        names = [str(each.get("name")) for each in self.detectors]
        return _Detector(self, hdf5.detector_index(self.path, detector, names), angle)


class _Detector(Stream):
    frame = "ecliptic"

    def __init__(self, observation: _Observation, index: int, angle: float | None) -> None:
        self._observation, self._index = observation, index
        settings, file, path = observation.settings, observation.file, observation.path
        self.unit = str(observation.tod.attrs.get("units", ""))
        properties = observation.detectors[index]
        self._angle = properties.get("pol_angle_rad") if angle is None else angle
        if self._angle is None:
            raise PolkapixError(
                f"{path}: {properties['name']} has no pol_angle_rad: give its angle_deg"
            )
        self._runs = []
        for name, bits in (
            (f"flags_{index:04d}", settings.flag_bits),
            ("global_flags", settings.shared_flag_bits),
        ):
            if name not in file:
                continue
            lengths, values = file[name][:]
            ends = np.cumsum(lengths.astype(np.int64))
            if ends[-1] != observation.samples:
                raise PolkapixError(
                    f"{path}: {name} covers {ends[-1]} of {observation.samples} samples, since "
                    "litebird_sim stores run lengths in the flags' own type: write them as uint32"
                )
            self._runs.append((ends, rejected(path, values, bits)))

    def read(self, rows: slice) -> Samples:
        observation = self._observation
        theta, phi, psi = observation.pointings[self._index, rows].astype(np.float64).T
        samples = np.arange(*rows.indices(observation.samples))
        flag = np.zeros(samples.size, bool)
        for ends, bad in self._runs:
            flag |= bad[np.searchsorted(ends, samples, "right")]
        return Samples(observation.tod[self._index, rows], theta, phi, psi + self._angle, flag)
