"""Full-size files in the layout of Planck HFI's, with a plain spinning scan."""

from pathlib import Path
from typing import Any

import fitsio
import numpy as np

DETECTORS = ("143-1a", "143-1b", "143-3a", "143-3b")
ROWS, RATE_HZ = 12_000_000, 180.37
_FIRST_SECOND = 1.63e9  # Since 1958.


def write_days(folder: Path, days: int) -> dict[str, Any]:
    """Returns the `timelines` section that reads them."""
    signal = [folder / f"HFI_TOI_143-SCI_R2.00_OD{day:04d}.fits" for day in range(days)]
    pointing = [folder / f"HFI_TOI_143-PTG_R2.01_OD{day:04d}.fits" for day in range(days)]
    for day in (day for day in range(days) if not pointing[day].exists()):
        time, random = 86400.0 * day + np.arange(ROWS) / RATE_HZ, np.random.default_rng(day)
        spin, longitude = 2 * np.pi * time / 60, 2e-7 * 2880 * (time // 2880)
        theta = np.arccos(0.994 * np.cos(spin))
        phi = longitude + np.arctan2(0.994 * np.sin(spin), 0.108)
        good = np.zeros(ROWS, np.uint8)
        with fitsio.FITS(signal[day], "rw") as signals, fitsio.FITS(pointing[day], "rw") as angles:
            signals.write({"OBT": (_FIRST_SECOND + time) * 65536, "FLAG": good}, extname="OBT")
            for name, angle in zip(DETECTORS, np.radians([45, 135, 0, 90]), strict=True):
                values = 6e-4 * random.standard_normal(ROWS, np.float32)
                signals.write({"SIGNAL": values, "FLAG": good}, units=["Kcmb", ""], extname=name)
                columns = {"THETA": theta, "PHI": phi, "PSI": np.full(ROWS, angle)}
                angles.write(columns, units=["rad"] * 3, extname=name)
    return {
        "format": "planck-hfi",
        "files": list(map(str, signal)),
        "pointing_files": list(map(str, pointing)),
        "frame": "ecliptic",
        "psi_includes_angle": True,
        "flag_bits": "all",
        "shared_flag_bits": "all",
        "ring_duration_s": 2880,
        "ephemeris": "l2",
    }
