"""What checking and planning cost for 500 detectors in 1,000 of litebird_sim's files."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from benchmarks.harness import print_table

DETECTORS, FILES, RATE_HZ, MISSION_S, QUATERNION_STEP_S = 500, 1000, 19.0, 365 * 86400, 60.0
_SAMPLE = Path(__file__).parents[1] / "tests/formats/data/litebird/defaults/blocks0.h5"
_CONFIG = {
    "timelines": {
        "format": "litebird",
        "files": "tod_*.h5",
        "time_origin_mjd": 62502,
        "hwp_start": "file",
        "ring_duration_s": 86400,
        "ephemeris": "l2",
    },
    "rings": {"nside": 16},
    "cluster": {"memory_gb": 1e4, "disk_gb": 1e6},
}


def write_channel(folder: Path, blocks: int) -> None:
    """The files describe a year at 19 Hz, but store no sample, so these read as 0."""
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(_CONFIG))
    count, duration = DETECTORS // blocks, MISSION_S * blocks // FILES
    with h5py.File(_SAMPLE) as sample:
        one = json.loads(sample["cmb"].attrs["detectors"])[0]
        plate = dict(sample["pointing_provider_hwp"].attrs)
    for number in range(FILES):
        start, first = float(number // blocks * duration), number % blocks * count
        time = start + np.arange(0, duration + 2 * QUATERNION_STEP_S, QUATERNION_STEP_S)
        turns = 2 * np.pi * time[:, None] / [MISSION_S, 11541, 1200]
        boresight = Rotation.from_euler("ZX", turns[:, :2]) * Rotation.from_euler("y", np.pi / 4)
        boresight *= Rotation.from_euler("z", turns[:, 2:]) * Rotation.from_euler("y", 0.87)
        with h5py.File(folder / f"tod_{number}.h5", "w") as file:
            own = [one | {"name": f"d{first + d}"} for d in range(count)]
            tod = file.create_dataset("tod", (count, int(duration * RATE_HZ)), "f4")
            tod.attrs.update(detectors=json.dumps(own), units="K_CMB", mjd_time=False)
            tod.attrs.update(start_time=start, sampling_rate_hz=RATE_HZ)
            file["pointing_provider_rot_quaternion"] = boresight.as_quat()
            clock = {"start_time": start, "sampling_rate_hz": 1 / QUATERNION_STEP_S}
            file["pointing_provider_rot_quaternion"].attrs.update(clock)
            file.create_dataset("pointing_provider_hwp", dtype="f").attrs.update(plate)
            along_boresight = file.create_dataset("rot_quaternion_0000", data=[[0.0, 0, 0, 1]])
            for d in range(1, count):
                file[f"rot_quaternion_{d:04d}"] = along_boresight


def _cost(folder: Path, *words: str) -> tuple[float, float]:
    """CPU seconds, and the peak in GB."""
    command = [sys.executable, "-m", "polkapix", *words]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def whole_channel(folder: Path) -> None:
    rows = []
    for blocks in (1, 10):
        write_channel(own := folder / str(blocks), blocks)
        rows.append((DETECTORS // blocks, *_cost(own, "check"), *_cost(own, "run", "--dry-run")))
    header = ["detectors in a file", "check, CPU s", "GB", "dry run, CPU s", "GB"]
    print_table(f"{DETECTORS} detectors in {FILES} files", header, rows)
