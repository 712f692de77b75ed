"""TOAST 3 observations, as `SaveHDF5` writes them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from polkapix.config.inputs import TimelineFiles
from polkapix.errors import PolkapixError
from polkapix.readers import hdf5
from polkapix.readers.adapter import Adapter, Samples, StoredVelocity, Stream, rejected
from polkapix.readers.clock import Clock

_UNIX_ORIGIN_MJD = 40587.0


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
        self.clock = Clock("s", _UNIX_ORIGIN_MJD if origin is None else origin)
        self.frame = str(settings.frame)
        self.detectors = hdf5.json_attribute(path, file, "observation_detectors")
        if "shared/hwp_angle" in file:
            raise PolkapixError(f"{path}: {hdf5.NO_HALF_WAVE_PLATE}")

    def shared(self, name: str, width: tuple[int, ...], cure: str) -> Any:
        dataset = hdf5.member(self.path, self.file, f"shared/{name}", cure)
        return hdf5.check_shape(self.path, dataset, (self.samples, *width))

    def times(self, rows: slice) -> np.ndarray:
        return self.clock.seconds(self._times[rows])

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

    def stream(self, detector: str, angle: float | None) -> Stream:
        return _Detector(self, hdf5.detector_index(self.path, detector, self.detectors))


class _Detector(Stream):
    def __init__(self, observation: _Observation, index: int) -> None:
        self._observation, self._index = observation, index
        settings, file, path = observation.settings, observation.file, observation.path
        name = observation.detectors[index]
        self._signal = self._detector_data(settings.signal_field or "signal")
        self._flags = self._detector_data("flags") if "detdata/flags" in file else None
        self._shared_flags = observation.shared("flags", (), "") if "shared/flags" in file else None
        self._boresight = observation.shared(
            settings.boresight_field or "boresight_radec", (4,), "set timelines.boresight_field"
        )
        self.frame, self.unit = observation.frame, str(self._signal.attrs.get("units", ""))

        focalplane = hdf5.member(path, file, "instrument/focalplane", "save it with TOAST 3")
        names = [each.decode() for each in focalplane["name"]]
        quaternion = focalplane["quat"][hdf5.detector_index(path, name, names)]
        self._look, self._polarizer = Rotation.from_quat(quaternion).apply([[0, 0, 1], [1, 0, 0]])
        self._cut = False
        if "observation_detector_flags" in file.attrs:
            cuts = hdf5.json_attribute(path, file, "observation_detector_flags")
            self._cut = rejected(path, np.array([cuts.get(name, 0)]), settings.flag_bits)[0]

    def _detector_data(self, field: str) -> Any:
        observation = self._observation
        cure = "name it in SaveHDF5's detdata, or set timelines.signal_field"
        data = hdf5.member(observation.path, observation.file, f"detdata/{field}", cure)
        if isinstance(data, h5py.Dataset):
            shape = (len(observation.detectors), observation.samples)
            return hdf5.check_shape(observation.path, data, shape)
        return data

    def _values(self, data: Any, rows: slice) -> np.ndarray:
        if isinstance(data, h5py.Dataset):
            return data[self._index, rows]
        observation = self._observation
        try:
            from flacarray.hdf5 import read_array
        except ImportError:
            raise PolkapixError(
                f"{observation.path}: {data.name} is FLAC-compressed: run `pip install flacarray`"
            ) from None
        keep = np.arange(len(observation.detectors)) == self._index
        first, last, _ = rows.indices(observation.samples)
        return read_array(data, keep=keep, stream_slice=slice(first, last, 1)).reshape(-1)

    def read(self, rows: slice) -> Samples:
        settings, path = self._observation.settings, self._observation.path
        quaternions = self._boresight[rows]
        usable = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-3
        quaternions[~usable] = (0, 0, 0, 1)
        boresight = Rotation.from_quat(quaternions)
        x, y, z = boresight.apply(self._look).T
        px, py, pz = boresight.apply(self._polarizer).T
        theta = np.where(usable, np.arctan2(np.hypot(x, y), z), np.nan)
        # The polarizer's components along e_φ and e_θ, each times sin θ.
        psi = np.arctan2(x * py - y * px, -pz)
        flag = np.full(theta.size, self._cut)
        if self._flags is not None:
            flag |= rejected(path, self._values(self._flags, rows), settings.flag_bits)
        if self._shared_flags is not None:
            flag |= rejected(path, self._shared_flags[rows], settings.shared_flag_bits)
        return Samples(self._values(self._signal, rows), theta, np.arctan2(y, x), psi, flag)
