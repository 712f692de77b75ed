"""Write small TOAST observations from several processes. With TOAST 3 and mpi4py:

    mpiexec -n 2 python tools/write_toast_blocks.py tests/formats/data/toast/blocks

The signal is the sky alone, through a plate. Every other setting is TOAST's default.
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import toast
import toast.ops
import write_toast_sample as sample
from astropy.utils import iers
from toast.schedule import SatelliteScan, SatelliteSchedule

# The wafers take the detectors in another order than the focal plane's.
WAFERS = ["w1", "w0", "w0", "w1"]
SCAN = timedelta(days=3)


def schedule(count: int) -> SatelliteSchedule:
    starts = [datetime(2010, 1, 1, tzinfo=UTC) + index * SCAN for index in range(count)]
    periods = {"prec_period": 0.7 * u.day, "spin_period": sample.SPIN_PERIOD_S * u.s}
    scans = [
        SatelliteScan(f"scan{index}", start, start + SCAN - timedelta(seconds=1), **periods)
        for index, start in enumerate(starts)
    ]
    return SatelliteSchedule(scans=scans, site_name="L2", telescope_name="sample")


def write(
    folder: Path, scans: int, wafer: str | None = None, compress: bool = False, **layout: object
) -> None:
    data, telescope = toast.Data(toast.Comm()), sample.telescope()
    telescope.focalplane.detector_data["wafer"] = WAFERS
    telescope.focalplane.detector_data["pixel"] = ["p0", "p1", "p2", "p3"]
    chosen = telescope.focalplane.detector_groups("wafer").get(wafer)
    plate = {"hwp_angle": "hwp_angle", "hwp_rpm": sample.truth.PLATE_RPM}
    toast.ops.SimSatellite(
        telescope=telescope, schedule=schedule(scans), coord="G", **plate, **layout
    ).apply(data, detectors=chosen)
    sample.scan_sky(data, plate="hwp_angle")
    fields = [("signal", {"quanta": 1e-12}), ("flags", {})] if compress else ["signal", "flags"]
    toast.ops.SaveHDF5(volume=str(folder), volume_index=None, detdata=fields).apply(data)


def main(folder: Path) -> None:
    iers.conf.auto_download = False
    write(folder / "by_detector", 1, detset_key="wafer")
    write(folder / "by_detector_flac", 1, compress=True, detset_key="wafer")
    for wafer in ("w0", "w1"):
        write(folder / wafer, 2, wafer, detset_key="pixel")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
