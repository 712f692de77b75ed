"""Write a small year of TOAST observations. Run it where TOAST 3 is installed:

python tools/write_toast_sample.py tests/formats/data/toast
"""

import shutil
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import h5py
import healpy as hp
import numpy as np
import peer_truth as truth
import toast
import toast.ops
from astropy.table import QTable
from astropy.utils import iers
from toast.io import observation_hdf_save_v1
from toast.schedule import SatelliteScan, SatelliteSchedule

# Not a divisor of the sampling step, so that the samples of a ring spread round its circle.
SPIN_PERIOD_S = 613.7
CONFIGURATION = """\
timelines:
  format: toast
  files: "scan*.h5"
  frame: galactic
  ring_intervals: rings
solar_dipole: {speed_km_s: 370.08, longitude_deg: 263.99, latitude_deg: 48.25}
"""


def telescope() -> toast.Telescope:
    off_axis = toast.qarray.rotation([0.0, 1.0, 0.0], np.radians(1.5))
    turns = [toast.qarray.rotation([0.0, 0.0, 1.0], angle) for angle in truth.ANGLES_RAD]
    table = QTable(
        {
            "name": truth.NAMES,
            "quat": [*turns[:2], *(toast.qarray.mult(off_axis, turn) for turn in turns[2:])],
            "gamma": np.degrees(truth.ANGLES_RAD) * u.deg,
            "pol_leakage": (1 - truth.EFFICIENCY) / (1 + truth.EFFICIENCY),
        }
    )
    focalplane = toast.Focalplane(
        detector_data=table, sample_rate=u.Hz / truth.STEP_S, field_of_view=4 * u.deg
    )
    return toast.Telescope("sample", focalplane=focalplane, site=toast.SpaceSite("L2"))


def schedule(files: int = truth.FILES) -> SatelliteSchedule:
    start = datetime(2010, 1, 1, tzinfo=UTC)
    length = timedelta(seconds=truth.RINGS_PER_FILE * truth.RING_S)
    scans = [
        SatelliteScan(
            name=f"scan{index}",
            start=start + index * length,
            stop=start + (index + 1) * length - timedelta(seconds=1),
            prec_period=truth.PRECESSION_PERIOD_S * u.s,
            spin_period=SPIN_PERIOD_S * u.s,
        )
        for index in range(files)
    ]
    return SatelliteSchedule(scans=scans, site_name="L2", telescope_name="sample")


def observe(scans: SatelliteSchedule, **plate: object) -> toast.Data:
    data = toast.Data(toast.Comm())
    toast.ops.SimSatellite(
        telescope=telescope(),
        schedule=scans,
        spin_angle=50 * u.deg,
        prec_angle=45 * u.deg,
        coord="G",
        **plate,
    ).apply(data)
    return data


def scan_sky(
    data: toast.Data, field: str = "signal", iau: bool = False, plate: str | None = None
) -> None:
    pointing = toast.ops.PointingDetectorSimple(hwp_angle=None)
    with tempfile.TemporaryDirectory() as scratch:
        path = f"{scratch}/sky.fits"
        hp.write_map(path, truth.sky(), nest=True, dtype=np.float64, column_units="K")
        toast.ops.ScanHealpixMap(
            file=path,
            det_data=field,
            pixel_pointing=toast.ops.PixelsHealpix(
                detector_pointing=pointing, nside=truth.NSIDE, nside_submap=truth.NSIDE, nest=True
            ),
            stokes_weights=toast.ops.StokesWeights(
                detector_pointing=pointing,
                mode="IQU",
                IAU=iau,
                hwp_angle=plate,
                weights=f"weights_{field}",
            ),
        ).apply(data)


def save(data: toast.Data, folder: Path, compress: bool) -> None:
    toast.ops.SaveHDF5(
        volume=str(folder),
        volume_index=None,
        detdata=["signal", "flags"],
        shared=["times", "flags", "boresight_radec", "velocity"],
        compress_detdata=compress,
    ).apply(data)


def save_format_1(data: toast.Data, path: Path) -> None:
    """Only the detector data, which is all that format 1 stores differently.

    `iau` is the sky alone, scanned with IAU weights.
    """
    scan_sky(data, "iau", iau=True)
    fields = [
        ("signal", {"type": "flac", "quanta": 1e-9}),
        ("flags", {"type": "gzip"}),
        ("iau", {"type": "gzip"}),
    ]
    with tempfile.TemporaryDirectory() as scratch:
        whole = observation_hdf_save_v1.save_hdf5(
            data.obs[0], scratch, meta=[], detdata=fields, detdata_float32=True
        )
        with h5py.File(whole) as source, h5py.File(path, "w") as target:
            source.copy("detdata", target)


def save_noiseless(path: Path) -> None:
    """`signal` and `iau` are the sky through a plate under a key of our own; `plain` has none."""
    data = observe(schedule(1), hwp_angle="rotor", hwp_rpm=truth.PLATE_RPM)
    scan_sky(data, plate="rotor")
    scan_sky(data, "iau", iau=True, plate="rotor")
    scan_sky(data, "plain")
    fields = ["signal", "iau", "plain"]
    for field in fields:
        for index, signal in enumerate(data.obs[0].detdata[field].data):
            signal[:] = truth.with_offsets(signal, index)
    with tempfile.TemporaryDirectory() as scratch:
        shared = ["times", "boresight_radec", "rotor"]
        toast.ops.SaveHDF5(volume=scratch, volume_index=None, detdata=fields, shared=shared).apply(
            data
        )
        shutil.copyfile(next(Path(scratch).glob("*.h5")), path)


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    data = observe(schedule())
    scan_sky(data)
    toast.ops.SimDipole(mode="total", coord="G").apply(data)
    for file, observation in enumerate(data.obs):
        starts = range(0, observation.n_all_samples, truth.SAMPLES_PER_RING)
        observation.intervals["rings"] = toast.IntervalList(
            observation.shared["times"],
            samplespans=[(start, start + truth.SAMPLES_PER_RING) for start in starts],
        )
        for index, name in enumerate(truth.NAMES):
            signal = observation.detdata["signal"][name]
            signal[:] = truth.measured(signal, index, file)
            signal[index::97] = 1.0
            observation.detdata["flags"][name][index::97] = 1
    save(data, folder, compress=False)
    del data.obs[1:]
    save(data, folder / "flac", compress=True)
    save_format_1(data, folder / "format1_detdata.h5")
    save_noiseless(folder / "noiseless.h5")
    truth.write_truth(folder, CONFIGURATION)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
